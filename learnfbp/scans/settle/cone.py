"""What a cone beam needs settled beyond its fan: the rows on which that is judged, and the roll of its detector.

Only near the source's plane is a row a fan, whose views obey the conditions of the mismatch exactly. Further out they
break them, but in a way that has next to nothing in common with what a roll does.
"""

import math
from functools import partial

import numpy as np
import scipy.ndimage

from learnfbp.scans.mismatch import EDGE_ORDERS, MOST_ORDERS, ROUNDS, Conditions, Setup
from learnfbp.scans.noise import CLEARLY
from learnfbp.scans.resampling import BINS, FEWEST_SLICES, FEWEST_VIEWS, binned, filled, spread_over
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.turned import LEAST_CLIMB, MOST_SLOPE, rough_projections

_FAINT = 0.05  # A row shows too little if it changes by this share of what the liveliest row does.
_LEVEL = math.radians(1)  # Rows within this angle of the source's plane are about as good fans as those in it.
_SMOOTHING = 1.0  # In bins. Interpolating between smooth values does not change their noise.


def _outline(scan: Scan, row: int) -> np.ndarray:
    """Return the coarse (views, cells) of a row, which have little of its noise."""
    values = filled(scan.logarithm(scan.block(row, row + 1)).values[0])
    return binned(binned(values, BINS, 1), BINS, 0)


def _liveliness(outline: np.ndarray) -> float:
    """Return how much of a row changes from view to view."""
    return float((outline - outline.mean(1, keepdims=True)).var(axis=0).mean())


def _steadiest(scan: Scan, first: int, span: int) -> int:
    """Return the first of `span` + 1 rows, near `first`, over which the object changes least along its height.

    A roll or a misplaced plane makes a row see other heights in other views. A thin plate then fits no object at all.
    """
    assert scan.cone and scan.fan and scan.detector_spacing
    reach = math.tan(_LEVEL) * scan.fan[1] / (scan.detector_spacing * scan.cone.row_spacing)
    firsts = [first + step * span for step in (0, -1, 1, -2, 2) if abs(step * span) <= reach]
    firsts = [one for one in firsts if 0 <= one < scan.shape[0] - span]
    if len(firsts) < 2:
        return first

    def change(start: int) -> float:
        top, middle, bottom = (_outline(scan, row) for row in (start, start + span // 2, start + span))
        along = (top - middle).var(axis=0).mean() + (bottom - middle).var(axis=0).mean()
        return float(along) / max(_liveliness(middle), np.finfo(float).tiny) or np.inf

    return min(firsts, key=change)


def rows_near_the_plane(scan: Scan, count: int) -> np.ndarray:
    """Return some neighbouring rows, as near to the source's plane as the object shows."""
    rows, _, cells = scan.shape
    tried = np.append(np.clip(round(scan.middle_row), 0, rows - 1), spread_over(rows, count))
    liveliness = np.array([_liveliness(_outline(scan, row)) for row in tried])
    lively = tried[liveliness >= _FAINT * liveliness.max()]
    apart = max(1, min(cells // (4 * MOST_ORDERS), rows // count))  # The mismatch resolves no more.
    span = min(rows - 1, (count - 1) * apart)
    nearest = np.clip(lively[np.abs(lively - scan.middle_row).argmin()] - span // 2, 0, rows - 1 - span)
    first = _steadiest(scan, int(nearest), span)
    return np.arange(first, first + span + 1, apart)


def _overview(scan: Scan, views: np.ndarray, size: int) -> np.ndarray:
    """Return (rows, views, cells) of whole projections, in bins of `size` rows and cells."""
    rows, cells = scan.shape[0] // size, scan.shape[2] // size
    frames = (rough_projections(scan, np.array([view]))[0, : rows * size, : cells * size] for view in views)
    small = np.stack([frame.reshape(rows, size, cells, size).mean((1, 3)) for frame in frames], axis=1)
    return scipy.ndimage.gaussian_filter(small, (_SMOOTHING, 0, _SMOOTHING))


def _levelled(overview: np.ndarray, middle: float, axis: float, aspect: float, changes: np.ndarray) -> np.ndarray:
    """Sample a detector whose axis lies `changes[0]` cells further on, and `changes[1]` further in each next row."""
    (rows, _, cells), (shift, slope) = overview.shape, changes
    down, right = np.arange(rows)[:, None] - middle, np.arange(cells) - axis
    places = middle + down - slope * right / aspect**2, axis + shift + right + slope * down
    return np.stack(
        [scipy.ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in overview.swapaxes(0, 1)], 1
    )


def rolled_slope(scan: Scan, views: np.ndarray, setup: Setup, row: float) -> float:
    """Return the cells by which the axis moves from row to row, or zero unless it clearly does.

    `views` are those of the scan that `setup` has, and its axis is that in `row`.
    """
    assert scan.cone is not None
    rows, _, cells = scan.shape
    size = max(1, min(math.ceil(cells / MOST_ORDERS), rows // (2 * FEWEST_SLICES)))
    if rows < 2 * FEWEST_SLICES or len(views) < FEWEST_VIEWS:
        return 0.0
    some = np.arange(0, len(views), max(1, len(views) // MOST_ORDERS))
    overview = _overview(scan, views[some], size)
    axis, middle = (setup.axis + 0.5) / size - 0.5, (row + 0.5) / size - 0.5
    coarse = Setup(setup.angles[some], axis, setup.pitch * size, setup.is_wide)
    conditions = Conditions(coarse, overview.shape[-1], ignores_still=True, orders=4 * EDGE_ORDERS)
    levelled = partial(_levelled, overview, middle, axis, scan.cone.row_spacing)

    def unexplained(views: np.ndarray) -> np.ndarray:
        return conditions.unexplained(conditions.moments(views))

    changes, error = np.zeros(2), np.inf
    down, right = np.arange(len(overview))[:, None, None] - middle, np.arange(overview.shape[-1]) - axis
    for _ in range(2 * ROUNDS):  # Gauss and Newton.
        level = levelled(changes)
        across, along = np.gradient(level, axis=(0, 2))
        turning = (down * along - right * across / scan.cone.row_spacing**2).astype(np.float32)
        rest, slopes = unexplained(level), np.stack([unexplained(along), unexplained(turning)], axis=-1)
        if not rest.any():
            return 0.0
        # Rows and orders count by how little is left in them.
        powers = np.square(rest).mean(1, keepdims=True)
        slopes_weighted = slopes / (powers + powers.mean(0) + np.finfo(np.float32).eps * powers.mean())[..., None]
        inverse = np.linalg.pinv(np.einsum("rvoa,rvob->ab", slopes_weighted, slopes, optimize=True))
        pulls = np.einsum("rvoa,rvo->ra", slopes_weighted, rest) @ inverse
        changes -= pulls.sum(0)
        # Groups of rows are the witnesses, so that the error includes that of taking each row as a fan.
        error = float(np.linalg.norm([group.sum() for group in np.array_split(pulls[:, 1], 2 * FEWEST_SLICES)]))
        if abs(pulls[:, 1].sum()) < error / CLEARLY:
            break
    slope = float(changes[1])
    return slope if max(CLEARLY * error, LEAST_CLIMB / (cells / 2)) <= abs(slope) <= MOST_SLOPE else 0.0
