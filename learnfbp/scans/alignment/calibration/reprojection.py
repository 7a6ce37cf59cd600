"""The reprojection check: test on whole projections the findings of a cone's trial rows, which are only nearly fans."""

from collections.abc import Iterable

import numpy as np

from learnfbp.scans.alignment.calibration.binned_views import is_too_small, read_binned_views
from learnfbp.scans.alignment.calibration.fit import is_clearly_less
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Residual
from learnfbp.scans.block import Block
from learnfbp.scans.opening.scan import Scan

_DECIDED = 1.25  # A lead by this factor is not lost again, since further steps only lower what both misfits share.


def _fits_better(misfits: Iterable[float], others: Iterable[float]) -> bool:
    """Tell whether one fit ends clearly below another. Both stop as soon as that is decided."""
    for own, other in zip(misfits, others, strict=True):
        if max(own, other) > _DECIDED * min(own, other):
            break
    return is_clearly_less(own, other)


def may_turn_the_other_way(scan: Scan, sample: Block, angles: np.ndarray, panel: Panel) -> bool:
    """Tell quickly whether the reversed angles deserve a calibration of their own."""
    if is_too_small(scan, angles):
        return False
    binned = read_binned_views(scan, sample, angles, panel.axis, None)
    residual = Residual(binned)
    return not _fits_better(*(residual.misfits(panel.path(sign * angles)) for sign in (1, -1)))


def refutes_shifts(
    scan: Scan, sample: Block, angles: np.ndarray, panel: Panel, recorded: np.ndarray | None, cells: np.ndarray
) -> bool:
    """Tell whether undoing sideways shifts of `cells`, on top of any `recorded` shifts, raises the misfit."""
    if is_too_small(scan, angles):
        return False
    after = np.outer(cells, [1, 0]) + (0 if recorded is None else recorded)
    kept, moved = (read_binned_views(scan, sample, angles, panel.axis, shifts) for shifts in (recorded, after))
    path = panel.path(angles)
    return _fits_better(Residual(kept).misfits(path), Residual(moved).misfits(path))
