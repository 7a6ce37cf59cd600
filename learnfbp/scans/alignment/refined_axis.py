"""Check an axis against the mismatch, which uses all views, where opposite ones were too few or too noisy."""

import numpy as np

from learnfbp.scans.alignment.mirror import EXACT, FAILED, Estimate
from learnfbp.scans.mismatch import EDGE_ORDERS, MOST_ORDERS, Conditions, Setup, coarsened, mismatch, polished_axis
from learnfbp.scans.noise import CLEARLY, NOISE_DOUBT
from learnfbp.scans.resampling import slices_of_most_variance


def _searched(sinograms: np.ndarray, setup: Setup) -> float | None:
    """Try axes over the middle half of the detector. Return the best, if it is clearly better than most."""
    cells = sinograms.shape[-1]
    axes = np.linspace(cells / 4, 3 * cells / 4, 2 * EDGE_ORDERS + 1)
    conditions = (Conditions(setup._replace(axis=axis), cells, True, 2 * EDGE_ORDERS) for axis in axes)
    found = [mismatch(sinograms, one) for one in conditions]
    ranks = np.argsort([one.level() for one in found])
    return float(axes[ranks[0]]) if found[ranks[0]].lead(found[ranks[len(ranks) // 2]]) > CLEARLY else None


def refined_axis(sinograms: np.ndarray, setup: Setup, found: Estimate, ignores_still: bool = False) -> Estimate:
    """Improve on the axis that was `found` for (slices, views, cells), which may have failed."""
    if found.error <= EXACT * max(1, sinograms.shape[-1] / MOST_ORDERS / 2):  # The orders resolve no more.
        return found
    coarse, setup, width = coarsened(slices_of_most_variance(sinograms), setup._replace(axis=found.axis))
    start = setup.axis if np.isfinite(found.error) else _searched(coarse, setup)
    if start is None:
        return FAILED
    cell, error = polished_axis(coarse, setup._replace(axis=start), MOST_ORDERS, ignores_still)
    # What is left of the stripes looks like a move of the axis, and is no part of that error.
    polished = Estimate((cell + 0.5) * width - 0.5, NOISE_DOUBT * error * width)
    if not np.isfinite([found.error, polished.error]).all():
        return min(found, polished, key=lambda one: one.error)
    if abs(polished.axis - found.axis) > CLEARLY * np.hypot(found.error, polished.error):
        return found  # Some other fault is at work, and one pair of views suffers least from it.
    share = found.error**2 / (found.error**2 + polished.error**2)
    return Estimate(found.axis + share * (polished.axis - found.axis), found.error * np.sqrt(1 - share))
