"""The reprojection check: test on whole projections the findings of a cone's trial rows, which are only nearly fans."""

import numpy as np

from learnfbp.scans.alignment.calibration.binned_views import is_too_small, read_binned_views
from learnfbp.scans.alignment.calibration.fit import is_clearly_less
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Residual
from learnfbp.scans.block import Block
from learnfbp.scans.opening.scan import Scan


def may_turn_the_other_way(scan: Scan, sample: Block, angles: np.ndarray, panel: Panel) -> bool:
    """Tell quickly whether the reversed angles deserve a calibration of their own."""
    if is_too_small(scan, angles):
        return False
    binned = read_binned_views(scan, sample, angles, panel.axis, None)
    own, other = (Residual(binned).misfit(panel.path(sign * angles)) for sign in (1, -1))
    return not is_clearly_less(own, other)


def refutes_shifts(
    scan: Scan, sample: Block, angles: np.ndarray, panel: Panel, recorded: np.ndarray | None, cells: np.ndarray
) -> bool:
    """Tell whether undoing sideways shifts of `cells`, on top of any `recorded` shifts, raises the misfit."""
    if is_too_small(scan, angles):
        return False
    before = np.zeros((len(angles), 2)) if recorded is None else recorded
    after = before + np.outer(cells, [1, 0])
    kept, moved = (read_binned_views(scan, sample, angles, panel.axis, shifts) for shifts in (before, after))
    path = panel.path(angles)
    return is_clearly_less(Residual(kept).misfit(path), Residual(moved).misfit(path))
