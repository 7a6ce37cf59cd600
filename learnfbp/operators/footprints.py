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

from learnfbp.geometry import Geometry
from learnfbp.system.checks import InputError, one_of

FOOTPRINTS = ("exact", "nearest", "linear", "cubic")
INTERPOLATIONS = (*FOOTPRINTS, "fourier")  # The last has no footprint.
MAX_CELLS_PER_PIXEL = 32
COS, SIN, WIDTH, RAMP, HEIGHT, SWEEP = range(6)
_RAMPS = {"nearest": 0, "linear": 1, "cubic": 3}  # In widths. WIDTH + RAMP is the support, of the cubic too.


class Footprints(NamedTuple):
    """The table of rays for a parallel geometry and an interpolation.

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

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return True

    @property
    def image_shape(self) -> tuple[int, int]:
        """(N, N)."""
        return self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, cells)."""
        return self.table.shape[0], self.cells


def keys(distance: Tensor) -> Tensor:
    """Return Keys' cubic with a = -1/2."""
    inner, outer = (1 - distance).clamp(min=0), (2 - distance).clamp(0, 1)
    return inner * (0.5 + inner * (2 - 1.5 * inner)) + 0.5 * outer**2 * (outer - 1)


def least_ramp(dtype: torch.dtype) -> float:
    """Return the narrowest edge of a footprint, in cells.

    It is well above the rounding of positions, so that a ray along the border of two pixels takes half of each.
    """
    return 2.0**-20 if dtype == torch.float64 else 2.0**-14


def make_footprints(
    geometry: Geometry, interpolation: str, on_detector: bool = False, angles: ArrayLike | None = None
) -> Footprints:
    """Tabulate the footprints, scaled so that projection gives line integrals.

    Args:
        geometry: The rays.
        interpolation: One of `FOOTPRINTS`.
        on_detector: Interpolate between neighbouring cells, as FBP does. Otherwise the interpolation is between the
            pixels of each row or column that a ray crosses (Joseph's method), without which a projection would have
            ripples that do not shrink with the pixels.
        angles: Angles to use in place of the geometry's.
    """
    one_of("interpolation", interpolation, FOOTPRINTS)
    ratio = geometry.pixel_size / geometry.detector_spacing
    on_detector = on_detector and interpolation != "exact"
    if ratio > MAX_CELLS_PER_PIXEL and not on_detector:
        raise InputError(
            f"A pixel is {ratio:.3g} cells wide, and the limit is {MAX_CELLS_PER_PIXEL}. "
            "Use smaller pixels, or bin the detector."
        )
    angles = np.asarray(geometry.angles if angles is None else angles)
    table = np.zeros((len(angles), 6))
    steps = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    table[:, [COS, SIN]] = ratio * np.where(np.abs(steps) < 1e-14, 0, steps)
    shorter, longer = np.sort(np.abs(table[:, [COS, SIN]]), axis=1).T
    table[:, WIDTH] = 1 if on_detector else longer
    table[:, RAMP] = shorter if interpolation == "exact" else table[:, WIDTH] * _RAMPS[interpolation]
    table[:, HEIGHT] = geometry.pixel_size * ratio / table[:, WIDTH]
    support = table[:, WIDTH] + np.maximum(table[:, RAMP], least_ramp(torch.float32))
    taps = max(2, math.ceil(support.max() - 1e-12))
    return Footprints(
        torch.from_numpy(table), geometry.image_size, geometry.detectors, geometry.axis, taps, interpolation == "cubic"
    )


def weighted_footprints(
    geometry: Geometry, interpolation: str, angles: ArrayLike, weights: Tensor, swept: bool
) -> Footprints:
    """Tabulate the footprints of an FBP, whose views at `angles` stand for arcs of `weights` radians."""
    footprints = make_footprints(geometry, interpolation, on_detector=True, angles=angles)
    footprints.table[:, HEIGHT] = weights / footprints.table[:, WIDTH] / geometry.detector_spacing
    footprints.table[:, SWEEP] = weights * swept
    return footprints._replace(swept=swept)
