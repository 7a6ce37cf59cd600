"""Measure the roll of a detector in its plane, from one pair of whole, opposite projections.

Each projection is the other's reflection about the projected axis. Single slices can miss a roll: a ball's shadow stays
round, and only its height differs between the two projections.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from learnfbp.scans.alignment.axis import Axis, opposite_views, views_near_seam
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import FEWEST_SLICES

_MOST_CELLS = 384  # Projections are binned to this.
_SMOOTHING = 1.5  # In bins. Interpolating between smooth values does not change their noise.
_MOST_SLOPE = 0.1  # Above this, the two shears that undo a turn would stretch the slices by more than 0.5%.
_LEAST_CLIMB = 0.25  # In slices, at the detector's end. A smaller roll is not worth the blur of interpolating.
_BETTER = 0.8  # A roll must lower the mismatch to this share of that of a plain shift of each slice.


def _mismatch(first: np.ndarray, second: np.ndarray, is_turned: bool) -> Callable[[np.ndarray], float]:
    """Return the mismatch as a function of (the axis's cell, the axis's shift over half the detector's width)."""
    rows, cells = np.indices(first.shape)
    middle = (len(first) - 1) / 2

    def mismatch(axis: np.ndarray) -> float:
        down, right, slope = rows - middle, cells - axis[0], 2 * axis[1] / first.shape[1]
        cos, sin = math.cos(2 * math.atan(slope)), math.sin(2 * math.atan(slope))
        down, right = (
            (cos * down + sin * right, sin * down - cos * right) if is_turned else (down, 2 * slope * down - right)
        )
        rest = first - scipy.ndimage.map_coordinates(second, [middle + down, axis[0] + right], order=1, cval=np.nan)
        # Divide by the overlap, so that a steep roll cannot win by leaving little to compare.
        return float(np.nanvar(rest) / np.isfinite(rest).mean()) if np.isfinite(rest).any() else np.inf

    return mismatch


def rolled_axis(scan: Scan, views: np.ndarray, angles: np.ndarray, rough: Axis) -> Axis | None:
    """Return the axis of a rolled detector, or None if it has no roll. `views` are the scan's views at `angles`."""
    (slices, _, cells), near = scan.shape, views_near_seam(angles)
    if slices < FEWEST_SLICES or near is None or abs(rough.slope) > _MOST_SLOPE:
        return None
    pair = opposite_views(rough_projections(scan, views[near]).swapaxes(0, 1), angles[near])
    if pair is None:
        return None
    size = max(1, min(math.ceil(max(slices, cells) / _MOST_CELLS), slices // FEWEST_SLICES))
    shape = (slices // size, size, cells // size, size)
    first, second = (
        scipy.ndimage.gaussian_filter(one[: shape[0] * size, : shape[2] * size].reshape(shape).mean((1, 3)), _SMOOTHING)
        for one in (pair.first[:slices], pair.second[:slices])
    )
    middle = (shape[0] * size - 1) / 2
    start = np.array([(rough.at(middle) + 0.5) / size - 0.5, rough.slope * shape[2] / 2])
    options = {"initial_simplex": [start, start + (0.5, 0), start + (0, 1)], "xatol": 0.01 / size, "fatol": np.inf}  # noqa: RUF005
    shifted, turned = (
        scipy.optimize.minimize(_mismatch(first, second, is_turned), start, method="Nelder-Mead", options=options)
        for is_turned in (False, True)
    )
    slope = 2 * float(turned.x[1]) / shape[2]
    if not (turned.fun < _BETTER * shifted.fun and _LEAST_CLIMB / (cells / 2) <= abs(slope) <= _MOST_SLOPE):
        return None
    cell = Axis((turned.x[0] + 0.5) * size - 0.5, middle, slope).at((slices - 1) / 2)
    return Axis(round(float(cell), 2), (slices - 1) / 2, slope, is_turned=True)
