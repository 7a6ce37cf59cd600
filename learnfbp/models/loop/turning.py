"""Serve any first angle with weights that were trained on one arc: turn the scan to that arc, and its image back."""

import math

from torch import Tensor
from torch.nn import functional

from learnfbp.geometry import Geometry

_LEAST_TURN = math.radians(1)  # The network does not notice less, and the image is then not resampled.


def has_wedge(geometry: Geometry) -> bool:
    """Tell whether the views lie on a circle, and miss a wedge."""
    return geometry.is_circular and bool(geometry.directions().missing)


def turn_towards(facing: float | None, geometry: Geometry) -> float:
    """Return the angle to add to the views, so that the middle of their arc lies at `facing`."""
    if facing is None or not has_wedge(geometry):
        return 0.0
    turn = math.remainder(facing - geometry.middle_angle, math.tau)
    return turn if abs(turn) > _LEAST_TURN else 0.0


def rotated(images: Tensor, angle: float) -> Tensor:
    """Turn (..., N, N) about the axis, counterclockwise."""
    cos, sin, flat = math.cos(angle), math.sin(angle), images.reshape(1, -1, *images.shape[-2:])
    grid = functional.affine_grid(images.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]]), list(flat.shape), False)
    return functional.grid_sample(flat, grid, "bicubic", align_corners=False).reshape(images.shape)
