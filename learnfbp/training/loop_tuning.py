"""Tune the loop on one scan, by view splitting: it gets some of the views, and learns to predict the others."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.models import FilterLoop, ScanStatistics, usual_rounds
from learnfbp.training.adam import train
from learnfbp.training.regression import Regression, Stage
from learnfbp.training.settings import TrainerSettings
from learnfbp.validation import FOLDS, Fold, Part, split_views

ROWS, STEPS = 12, 150
_WORK = 2**24  # Pixels times rounds, over all steps. It takes about a minute of one core.
_FEWEST_STEPS = 24
_RATE, _WARM_UP = 3e-4, 0.1


def affordable_steps(loop: FilterLoop) -> int:
    """Return the steps that a loop gets, or 0 if its slices are too large, or if single rows give no slice."""
    geometry = loop.solver().geometry
    steps = _WORK // (geometry.image_size**2 * usual_rounds(loop.geometry))
    return min(steps, STEPS) if geometry.is_circular and steps >= _FEWEST_STEPS else 0


class _OnFolds(Regression):
    def transfer_batch_to_device(self, batch: Fold, device: torch.device, dataloader_idx: int) -> Fold:
        return batch

    def training_step(self, batch: Any) -> dict[str, Tensor]:
        error = batch.errors(self.model(batch.sinograms.to(self.device), batch.geometry)).sum()
        return {"loss": error.clamp(min=torch.finfo(error.dtype).tiny).log(), "mse": error.detach()}


def _folds(rows: Sequence[Part], statistics: ScanStatistics, steps: int, seed: int) -> Iterator[Fold]:
    """Yield random rows under all folds but the first. The views that the first holds out are never used."""
    random = np.random.default_rng(seed)
    for step in range(steps):
        row = rows[int(random.integers(len(rows)))]
        split = split_views(row.geometry, 1 + step % (FOLDS - 1)).without(split_views(row.geometry, 0).held)
        yield Fold(row, split, statistics, ranks=False)


def tuned(loop: FilterLoop, rows: Sequence[Part], steps: int, seed: int, trainer: TrainerSettings) -> FilterLoop:
    """Return a copy of a loop that has been trained on single `rows` of its scan."""
    statistics = loop.statistics or ScanStatistics()
    geometry = rows[0].prepared(np.arange(rows[0].geometry.views))[1]
    student = loop.on(geometry).requires_grad_()
    student.across_slices = False
    stage = Stage("loop-from-views", [(_RATE, [*student.parameters()])], steps, warm_up=_WARM_UP)
    with torch.enable_grad():
        train(student, stage, _folds(rows, statistics, steps, seed), trainer, 1.0, regression=_OnFolds)
    result = loop.on(loop.geometry)
    result.load_state_dict(student.state_dict())
    return result
