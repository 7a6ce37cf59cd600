"""Choose the trial rows of a cone beam. Only near the source's plane is a row the sinogram of a fan."""

import math

import numpy as np

from learnfbp.scans.mismatch import MOST_ORDERS
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import BINS, binned, filled, spread_over

_FAINT = 0.05  # A row is too faint if its variance over the views is below this share of the largest.
_LEVEL = math.radians(1)  # Rows within this angle of the source's plane are about as good fans as those in it.


def _outline(scan: Scan, row: int) -> np.ndarray:
    """Return a row's line integrals (views, cells), binned along both axes to lower the noise."""
    values = filled(scan.logarithm(scan.block(row, row + 1)).values[0])
    return binned(binned(values, BINS, 1), BINS, 0)


def _view_variance(outline: np.ndarray) -> float:
    """Return a row's mean variance over the views, without the changes of brightness."""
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
        return float(along) / max(_view_variance(middle), np.finfo(float).tiny) or np.inf

    return min(firsts, key=change)


def rows_near_the_plane(scan: Scan, count: int) -> np.ndarray:
    """Return up to `count` close rows that show the object, as near to the source's plane as possible."""
    rows, _, cells = scan.shape
    tried = np.append(np.clip(round(scan.middle_row), 0, rows - 1), spread_over(rows, count))
    variances = np.array([_view_variance(_outline(scan, row)) for row in tried])
    showing = tried[variances >= _FAINT * variances.max()]
    apart = max(1, min(cells // (4 * MOST_ORDERS), rows // count))  # The mismatch resolves no more.
    span = min(rows - 1, (count - 1) * apart)
    nearest = np.clip(showing[np.abs(showing - scan.middle_row).argmin()] - span // 2, 0, rows - 1 - span)
    first = _steadiest(scan, int(nearest), span)
    return np.arange(first, first + span + 1, apart)
