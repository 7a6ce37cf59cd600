"""Slits that shade the ends of the detector. In counts without flats, they look like the densest part of the object."""

import numpy as np
import scipy.ndimage

from learnfbp.scans.noise import BLURRED_CELLS, robust_size
from learnfbp.scans.opening.air import air_cells

_LIT = 0.7  # Beside a slit, even an uneven beam has this share of its peak.


def _shaded_cells(profile: np.ndarray) -> int:
    """Count the cells at the start of a mean view that are dark, with those over which the shade fades out."""
    is_lit = profile > profile.max() / 2
    cell = int(is_lit.argmax())
    if not 0 < cell < len(profile) // 4:
        return 0
    roughness = robust_size(np.diff(profile))
    while cell < len(profile) // 2 and profile[cell + BLURRED_CELLS] > profile[cell] + 2 * roughness:
        cell += 1
    return cell + BLURRED_CELLS // 2


def _is_a_margin(air: np.ndarray, outermost: int) -> bool:
    return len(air) >= BLURRED_CELLS and outermost in air


def cells_for_slits(counts: np.ndarray) -> np.ndarray | None:
    """Return the index of the cell to read in place of each cell, or None if (views, cells) show no slits.

    There are slits if an end of the detector is dark, and air follows it. That air then stands in for the shaded cells.
    """
    cells = counts.shape[1]
    profile = scipy.ndimage.median_filter(counts.mean(0, dtype=np.float64), 3)
    if cells < 8 * BLURRED_CELLS or not profile.max() > 0:
        return None
    first, stop = _shaded_cells(profile), cells - _shaded_cells(profile[::-1])
    if not cells // 4 <= stop - first < cells:
        return None
    air = first + air_cells(-counts[:, first:stop])
    air = air[profile[air] > _LIT * profile.max()]  # The inside of a tube lies level too, but far below its wall.
    left, right = air[air < (first + stop) / 2], np.sort(air[air > (first + stop) / 2])
    sources = np.arange(cells)
    if (first and not _is_a_margin(left, first)) or (stop < cells and not _is_a_margin(right, stop - 1)):
        return None
    if first:
        sources[:first] = np.pad(left, (first, 0), mode="symmetric")[:first]
    if stop < cells:
        sources[stop:] = np.pad(right, (0, cells - stop), mode="symmetric")[len(right) :]
    return sources
