"""One round of the loop: a preconditioned data step, and the network's correction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Filter, streak_window
from learnfbp.models.loop.corrector import MEMORY, SIDE_STEP, Corrector

KNOTS = 9  # Of each filter, from zero to the Nyquist frequency.
_STEP = 0.8  # The step size, before the learned gains.
_UNEVEN = 1.5  # The step is damped if a view's weight exceeds this multiple of the usual. Also the largest gain.
# Differences to adjacent slices are clipped at this multiple of the noise in a Ram-Lak image. Larger differences are
# edges, which the network would oversharpen.
_MOST_DIFFERENCE = 2
_EARLY_ROUNDS = 3  # The network is conditioned on 1 / (1 + round / _EARLY_ROUNDS).
_PIXELS_AT_ONCE = 2**18  # Without gradients, so many go through the network together.


class State(NamedTuple):
    """The state of the loop between two rounds. The first dimension of each field counts the slices.

    Attributes:
        image: (slices, N, N).
        memory: The network's hidden channels.
        start: The image that the loop began with.
        noise: The standard deviation of the rays through each square of 2 x 2 pixels.
    """

    image: Tensor
    memory: Tensor
    start: Tensor
    noise: Tensor


def padded(images: Tensor) -> Tensor:
    """Extend (batch, N, N) at its ends, to a side that a U-Net can halve."""
    spare = -images.shape[-1] % SIDE_STEP
    return functional.pad(images, (0, spare, 0, spare), mode="replicate") if spare else images


class Preconditioner:
    """The filter of the data step: a ramp that is held constant above the frequency that the views can sample.

    `damping` divides that frequency, and so shortens the step at high frequencies.

    Attributes:
        unfiltered: The window that undoes the ramp, and makes the back-projection a mean over the views.
        noise_gains: The factors from the noise of the rays to the noise of a step, and of a Ram-Lak image.
        sparsity: From 0 for dense views, towards 1 for very few.
        wedge: The missing angle, from 0 to 1 for a right angle or more.
    """

    def __init__(self, plan: FBPPlan, damping: float = 1.0) -> None:
        geometry, weights = plan.at_a_voxel, plan.at_a_voxel.view_weights()
        gaps = geometry.directions().gaps
        shares, usual = (gaps + np.roll(gaps, 1)) / 2, (gaps**2).sum() / gaps.sum()
        level = streak_window(plan, damping * geometry.width * max(1.0, shares.max() / usual / _UNEVEN))
        # Frequencies beyond the corner of the image's spectrum would alias, and are cut off.
        self._window = level * (plan.frequencies * geometry.pixel_size <= math.sqrt(0.5))
        places = (2 * plan.frequencies * max(geometry.pixel_size, geometry.axis_spacing)).clamp(max=1) * (KNOTS - 1)
        self._hats = (1 - (places - torch.arange(KNOTS)[:, None]).abs()).clamp(min=0)
        self._spacing = geometry.axis_spacing
        self.unfiltered = (geometry.axis_spacing / weights.sum() / plan.ramp)[None]
        scale = math.sqrt((weights**2).sum()) / geometry.axis_spacing
        in_step, in_full = (scale * float((plan.ramp * one).square().mean().sqrt()) for one in (self._window, 1))
        self.noise_gains = in_step, in_full
        self.sparsity, self.wedge = 1 - in_step / in_full, min(1.0, geometry.directions().missing / (math.pi / 2))

    def filter(self, gains: Tensor) -> Filter:
        """Return `window(gains)` as a `Filter`."""
        return Filter(self.window(gains)[0], self._spacing)

    def window(self, gains: Tensor) -> Tensor:
        """Return the window (1, F) of a filter that has these gains at its knots."""
        return (gains[:, None] * self._hats.to(gains)).sum(0, keepdim=True) * self._window.to(gains)


class Conditions(NamedTuple):
    """What a prior knows of its round. Each `depth` slices are one volume, and the round's `number` counts from 0."""

    preconditioner: Preconditioner
    depth: int
    number: int
    is_positive: bool


def first_state(start: Tensor, mean_variances: Tensor) -> State:
    """Return the state before the first round, from an image and the back-projection of the rays' variances."""
    noise = functional.avg_pool2d(padded(mean_variances.detach()), 2).clamp(min=0).sqrt()
    return State(start, noise.new_zeros(*noise.shape, MEMORY), start, noise)


def _from_each_side(images: Tensor, depth: int, own: slice, limits: Tensor) -> list[Tensor]:
    """Return the differences from the slices `own` to the slice above and the slice below.

    Each `depth` slices are one volume. The differences are clipped at `limits`, one for each square of 2 x 2 pixels.
    """
    if depth == 1:
        return 2 * [torch.zeros_like(images[own])]
    volumes, size = images.unflatten(0, (-1, depth)), images.shape[-1]
    rises = volumes.diff(dim=1, prepend=volumes[:, :1], append=volumes[:, -1:])
    most = limits.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :size, :size]
    return [one.flatten(0, 1)[own].clamp(-most, most) for one in (-rises[:, :-1], rises[:, 1:])]


class Round(nn.Module, ABC):
    """The learned parameters of the loop, which all rounds share. A subclass adds the prior.

    Attributes:
        gains: (2, KNOTS): the filter of the first round, and that of all later ones.
        positivity: The share of each negative value that is taken out before a round, if the scan has none.
    """

    def __init__(self) -> None:
        super().__init__()
        self.gains, self.positivity = nn.Parameter(torch.ones(2, KNOTS)), nn.Parameter(torch.ones(1))

    def rates(self, rate: float) -> list[tuple[float, list[nn.Parameter]]]:
        """Return learning rates with their parameters, given the `rate` for a network."""
        return [(rate, [*self.parameters()])]

    def half_precision(self) -> AbstractContextManager[None]:
        """Return a context in which the prior may compute in bfloat16."""
        return nullcontext()

    def take(self, arrays: dict[str, np.ndarray]) -> None:
        """Adopt the parameters of a filter file."""
        self.load_state_dict({name: torch.from_numpy(values) for name, values in arrays.items()})

    def without_negatives(self, images: Tensor) -> list[Tensor]:
        """Shrink negative values towards zero. The next data step restores a region that is truly negative."""
        return [images - self.positivity * images.clamp(max=0)]

    def gains_of(self, number: int) -> Tensor:
        """Return the gains of the round `number`, counted from 0."""
        return self.gains[min(number, 1)].clamp(0.0, _UNEVEN)

    def forward(self, state: State, step: Tensor, own: slice, conditions: Conditions) -> tuple[Tensor, Tensor]:
        """Add the data `step`, and apply the prior. Return the image and the memory of the slices `own`."""
        return self._with_prior(state._replace(image=state.image + _STEP * step), step, own, conditions)

    @abstractmethod
    def _with_prior(self, state: State, step: Tensor, own: slice, conditions: Conditions) -> tuple[Tensor, Tensor]: ...


class CorrectingRound(Round):
    """The round whose prior is the loop's own network, the `corrector`."""

    def __init__(self) -> None:
        super().__init__()
        self.corrector = Corrector()

    @contextmanager
    def half_precision(self) -> Iterator[None]:
        self.corrector.in_half_precision = True
        try:
            yield
        finally:
            self.corrector.in_half_precision = False

    def take(self, arrays: dict[str, np.ndarray]) -> None:
        # Older files lack these two parameters. Zeros switch them off.
        lacking = {name: self.get_parameter(name).shape for name in ("positivity", "corrector.adaptation")}
        super().take({name: np.zeros(shape, "f4") for name, shape in lacking.items()} | arrays)

    def _with_prior(self, state: State, step: Tensor, own: slice, conditions: Conditions) -> tuple[Tensor, Tensor]:
        image, (preconditioner, depth, number, is_positive) = state.image, conditions
        size, noise, memory = image.shape[-1], state.noise[own], state.memory[own]
        images = [one[own] for one in (image, step, state.start)]
        images += _from_each_side(image, depth, own, _MOST_DIFFERENCE * preconditioner.noise_gains[1] * noise)
        progress = number == 0, 1 / (1 + number / _EARLY_ROUNDS)
        sampling = preconditioner.sparsity, preconditioner.wedge
        conditioning = torch.tensor([*progress, *sampling, depth > 1, not is_positive])
        gains = preconditioner.noise_gains
        batches = [slice(None)]
        if not (torch.is_grad_enabled() or torch.compiler.is_exporting()):
            count = max(1, _PIXELS_AT_ONCE // size**2)
            batches = [slice(first, first + count) for first in range(0, len(noise), count)]
        parts = [
            self.corrector([padded(one[some]) for one in images], noise[some], gains, memory[some], conditioning)
            for some in batches
        ]
        correction, memory = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return images[0] + correction[:, :size, :size], memory
