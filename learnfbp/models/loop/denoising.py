"""A round whose prior is any denoiser, as in plug-and-play methods (Venkatakrishnan et al. 2013)."""

import inspect
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.models.arguments import name_of
from learnfbp.models.loop.rounds import Conditions, Round, State, padded
from learnfbp.system.checks import InputError

Denoiser = Callable[..., Tensor]
_OF_THE_NOISE, _OF_THE_STREAKS, _FALL = 1.0, 0.1, 0.25  # The first values of a, b and c below.
_SMOOTHING = 4  # An image's largest value is taken from means over squares of this side.
_OWN_RATE = 0.03  # The learning rate of the few numbers beside the denoiser. They have no unit.


def _takes_a_level(denoiser: Denoiser) -> bool:
    parameters = inspect.signature(denoiser.forward if isinstance(denoiser, nn.Module) else denoiser).parameters
    return sum(one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters.values()) > 1


class DenoisingRound(Round):
    """Calls `denoiser(images, sigma)` on (batch, 1, N, N), scaled to about 0 to 1. A denoiser may leave out `sigma`.

    In round k, sigma^2 = (a n)^2 + (b m exp(-c k))^2, for each image. n is the noise that a data step brings, and m
    is the share of the frequencies that the views miss.

    Attributes:
        schedule: The logarithms of a, b and c, which are learnable.
        name: That of the denoiser's class.
    """

    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__()
        if not callable(denoiser) or inspect.isclass(denoiser):
            raise InputError("The denoiser must be a module or a function, such as deepinv.models.TVDenoiser().")
        self.denoiser, self.name, self._takes_a_level = denoiser, name_of(denoiser), _takes_a_level(denoiser)
        self.schedule = nn.Parameter(torch.tensor([_OF_THE_NOISE, _OF_THE_STREAKS, _FALL]).log())

    def rates(self, rate: float) -> list[tuple[float, list[nn.Parameter]]]:
        inner = [values for part in self.children() for values in part.parameters()]
        return [*([(rate, inner)] if inner else []), (_OWN_RATE, [*self.parameters(recurse=False)])]

    def take(self, arrays: dict[str, np.ndarray]) -> None:
        try:
            super().take(arrays)
        except RuntimeError as error:
            raise InputError(f"The file's weights do not fit {self.name}. Give the training's denoiser.") from error

    def _levels(self, noise: Tensor, conditions: Conditions) -> Tensor:
        of_noise, of_streaks, fall = self.schedule.to(noise).exp()
        missed = max(conditions.preconditioner.sparsity, conditions.preconditioner.wedge)
        return ((of_noise * noise) ** 2 + (of_streaks * missed * torch.exp(-fall * conditions.number)) ** 2).sqrt()

    def _with_prior(self, state: State, step: Tensor, own: slice, conditions: Conditions) -> tuple[Tensor, Tensor]:
        image, size = state.image[own], state.image.shape[-1]
        largest = functional.avg_pool2d(padded(state.start[own].detach()), _SMOOTHING).abs().amax((1, 2), keepdim=True)
        largest = largest.clamp(min=math.sqrt(torch.finfo(image.dtype).tiny))
        noise = conditions.preconditioner.noise_gains[0] * state.noise[own].mean((1, 2)) / largest.flatten()
        scaled = padded(image / largest)[:, None]
        result = self.denoiser(scaled, *([self._levels(noise, conditions)] if self._takes_a_level else []))
        if not isinstance(result, Tensor) or result.shape != scaled.shape:
            raise InputError(f"{self.name} must return images of the shape that it gets, {tuple(scaled.shape)}.")
        return result[:, 0, :size, :size].to(image.dtype) * largest, state.memory[own]
