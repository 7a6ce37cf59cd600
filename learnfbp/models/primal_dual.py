"""Learned primal-dual: Adler and Öktem (2018). It uses only public names, as a user's file would."""

from typing import Any

import torch
from torch import Tensor, nn

import learnfbp as lf
from learnfbp.models.arguments import SliceNetwork


def _update(before: int, channels: int, after: int) -> nn.Module:
    """Three convolutions. Untrained, they add nothing."""
    last = nn.Conv2d(channels, after, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)
    first, second = nn.Conv2d(before, channels, 3, padding=1), nn.Conv2d(channels, channels, 3, padding=1)
    return nn.Sequential(first, nn.PReLU(channels), second, nn.PReLU(channels), last)


def _added(layers: nn.Module, memory: Tensor, *others: Tensor) -> Tensor:
    """Update a memory (batch, channels, ...). The rows or slices of a cone are taken one by one."""
    stack = torch.cat([memory, *(one[:, None] for one in others)], dim=1).movedim(1, -3)
    change = layers(stack.reshape(-1, *stack.shape[-3:]))
    return memory + change.reshape(*stack.shape[:-3], *change.shape[1:]).movedim(-3, 1)


class PrimalDual(SliceNetwork):
    """Networks on the sinogram and on the image take turns, with the Radon transform between them.

    So that minutes of training are enough, it departs from the paper in two ways. It starts from an FBP, and not from
    zero. And it returns to the image by that FBP, in place of the plain transpose.

    Args:
        geometry: The rays.
        iterations: How many turns each side takes. The paper has 10.
        channels: The width of each network. The paper has 32.
        memory: The images and sinograms that are kept between turns. The paper has 5.
        interpolation: As for `FBP` and `Radon`.
    """

    def __init__(
        self, geometry: Any, iterations: int = 5, channels: int = 16, memory: int = 5, interpolation: str = "linear"
    ) -> None:
        super().__init__()
        if not all(isinstance(count, int) and 0 < count <= 128 for count in (iterations, channels, memory)):
            raise lf.InputError("The iterations, channels and memory of primal-dual must each be from 1 to 128.")
        self.radon, self.fbp = lf.Radon(geometry, interpolation), lf.FBP(geometry, "hann", interpolation)
        self.duals = nn.ModuleList(_update(memory + 2, channels, memory) for _ in range(iterations))
        self.primals = nn.ModuleList(_update(memory + 1, channels, memory) for _ in range(iterations))
        self.memory = memory
        self.scale = nn.Buffer(torch.zeros(()))  # The size of the values in the first batch of training.

    def forward(self, sinogram: Tensor, geometry: Any = None) -> Tensor:
        """Reconstruct one batch of sinograms."""
        radon = self.radon if geometry is None else lf.Radon(geometry, self.radon.interpolation)
        start, width = self.fbp(sinogram, geometry=geometry), radon.geometry.width
        if self.training and not self.scale:
            self.scale.copy_(start.detach().std())
        scale = torch.where(self.scale > 0, self.scale, 1)
        primal = torch.stack([start / scale] * self.memory, dim=1)
        measured = sinogram / (scale * width)
        dual = torch.stack([torch.zeros_like(measured)] * self.memory, dim=1)
        for dual_layers, primal_layers in zip(self.duals, self.primals, strict=True):
            residual = measured - radon(primal[:, 0]) / width
            dual = _added(dual_layers, dual, residual, measured)
            primal = _added(primal_layers, primal, self.fbp(residual + dual[:, 0], geometry=geometry) * width)
        return primal[:, 0] * scale
