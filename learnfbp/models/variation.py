"""Total variation: an iterative reconstruction, as a baseline for the filters."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.checks import flag, real_number, whole_number
from learnfbp.geometry import Geometry, refuse_cone
from learnfbp.models.fbp import FBP
from learnfbp.operators import BackProjection, Radon, check_tensor
from learnfbp.precision import full_precision

_POWER_ITERATIONS, _NORM_MARGIN = 8, 1.1
# The steps suit the frequency, in cycles per cell, at which the data stops to matter and the penalty takes over.
_TURNING_FREQUENCY = 0.06


def _differences(image: Tensor) -> Tensor:
    return torch.stack([functional.pad(image.diff(dim=-2), (0, 0, 0, 1)), functional.pad(image.diff(dim=-1), (0, 1))])


def _differences_transposed(field: Tensor) -> Tensor:
    return -functional.pad(field[0], (0, 0, 1, 0)).diff(dim=-2) - functional.pad(field[1], (1, 0)).diff(dim=-1)


class TotalVariation(nn.Module):
    """The image x that minimises |A x - g|^2 / 2 + weight * sum over the pixels of |differences of x|.

    It runs the primal-dual method of Chambolle and Pock from an FBP. The dual steps are filtered by a ramp, which
    leaves the minimiser as it is, and takes tens of iterations in place of thousands. No gradient passes through.

    Args:
        geometry: The rays.
        weight: Of the penalty.
        interpolation: That of `Radon`.
        iterations: The number of steps.
        nonnegative: Allow no value below zero.
    """

    def __init__(
        self,
        geometry: Geometry,
        weight: float,
        interpolation: str = "exact",
        iterations: int = 50,
        nonnegative: bool = False,
    ) -> None:
        super().__init__()
        refuse_cone(geometry, "Total variation")
        self.geometry, self.weight = geometry, real_number("weight", weight, least=0)
        self.iterations, self.nonnegative = whole_number("iterations", iterations), flag("nonnegative", nonnegative)
        self.radon, self.back = Radon(geometry, interpolation), BackProjection(geometry, interpolation)
        self.start = FBP(geometry, "hann", interpolation)

        # A^T A falls like 1 / v, until the views are too sparse to overlap.
        spacing, step = geometry.axis_spacing, float(geometry.directions().gaps.mean())
        lowest, highest = spacing / geometry.width / 2, max(spacing / (geometry.width * step), spacing / geometry.width)
        ramp = torch.fft.rfftfreq(geometry.detectors).clamp(lowest, highest)
        scale = 1 / (_NORM_MARGIN * self._norm(ramp))
        self._step = scale * min(max(_TURNING_FREQUENCY, lowest), highest)
        # Half of what convergence allows goes to the data, and half to the differences, whose norm is below 8.
        self._data_steps, self._penalty_step = ramp * scale / (2 * self._step), 1 / (16 * self._step)

    @property
    def method(self) -> str:
        """Its name, with the weight."""
        return f"tv, weight {self.weight:.3g}"

    def _filtered(self, views: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(views) * gains, self.geometry.detectors)

    def _norm(self, ramp: Tensor) -> float:
        """Return the largest eigenvalue of A^T ramp A."""
        image, norm = torch.randn(self.geometry.image_shape, generator=torch.Generator().manual_seed(0)) + 1, 1.0
        for _ in range(_POWER_ITERATIONS):
            image = self.back(self._filtered(self.radon(image / image.norm()), ramp)) / self.geometry.pixel_size**2
            norm = float(image.norm())
        return norm * self.geometry.pixel_size**2

    def forward(self, sinogram: Tensor) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        return self.solve(sinogram, torch.tensor(self.weight))

    @full_precision
    @torch.no_grad()
    def solve(self, sinogram: Tensor, weights: Tensor) -> Tensor:
        """Reconstruct with other `weights`, whose shape broadcasts against the batch's."""
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        weights, steps = weights.to(sinogram)[..., None, None], self._data_steps.to(sinogram)
        image = ahead = self.start(sinogram) + torch.zeros_like(weights)
        residual, field = torch.zeros((), dtype=sinogram.dtype), torch.zeros_like(_differences(image))
        for _ in range(self.iterations if image.numel() else 0):
            residual = (residual + steps * torch.fft.rfft(self.radon(ahead) - sinogram)) / (1 + steps)
            field = field + self._penalty_step * _differences(ahead)
            field = field * (weights / torch.hypot(*field).clamp(min=torch.finfo(field.dtype).tiny)).clamp(max=1)
            push = self.back(torch.fft.irfft(residual, self.geometry.detectors)) + _differences_transposed(field)
            moved = (image - self._step * push).clamp(min=0 if self.nonnegative else -math.inf)
            image, ahead = moved, 2 * moved - image
        return image
