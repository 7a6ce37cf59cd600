"""Find the frames in which the stage stood still, and the angles of the others."""

import numpy as np

from learnfbp.scans.alignment.arcs import AngleScorer
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS, noise_variance, robust_size
from learnfbp.scans.resampling import FEWEST_CELLS, FEWEST_VIEWS, FINE_BINS, binned, slices_of_most_variance

_LAG = 2  # The views this far before and after a step give the direction of the projections' change.
_NEAR = 2 * _LAG  # So many steps on each side of a stall must show a steady turn.


def _advances(coarse: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Project each step between views onto the direction of change around it. The projection averages out noise."""
    views = np.arange(steps.shape[1])
    earlier, later = np.maximum(views - _LAG, 0), np.minimum(views + 1 + _LAG, views[-1] + 1)
    earlier[0], later[-1] = 2, views[-1] - 1  # A view of the step itself would add its noise to both.
    ways = coarse[:, later] - coarse[:, earlier]
    sizes = np.sqrt(np.einsum("svc,svc->v", ways, ways))
    return np.einsum("svc,svc->v", steps, ways) / np.maximum(sizes, np.finfo(np.float32).tiny)


def _may_reverse(sample: np.ndarray, coarse: np.ndarray, still: np.ndarray) -> bool:
    """Tell whether the projections may reverse their motion in the steps `still`, which would look like a stall.

    A box does so where the beam runs along its faces. After a true stall, the projections move on as before.
    """
    first, last, final = still[0], still[-1] + 1, coarse.shape[1] - 1
    if first > 0 and last < final:
        if first < _NEAR or last > final - _NEAR:  # Too few views are left on one side to tell.
            return True
        before, after = coarse[:, first] - coarse[:, first - _LAG], coarse[:, last + _LAG] - coarse[:, last]
        return bool(np.vdot(before, after) <= 0)
    # At an end of the scan one side is missing. Unbinned cells still show the small motion near a reversal.
    start = max(first - _NEAR, 0)
    fine = sample[:, start : last + _NEAR + 1].astype(np.float64)
    fine -= fine.mean((0, 2), keepdims=True)
    advances = _advances(fine, np.diff(fine, axis=1))
    return len(still) <= _LAG or bool(advances[still - start].mean() > np.delete(advances, still - start).mean() / 2)


def stalled_views(sample: np.ndarray, angles: np.ndarray | None) -> np.ndarray:
    """Tell for each view of (slices, views, cells) whether it repeats the one before, though it should have turned.

    A stalled view differs from the one before by noise alone, while the views on both sides clearly advance.
    """
    _, views, cells = sample.shape
    is_stalled = np.zeros(views, bool)
    if views < 2 * FEWEST_VIEWS or cells < FEWEST_CELLS:
        return is_stalled
    coarse = binned(sample, FINE_BINS, 2).astype(np.float64)
    coarse -= coarse.mean((0, 2), keepdims=True)
    steps, noise = np.diff(coarse, axis=1), 2 * noise_variance(sample) * coarse.shape[-1] / cells
    advances = _advances(coarse, steps)
    threshold = SIGMAS * max(np.sqrt(noise), robust_size(np.diff(advances)) / np.sqrt(2))
    is_quiet = (np.square(steps).mean((0, 2)) <= NOISE_MARGIN * noise) & (advances <= np.median(advances) / 2)
    if angles is not None:
        is_quiet &= np.abs(np.diff(angles)) > np.median(np.abs(np.diff(angles))) / 2
    quiet = np.flatnonzero(is_quiet)
    for run in np.split(quiet, np.flatnonzero(np.diff(quiet) > 1) + 1) if 0 < len(quiet) < views / 4 else ():
        sides = (advances[: run[0]][::-1][:_NEAR], advances[run[-1] + 1 :][:_NEAR])
        beside = min(side[:_LAG].mean() for side in sides if len(side))
        near = np.concatenate(sides)
        if near.min() < np.median(near) / 2:  # Sharp edges that jump from cell to cell pause again and again.
            continue
        if len(still := run[advances[run] < beside / 2]):
            # A stage stops abruptly. Projections that reverse slow down gradually, and still move at the run's ends.
            at_ends = advances[np.union1d(run[:_LAG], run[-_LAG:])]
            is_abrupt = len(run) - len(still) <= 1 and beside > SIGMAS * abs(np.median(at_ends))
            is_clear = beside > NOISE_MARGIN * threshold / np.sqrt(min(len(still), 2 * _LAG))
            is_stalled[still + 1] = is_abrupt and is_clear and not _may_reverse(sample, coarse, still)
    return is_stalled


def angles_after_stalls(
    sample: np.ndarray, angles: np.ndarray, kept: np.ndarray, stalled: np.ndarray, pitch: float
) -> tuple[np.ndarray, str]:
    """Return the angles of the `kept` views under the likeliest behaviour of a stalled stage, and words for it."""
    lagging, reached = angles[kept - np.searchsorted(stalled, kept)], angles[-1 - len(stalled)]
    stretched = angles[0] + (lagging - angles[0]) * (angles[-1] - angles[0]) / ((reached - angles[0]) or 1)
    guesses = {"then caught up": angles[kept], "never caught up": lagging, "still made its whole turn": stretched}
    scorer = AngleScorer(slices_of_most_variance(sample), pitch)
    words = min(guesses, key=lambda one: min(scorer(sign * guesses[one]).mismatch.level() for sign in (1, -1)))
    return guesses[words], words
