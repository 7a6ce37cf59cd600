"""What the loop does about the directions next to the axis, which a cone or laminography never measures.

What is missing is broad within a slice, and changes quickly between slices. It shows as ripples beside a level face.
No step of the loop corrects that, and the network has not met it in training. So it is evened out between the rounds.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

EVENING_STEPS = 10  # Each reads one slice further.
_SHARE = 0.25  # Of a small difference, that a step moves to the next slice. With more, the steps would oscillate.
# A Gaussian of this many squares, over the tangent of the cone's half opening, passes what the cone lacks.
_BLUR = 0.2


def _blurred(images: Tensor, width: float) -> Tensor:
    places = torch.arange(images.shape[-1], dtype=torch.float64)
    weights = torch.exp(-(((places - places[:, None]) / width) ** 2) / 2)
    weights[weights < torch.finfo(torch.float32).eps] = 0  # Subnormal numbers would slow the products down.
    weights = (weights / weights.sum(1, keepdim=True)).to(images)
    return weights @ images @ weights.T


def _diffused(volumes: Tensor, edges: Tensor) -> Tensor:
    """Both are (volumes, slices, rows, columns). A difference that is larger than `edges` counts ever less."""
    edges = edges[:, 1:].clamp(min=torch.finfo(edges.dtype).tiny)
    for _ in range(EVENING_STEPS):
        rises = volumes.diff(dim=1)
        flows = _SHARE * rises * (edges / torch.hypot(edges, rises)).square()
        volumes = volumes + functional.pad(flows, (0, 0, 0, 0, 1, 1)).diff(dim=1)
    return volumes


def evened(half_opening: float, gain: float, depth: int, own: slice, images: Tensor, noise: Tensor) -> list[Tensor]:
    """Let the slices diffuse into each other, and keep the broad part of that change. Return the slices `own`.

    Edges are spared, as by Perona and Malik (1990).

    Args:
        half_opening: Of the missing cone, in radians.
        gain: Turns `noise` into that of a Ram-Lak image. A larger difference is taken for an edge.
        depth: So many slices are one volume.
        own: The slices to return.
        images: (slices, N, N).
        noise: That of the rays through each square of 2 x 2 pixels.
    """
    size = images.shape[-1]
    squares = functional.avg_pool2d(images, 2, ceil_mode=True)
    edges = gain * noise[:, : squares.shape[1], : squares.shape[2]]
    diffused = _diffused(squares.unflatten(0, (-1, depth)), edges.unflatten(0, (-1, depth))).flatten(0, 1)
    change = _blurred((diffused - squares)[own], _BLUR / math.tan(half_opening))
    enlarged = functional.interpolate(change[None], scale_factor=2, mode="bilinear")[0]
    return [images[own] + enlarged[:, :size, :size]]
