"""The rays as the single-slice fan kernels read them, and the test of whether those kernels apply."""

import math
from typing import NamedTuple

import numpy as np
import torch

from learnfbp.operators.fan import CUBIC, EXACT, LINEAR, SUPPORTS, FanRays
from learnfbp.operators.footprints import least_ramp
from learnfbp.operators.kernels.runtime import inlined

BLOCK = 32  # Pixels along the side of a block of back-projection.
BLOCK_RADIUS = BLOCK / math.sqrt(2) + 1  # With the footprints of its pixels.
BAND = 64  # Image rows that projection sums in registers.
LEAST_RAMP = least_ramp(torch.float32)
# From the source to any pixel. A block then spans a small angle, and no rays cross in a band where they meet the image.
_CLEARANCE = max(4 * BLOCK_RADIUS, BAND * math.sqrt(2))
_VIEWS = 16  # In one job.


class Rays(NamedTuple):
    """`FanRays`, as the kernels read them.

    Attributes:
        table: With `size`, `axis`, `source`, `pitch`, `shape` and `taps`, as in `FanRays`.
        directions: float64 (cells, 2): the `lean` and the `run` of each ray.
        support: The widest that a footprint is.
    """

    table: np.ndarray
    directions: np.ndarray
    size: int
    axis: float
    source: float
    pitch: float
    shape: int
    taps: int
    support: float


def suits(fan: FanRays, forward: bool) -> bool:
    """Tell whether these kernels can do the work."""
    corner = (fan.size + -fan.size % BLOCK - fan.size / 2) * math.sqrt(2)
    return fan.shape != CUBIC and not (forward and fan.for_fbp) and fan.source - corner >= _CLEARANCE


def rays_of(fan: FanRays) -> Rays:
    """Return the rays as the kernels read them."""
    lean = (np.arange(fan.sinogram_shape[1]) - fan.axis) * fan.pitch
    directions = np.stack([np.sin(lean), np.cos(lean)] if fan.curved else [lean, np.ones_like(lean)], axis=1)
    beam = fan.size, float(fan.axis), float(fan.source), float(fan.pitch)
    return Rays(fan.table.numpy(), directions, *beam, fan.shape, fan.taps, SUPPORTS[fan.shape])


def view_spans(views: int) -> list[tuple[int, int]]:
    """Return the first view of each job, and the one after its last."""
    return [(view, min(view + _VIEWS, views)) for view in range(0, views, _VIEWS)]


@inlined
def normal(rays: Rays, view: int, cell: int) -> tuple[float, float]:
    """Return a ray's normal: the change of a pixel's distance from it for one step to the right, and for one up."""
    cos, sin, lean, run = rays.table[view, 0], rays.table[view, 1], rays.directions[cell, 0], rays.directions[cell, 1]
    return run * cos + lean * sin, run * sin - lean * cos


@inlined
def trapezoid(rays: Rays, right: float, up: float) -> tuple[float, float]:
    """Return the width and the ramp of the footprint across a ray with this normal."""
    longer, shorter = max(abs(right), abs(up)), min(abs(right), abs(up))
    if rays.shape == LINEAR:
        return longer, longer
    return longer, max(shorter, LEAST_RAMP) if rays.shape == EXACT else LEAST_RAMP
