"""Check on whole projections what a cone's trial rows suggest. Those rows are fans only nearly, and can mislead."""

import numpy as np

from learnfbp.scans.alignment.calibration.fit import PROGRESS
from learnfbp.scans.alignment.calibration.overview import is_too_small, overview_of
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Residual
from learnfbp.scans.block import Block
from learnfbp.scans.opening.scan import Scan


def is_clearly_less(misfit: float, other: float) -> bool:
    """Tell whether one misfit is below another by more than coarse voxels could account for."""
    return misfit < PROGRESS * other


def may_turn_the_other_way(scan: Scan, sample: Block, angles: np.ndarray, panel: Panel) -> bool:
    """Tell quickly whether the reversed angles deserve a calibration of their own."""
    if is_too_small(scan, angles):
        return False
    overview = overview_of(scan, sample, angles, panel.axis, None)
    own, other = (Residual(overview._replace(angles=sign * angles)).misfit(panel) for sign in (1, -1))
    return not is_clearly_less(own, other)


def refutes_shifts(
    scan: Scan, sample: Block, angles: np.ndarray, panel: Panel, recorded: np.ndarray | None, cells: np.ndarray
) -> bool:
    """Tell whether undoing sideways shifts of some `cells`, beside any that are `recorded`, makes the views worse."""
    if is_too_small(scan, angles):
        return False
    before = np.zeros((len(angles), 2)) if recorded is None else recorded
    after = before + np.outer(cells, [1, 0])
    kept, moved = (overview_of(scan, sample, angles, panel.axis, shifts) for shifts in (before, after))
    return is_clearly_less(Residual(kept).misfit(panel), Residual(moved).misfit(panel))
