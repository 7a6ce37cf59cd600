"""The best classical window: the baseline that a learned filter has to beat."""

from collections.abc import Iterable
from functools import partial

import scipy.optimize

from learnfbp.data import Examples
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import WINDOWS, Window
from learnfbp.progress import track
from learnfbp.training.distributed import mean_loss


def best_window(plan: FBPPlan, batches: Iterable[Examples]) -> Window:
    """Search every window and its cut-off for the least mean squared error. The batches are held in memory."""
    batches, losses = list(batches), {}

    def loss(cutoff: float, family: partial[Window]) -> float:
        window = family(round(float(cutoff), 3))
        losses[window] = mean_loss(partial(plan, window=window.sample(plan)), batches)
        return losses[window]

    families = [partial(Window, name) for name in WINDOWS] + [partial(Window, "hamming", beta=0.75)]
    for family in track(families, "Tuning windows"):
        loss(1.0, family)
        scipy.optimize.minimize_scalar(loss, bounds=(0.01, 1), args=(family,), options={"xatol": 0.02})
    return min(losses, key=losses.__getitem__)
