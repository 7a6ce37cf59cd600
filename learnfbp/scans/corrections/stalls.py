"""Frames in which the stage stood still are dropped."""

from dataclasses import dataclass

import numpy as np

from learnfbp.scans.alignment.stalls import stalled_views
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial


@dataclass(frozen=True, eq=False)
class MovingViews(Operation):
    """Drops the views whose numbers in the scan are in `stalled`."""

    stalled: np.ndarray

    def stalled_views(self) -> list[int]:
        return self.stalled.tolist()

    def apply(self, block: Block) -> Block:
        is_kept = ~np.isin(block.views, self.stalled)
        return block._replace(views=block.views[is_kept], values=block.values[:, is_kept])


def decide(trial: Trial) -> Step:
    """Compare each view with the one before."""
    sample, angles = trial.sample, trial.scan.angles
    stalled = sample.views[stalled_views(sample.values, None if angles is None else angles[sample.views])]
    if not len(stalled):
        return Step("")
    note = f"dropped {len(stalled)} frames in which the stage stood still, the first at view {stalled[0]}"
    return Step(note, MovingViews(stalled))
