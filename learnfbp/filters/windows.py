"""The classical windows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.value import FixedFilter
from learnfbp.system.checks import InputError, one_of, positive_number, real_number

# W as a function of the frequency over the cut-off, from 0 to 1, and of Hamming's beta.
WINDOWS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "ram-lak": lambda f, _: torch.ones_like(f),
    "shepp-logan": lambda f, _: torch.sinc(f / 2),
    "modified-shepp-logan": lambda f, _: torch.sinc(f / 2) / (0.75 + torch.cos(math.pi * f) / 4),
    "cosine": lambda f, _: torch.cos(math.pi * f / 2),
    "hamming": lambda f, beta: beta + (1 - beta) * torch.cos(math.pi * f),
    "hann": lambda f, _: torch.cos(math.pi * f / 2) ** 2,
}
_USUAL_BETA = 0.54


@dataclass(frozen=True)
class Window(FixedFilter):
    """A classical window.

    Attributes:
        name: `ram-lak`, `shepp-logan`, `modified-shepp-logan`, `cosine`, `hamming` or `hann`.
        cutoff: The fraction of the Nyquist frequency at which the window ends.
        beta: Hamming's W = beta + (1 - beta) cos(pi f), from 0.5 (Hann) to 1 (Ram-Lak).

    Example:
        >>> str(Window("hann", cutoff=0.641))
        'hann:0.641'
    """

    name: str
    cutoff: float = 1.0
    beta: float = _USUAL_BETA

    def __post_init__(self) -> None:
        one_of("window", self.name, WINDOWS)
        real_number("The cut-off, a fraction of the Nyquist frequency,", positive_number("cutoff", self.cutoff), 0, 1)
        if real_number("beta", self.beta, 0.5, 1) != _USUAL_BETA and self.name != "hamming":
            raise InputError(f"Only hamming has a beta. Leave it out for {self.name}.")

    def __call__(self, frequency: Tensor) -> Tensor:
        """Return W at fractions of the Nyquist frequency."""
        relative = frequency.abs() / self.cutoff
        return torch.where(relative <= 1 + 1e-12, WINDOWS[self.name](relative, self.beta), 0.0)

    def sample(self, plan: FBPPlan) -> Tensor:
        if self == Window("shepp-logan"):
            # Sampling W would give equation (2.8) of Rieder and Schneck only up to the kernel's truncation.
            lags = torch.arange(len(plan.ramp), dtype=torch.float64)
            return plan.window_of(2 / math.pi**2 / (1 - 4 * lags**2))[None]
        return CustomWindow(self).sample(plan)

    def __str__(self) -> str:
        arguments = []
        if self.beta != _USUAL_BETA:
            arguments = [self.cutoff, self.beta]
        elif self.cutoff != 1:
            arguments = [self.cutoff]
        return ":".join([self.name, *(f"{value:g}" for value in arguments)])


@dataclass(frozen=True)
class CustomWindow(FixedFilter):
    """The user's own function, from a tensor of fractions of the Nyquist frequency to W."""

    function: Callable[[Tensor], Tensor]

    def sample(self, plan: FBPPlan) -> Tensor:
        fractions = torch.linspace(0, 1, len(plan.ramp), dtype=torch.float64)
        window = torch.as_tensor(self.function(fractions)).to(fractions)
        if window.shape not in ((), fractions.shape) or not window.isfinite().all():
            raise InputError("A window function must return one finite value for each frequency, zero included.")
        return window.expand(1, len(fractions)).clone()

    def __str__(self) -> str:
        return "custom"
