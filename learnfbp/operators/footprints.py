"""The weight between a pixel and a cell, as a small table with one row for each view.

A pixel's centre projects to the position u = axis + x * COS + y * SIN on the detector, with x and y in pixels and u
in cells. Its weight on cell j depends only on d = u - j:

    HEIGHT * clamp((WIDTH / 2 - |d|) / RAMP + 1 / 2, 0, 1)

This trapezoid is the chord through a square pixel (`exact`), a hat when RAMP = WIDTH (`linear`), and a box as RAMP
vanishes (`nearest`). `cubic` is HEIGHT * keys(d / WIDTH) instead. Where SWEEP is set, the view stands for an arc of
that many radians, and RAMP is at least the distance that u travels along the arc.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from learnfbp.checks import InputError, one_of
from learnfbp.geometry import ParallelGeometry

INTERPOLATIONS = ("exact", "nearest", "linear", "cubic")
MAX_CELLS_PER_PIXEL = 32
COS, SIN, WIDTH, RAMP, HEIGHT, SWEEP = range(6)


class Footprints(NamedTuple):
    """All that the operators need to know about a geometry and an interpolation.

    Attributes:
        table: float64, (views, 6), always on the CPU.
        size: The pixels along each side of the image.
        cells: The cells in a view.
        axis: The position of the rotation axis, in cells.
        taps: The most cells that one pixel touches in one view.
        cubic: Whether the footprint is Keys' cubic, and not a trapezoid.
        swept: Whether SWEEP is set.
    """

    table: Tensor
    size: int
    cells: int
    axis: float
    taps: int
    cubic: bool
    swept: bool = False


def least_ramp(dtype: torch.dtype) -> float:
    """Return the narrowest edge of a footprint, in cells.

    It is well above the rounding of positions, so that a ray along the border of two pixels takes half of each.
    """
    return 2.0**-20 if dtype == torch.float64 else 2.0**-14


def make_footprints(
    geometry: ParallelGeometry, interpolation: str, point_samples: bool = False, angles: ArrayLike | None = None
) -> Footprints:
    """Tabulate the footprints, scaled so that projection gives line integrals.

    Args:
        geometry: The rays.
        interpolation: One of `INTERPOLATIONS`.
        point_samples: Interpolate between neighbouring cells, however fine they are. That is right for FBP. Without
            it, the footprint is widened to span a pixel, since a projection would otherwise have gaps.
        angles: Angles to use in place of the geometry's.
    """
    one_of("interpolation", interpolation, INTERPOLATIONS)
    ratio = geometry.pixel_size / geometry.detector_spacing
    if ratio > MAX_CELLS_PER_PIXEL and (interpolation == "exact" or not point_samples):
        raise InputError(
            f"A pixel is {ratio:.3g} cells wide, and the limit is {MAX_CELLS_PER_PIXEL}. "
            "Use smaller pixels, or bin the detector."
        )
    angles = np.asarray(geometry.angles if angles is None else angles)
    table = np.zeros((len(angles), 6))
    steps = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    table[:, [COS, SIN]] = ratio * np.where(np.abs(steps) < 1e-14, 0, steps)
    if interpolation == "exact":
        table[:, [RAMP, WIDTH]] = np.sort(np.abs(table[:, [COS, SIN]]), axis=1)
    else:
        # A whole number of cells keeps the sum of a pixel's weights the same wherever it falls.
        table[:, WIDTH] = 1 if point_samples else max(1, math.ceil(ratio - 0.05))
        table[:, RAMP] = table[:, WIDTH] * {"nearest": 0, "linear": 1, "cubic": 3}[interpolation]
    table[:, HEIGHT] = geometry.pixel_size * ratio / table[:, WIDTH]
    support = table[:, WIDTH] + np.maximum(table[:, RAMP], least_ramp(torch.float32))
    taps = max(2, math.ceil(support.max()))
    return Footprints(
        torch.from_numpy(table), geometry.image_size, geometry.detectors, geometry.axis, taps, interpolation == "cubic"
    )
