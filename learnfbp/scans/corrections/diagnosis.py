"""The last check: name the likeliest cause of the mismatch that remains after the corrections."""

import numpy as np

from learnfbp.scans.alignment.calibration import Calibration
from learnfbp.scans.mismatch import (
    EDGE_ORDERS,
    MOST_ORDERS,
    Mismatch,
    RowGeometry,
    coarsened,
    fit_axis,
    mismatch_of,
)
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.opening.scan import Scan

_VISIBLE = 0.02  # A mismatch with this share of the views' power shows in the image.
_INCONSISTENT = "The views are inconsistent: they differ by more than their noise from those of any still object."


def _is_visible(found: Mismatch) -> bool:
    return found.share() > _VISIBLE


def _cause(scan: Scan, sinograms: np.ndarray, setup: RowGeometry) -> str:
    """Name the cause: a better axis or ignoring static patterns may remove the mismatch, or order 0 may dominate."""
    coarse, coarse_setup, width = coarsened(sinograms, setup)
    axis = (fit_axis(coarse, coarse_setup, MOST_ORDERS).value + 0.5) * width - 0.5
    if not _is_visible(mismatch_of(sinograms, setup._replace(axis=axis))):
        return f"The axis is likely wrong: they would fit cell {axis:.1f}. Pass --axis {scan.in_file(axis):.1f}."
    moving = mismatch_of(sinograms, setup, ignores_still=True)
    if not _is_visible(moving):
        return "Something stands still in them: likely stripes, or flats that do not fit. Check the flats."
    if moving.excess[0] > SIGMAS * moving.excess[1:EDGE_ORDERS].max():
        return "Their sums differ. Likely the beam or the sample changed, or the frames need --transpose."
    return "Likely the sample moved or changed its shape, or the angles or the geometry are wrong. Expect double edges."


def diagnosis(
    scan: Scan, sinograms: np.ndarray, setup: RowGeometry, calibration: Calibration | None, has_moved: bool
) -> str:
    """Return a warning if the mismatch of (slices, views, cells) will show in their images, or else nothing.

    A cone's calibration checks whole views, but ran before motion was undone. So it is ignored if `has_moved`.
    """
    if calibration and not calibration.is_explained and not has_moved:
        return f"{_INCONSISTENT} Likely {calibration.cause}."
    if calibration and calibration.panel.lean:  # No row is near the source's plane, so none obeys the conditions.
        return ""
    # The features of a very wide sample pass too fast for any condition, so its mismatch proves nothing.
    if setup.is_wide or not _is_visible(mismatch_of(sinograms, setup)):
        return ""
    return f"{_INCONSISTENT} {_cause(scan, sinograms, setup)}"
