"""The best classical window: the baseline that a learned filter has to beat."""

import math
from collections.abc import Iterable
from functools import partial

import scipy.optimize
import torch
from torch import Tensor

from learnfbp.data import Examples
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import WINDOW_ROWS, WINDOWS, Window, filtered_across
from learnfbp.models import WindowAcross
from learnfbp.system.progress import track
from learnfbp.training.distributed import mean_loss

_WIDTHS = (0, 3)  # The range of the standard deviation of the blur across slices, in slices.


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


def blur_across(width: float) -> Tensor:
    """Return the frequency response (WINDOW_ROWS, 1) of a Gaussian across slices with this standard deviation."""
    return torch.exp(-2 * (math.pi * width * torch.linspace(0, 0.5, WINDOW_ROWS, dtype=torch.float64)[:, None]) ** 2)


def best_window_and_blur(plan: FBPPlan, batches: list[Examples]) -> tuple[Window, float]:
    """Search the window along the cells and the width of a blur across the slices, in turns."""

    def loss(width: float, window: Window) -> float:
        return mean_loss(WindowAcross(plan, window.sample(plan) * blur_across(width)).whole, batches)

    def best_width(window: Window) -> float:
        return float(scipy.optimize.minimize_scalar(loss, bounds=_WIDTHS, args=(window,), options={"xatol": 0.03}).x)

    first = blur_across(best_width(Window("hann")))
    window = best_window(plan, [Examples(filtered_across(inputs, first), targets) for inputs, targets in batches])
    return window, best_width(window)
