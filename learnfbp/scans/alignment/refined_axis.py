"""Refine an axis by minimising the mismatch, which uses all views and not only opposite ones."""

import numpy as np

from learnfbp.scans.alignment.mirror import EXACT, FAILED, Estimate
from learnfbp.scans.mismatch import EDGE_ORDERS, MOST_ORDERS, Conditions, RowGeometry, coarsened, fit_axis, mismatch
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS
from learnfbp.scans.resampling import slices_of_most_variance


def _searched(sinograms: np.ndarray, setup: RowGeometry) -> float | None:
    """Try axes over the middle half of the detector. Return the best, if it is clearly better than most."""
    cells = sinograms.shape[-1]
    axes = np.linspace(cells / 4, 3 * cells / 4, 2 * EDGE_ORDERS + 1)
    conditions = (Conditions(setup._replace(axis=axis), cells, True, 2 * EDGE_ORDERS) for axis in axes)
    found = [mismatch(sinograms, one) for one in conditions]
    ranks = np.argsort([one.level() for one in found])
    return float(axes[ranks[0]]) if found[ranks[0]].lead(found[ranks[len(ranks) // 2]]) > SIGMAS else None


def refined_axis(sinograms: np.ndarray, setup: RowGeometry, found: Estimate, ignores_still: bool = False) -> Estimate:
    """Refine the estimate `found` for (slices, views, cells), and combine both by their inverse variances."""
    if found.error <= EXACT * max(1, sinograms.shape[-1] / MOST_ORDERS / 2):  # The orders resolve no more.
        return found
    coarse, setup, width = coarsened(slices_of_most_variance(sinograms), setup._replace(axis=found.axis))
    start = setup.axis if np.isfinite(found.error) else _searched(coarse, setup)
    if start is None:
        return FAILED
    cell, error = fit_axis(coarse, setup._replace(axis=start), MOST_ORDERS, ignores_still)
    # Remaining stripes bias the axis, which the standard error does not include.
    polished = Estimate((cell + 0.5) * width - 0.5, NOISE_MARGIN * error * width)
    if not np.isfinite([found.error, polished.error]).all():
        return min(found, polished, key=lambda one: one.error)
    if abs(polished.axis - found.axis) > SIGMAS * np.hypot(found.error, polished.error):
        return found  # Another fault is present, and the estimate from opposite views suffers least from it.
    share = found.error**2 / (found.error**2 + polished.error**2)
    return Estimate(found.axis + share * (polished.axis - found.axis), found.error * np.sqrt(1 - share))
