"""Reduce the artefacts of the missing cone: the frequencies near the axis, which cones and laminography never
measure.

These frequencies are low within a slice and high across slices, and their loss shows as ripples beside horizontal
faces. The data cannot correct the ripples, and the network was not trained on them. So edge-preserving diffusion
across the slices smooths them between the rounds.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

DIFFUSION_STEPS = 10  # Each reads one slice further.
_TIME_STEP = 0.25  # The diffusion's time step. A larger one would oscillate.
# A Gaussian of width _BLUR / tan(half opening), in squares of 2 x 2 pixels, passes the missing frequencies.
_BLUR = 0.2


def _blurred(images: Tensor, width: float) -> Tensor:
    places = torch.arange(images.shape[-1], dtype=torch.float64)
    weights = torch.exp(-(((places - places[:, None]) / width) ** 2) / 2)
    weights[weights < torch.finfo(torch.float32).eps] = 0  # Subnormal numbers would slow the products down.
    weights = (weights / weights.sum(1, keepdim=True)).to(images)
    return weights @ images @ weights.T


def _diffused(volumes: Tensor, edges: Tensor) -> Tensor:
    """Diffuse (volumes, slices, rows, columns) across the slices. Differences above `edges` are preserved."""
    edges = edges[:, 1:].clamp(min=torch.finfo(edges.dtype).tiny)
    for _ in range(DIFFUSION_STEPS):
        rises = volumes.diff(dim=1)
        flows = _TIME_STEP * rises * (edges / torch.hypot(edges, rises)).square()
        volumes = volumes + functional.pad(flows, (0, 0, 0, 0, 1, 1)).diff(dim=1)
    return volumes


def diffuse_across_slices(
    half_opening: float, gain: float, depth: int, own: slice, images: Tensor, noise: Tensor
) -> list[Tensor]:
    """Diffuse across the slices, and keep only the in-plane low frequencies of that change.

    Edges are spared, as by Perona and Malik (1990).

    Args:
        half_opening: Of the missing cone, in radians.
        gain: Turns `noise` into that of a Ram-Lak image. A larger difference is taken for an edge.
        depth: So many slices are one volume.
        own: The slices to return.
        images: (slices, N, N).
        noise: The standard deviation of the rays through each square of 2 x 2 pixels.
    """
    size = images.shape[-1]
    squares = functional.avg_pool2d(images, 2, ceil_mode=True)
    edges = gain * noise[:, : squares.shape[1], : squares.shape[2]]
    diffused = _diffused(squares.unflatten(0, (-1, depth)), edges.unflatten(0, (-1, depth))).flatten(0, 1)
    change = _blurred((diffused - squares)[own], _BLUR / math.tan(half_opening))
    enlarged = functional.interpolate(change[None], scale_factor=2, mode="bilinear")[0]
    return [images[own] + enlarged[:, :size, :size]]
