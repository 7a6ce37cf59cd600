"""One round of the loop, and what it starts from."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Filter, streak_window
from learnfbp.models.loop.corrector import MEMORY, SIDE_STEP, Corrector

KNOTS = 9  # Of each filter, from zero to the Nyquist frequency.
_STEP = 0.8  # The share of each step that the image takes, before any training.
_UNEVEN = 1.5  # No view may count for more than this multiple of what the step is made for, or it would overshoot.
# The network is shown how the next slices differ up to this multiple of the noise in a Ram-Lak image. That is all that
# helps against noise. Larger differences are edges, which it would sharpen too much.
_MOST_DIFFERENCE = 2
_EARLY_ROUNDS = 3  # The network is told how early a round is, by a number that has halved after so many.
_PIXELS_AT_ONCE = 2**18  # Without gradients, so many go through the network together.


class State(NamedTuple):
    """Some slices between two rounds. Each part has the slices first.

    Attributes:
        image: (slices, N, N).
        memory: What the network has kept.
        start: The image that the loop began with.
        noise: The standard deviation of the rays through each square of 2 x 2 pixels.
    """

    image: Tensor
    memory: Tensor
    start: Tensor
    noise: Tensor


def _filled_up(images: Tensor) -> Tensor:
    spare = -images.shape[-1] % SIDE_STEP
    return functional.pad(images, (0, spare, 0, spare), mode="replicate") if spare else images


class Preconditioner:
    """What a round needs to know of the rays. The filter of a step is the ramp, held level where the views are sparse.

    `damping` lowers that level by a factor.

    Attributes:
        unfiltered: The window that undoes the ramp, and makes the back-projection a mean over the views.
        noise_gains: What the noise of the rays is multiplied by in a step, and in a Ram-Lak image.
        sparsity: From 0 for dense views, towards 1 for very few.
        wedge: The missing angle, from 0 to 1 for a right angle or more.
    """

    def __init__(self, plan: FBPPlan, damping: float = 1.0) -> None:
        geometry, weights = plan.at_a_voxel, plan.at_a_voxel.view_weights()
        gaps = geometry.directions().gaps
        shares, usual = (gaps + np.roll(gaps, 1)) / 2, (gaps**2).sum() / gaps.sum()
        level = streak_window(plan, damping * geometry.width * max(1.0, shares.max() / usual / _UNEVEN))
        # What the pixels cannot hold would come back as aliases.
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
        """Return the same as `window`, as a value."""
        return Filter(self.window(gains)[0], self._spacing)

    def window(self, gains: Tensor) -> Tensor:
        """Return the window (1, F) of a filter that has these gains at its knots."""
        return (gains[:, None] * self._hats.to(gains)).sum(0, keepdim=True) * self._window.to(gains)


def first_state(start: Tensor, mean_variances: Tensor) -> State:
    """Return the state before the first round, from an image and the back-projection of the rays' variances."""
    noise = functional.avg_pool2d(_filled_up(mean_variances.detach()), 2).clamp(min=0).sqrt()
    return State(start, noise.new_zeros(*noise.shape, MEMORY), start, noise)


def _from_each_side(images: Tensor, depth: int, own: slice, limits: Tensor) -> list[Tensor]:
    """Return how the slice above and the slice below differ from the slices `own`. Each `depth` slices are one volume.

    The differences are cut off at the `limits`, which have one value for each square of 2 x 2 pixels.
    """
    if depth == 1:
        return 2 * [torch.zeros_like(images[own])]
    volumes, size = images.unflatten(0, (-1, depth)), images.shape[-1]
    rises = volumes.diff(dim=1, prepend=volumes[:, :1], append=volumes[:, -1:])
    most = limits.repeat_interleave(2, 1).repeat_interleave(2, 2)[:, :size, :size]
    return [one.flatten(0, 1)[own].clamp(-most, most) for one in (-rises[:, :-1], rises[:, 1:])]


class Round(nn.Module):
    """All that is learned. The rounds share it.

    Attributes:
        gains: (2, KNOTS): the filter of the first round, and that of all later ones.
        positivity: The share of each negative value that is taken out before a round, if the scan has none.
        corrector: The network.
    """

    def __init__(self) -> None:
        super().__init__()
        self.gains, self.corrector = nn.Parameter(torch.ones(2, KNOTS)), Corrector()
        self.positivity = nn.Parameter(torch.ones(1))

    def without_negatives(self, images: Tensor) -> list[Tensor]:
        """The round that follows puts back what the views insist on, so a truly negative region survives."""
        return [images - self.positivity * images.clamp(max=0)]

    def gains_of(self, number: int) -> Tensor:
        """Return the gains of the round `number`, counted from 0."""
        return self.gains[min(number, 1)].clamp(0, _UNEVEN)

    def window(self, steps: Preconditioner, number: int) -> Tensor:
        """Return the window for the residual of the round `number`, counted from 0."""
        return steps.window(self.gains_of(number))

    def forward(
        self, state: State, step: Tensor, steps: Preconditioner, depth: int, own: slice, number: int, is_positive: bool
    ) -> tuple[Tensor, Tensor]:
        """Take a step, and correct the image. Each `depth` slices are one volume.

        Return the image and the memory of the slices `own`.
        """
        image = state.image + _STEP * step
        size, noise, memory = image.shape[-1], state.noise[own], state.memory[own]
        images = [one[own] for one in (image, step, state.start)]
        images += _from_each_side(image, depth, own, _MOST_DIFFERENCE * steps.noise_gains[1] * noise)
        count = len(noise) if torch.is_grad_enabled() else max(1, _PIXELS_AT_ONCE // size**2)
        conditioning = torch.tensor(
            [number == 0, 1 / (1 + number / _EARLY_ROUNDS), steps.sparsity, steps.wedge, depth > 1, not is_positive]
        )
        parts = [
            self.corrector(
                [_filled_up(one[some]) for one in images], noise[some], steps.noise_gains, memory[some], conditioning
            )
            for some in (slice(first, first + count) for first in range(0, len(noise), count))
        ]
        correction, memory = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return images[0] + correction[:, :size, :size], memory
