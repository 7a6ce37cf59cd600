"""Find the axis of a helix from the rays that it measures twice.

The line between two places of the source, about half a turn apart, is seen from both ends. From the lower end it falls
above the source's plane, and from the upper end as far below.
"""

import numpy as np
import scipy.ndimage

from learnfbp.geometry import ConeGeometry
from learnfbp.scans.alignment.mirror import FAILED, Estimate, mirror_axis

_ROWS = 5  # On each side of the source's plane. The lines fall between these.
_MOST_PAIRS = 512
_SEARCHES = 3  # Each starts from the last one's axis, on which the pairs depend a little.


def _rows_of_the_lines(helix: ConeGeometry, side: int) -> np.ndarray:
    """Return the row in which each cell sees the source of half a turn later, or with a `side` of -1, earlier."""
    fan = helix.plane.fan_angles()
    slopes = side * helix.pitch * (np.pi - 2 * side * fan) / (2 * np.pi) / (2 * helix.source_axis * np.cos(fan))
    return helix.middle_row - slopes * helix.source_detector / helix.row_spacing / (1 if helix.curved else np.cos(fan))


def rows_seen_twice(helix: ConeGeometry) -> np.ndarray:
    """Return some rows between which the lines fall."""
    offsets = np.abs(_rows_of_the_lines(helix, 1) - helix.middle_row)
    spread = np.linspace(offsets.min(), offsets.max(), _ROWS)
    rows = np.concatenate([helix.middle_row - spread, helix.middle_row + spread])
    outwards = np.where(np.tile(np.arange(_ROWS), 2) < _ROWS // 2, -1, 1) * np.repeat([-1, 1], _ROWS)
    return np.unique(np.clip(np.where(outwards > 0, np.ceil(rows), np.floor(rows)), 0, helix.rows - 1).astype(int))


def _pairs(helix: ConeGeometry, rows: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Return parallel views and the views half a turn later, which should mirror them."""
    (angles, order), fan = np.unique(helix.angles, return_index=True), helix.plane.fan_angles()
    first, last = angles[0] - fan[0], angles[-1] - fan[-1] - np.pi
    parallel = np.linspace(first, last, min(_MOST_PAIRS, len(angles)) if last > first else 0)[:, None]
    ordered = values[:, order]

    def views(side: int, turn: float) -> np.ndarray:
        row = np.interp(_rows_of_the_lines(helix, side), rows, np.arange(len(rows)))
        view = np.interp(parallel + turn + fan, angles, np.arange(len(angles)))
        places = np.broadcast_arrays(row, view, np.arange(len(fan)))
        return scipy.ndimage.map_coordinates(ordered, places, order=1, mode="nearest")

    return [views(1, 0), views(-1, np.pi)]


def helix_axis(helix: ConeGeometry, rows: np.ndarray, values: np.ndarray) -> Estimate:
    """Estimate the axis from the line integrals `values` (rows, views, cells) of `rows_seen_twice`."""
    found = FAILED
    for _ in range(_SEARCHES):
        first, second = _pairs(helix, rows, values)
        if not len(first) or not np.isfinite((found := mirror_axis(first, second)).error):
            break
        helix = helix.replace(axis=float(found.axis))
    return found
