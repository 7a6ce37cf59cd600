"""Dead cells, NaN and infinity: fill them in from their neighbours in the view."""

import numpy as np
import scipy.ndimage

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.step import Step, Trial, for_each_slice
from learnfbp.scans.resampling import filled, spread_over
from learnfbp.scans.settle.scan import warn_about_filling

_TRIED_VIEWS = 64
_NEIGHBOURS = 11  # Their median is that of working cells, with up to five dead ones side by side.
# From view to view, a stuck cell changes by less than this share of what its neighbours do, and a wild one by more
# than this multiple. Noise behind dense matter needs a step of 4 in the line integral for that.
_STUCK, _WILD = 0.02, 8
_ERRATIC = 1.3  # Noise changes no more over two views than over one. An edge that passes changes twice as much.
_ROUNDING = 1e-5


def _broken_cells(sinogram: np.ndarray) -> np.ndarray:
    """Tell for each cell whether it is stuck or wild."""
    views = spread_over(max(len(sinogram) - 2, 0), _TRIED_VIEWS)
    if len(sinogram) < _TRIED_VIEWS // 4:
        return np.zeros(sinogram.shape[1], bool)
    first, second, third = (filled(sinogram[views + offset]) for offset in range(3))
    activity, slower = (np.median(np.abs(later - first), axis=0) for later in (second, third))
    usual = scipy.ndimage.median_filter(activity, _NEIGHBOURS, mode="mirror")
    is_stuck = np.ptp(first, axis=0) < _STUCK * usual
    is_wild = (activity > _WILD * usual) & (slower < _ERRATIC * activity)
    return (is_stuck | is_wild) & (usual > _ROUNDING * np.abs(first).max())


def _missing(sinogram: np.ndarray) -> np.ndarray:
    return ~np.isfinite(sinogram) | _broken_cells(sinogram)


def decide(trial: Trial) -> Step:
    """Count the missing samples. Any slice may have some."""
    count = sum(int(_missing(sinogram).sum()) for sinogram in trial.sample.values)

    def correct(sinogram: np.ndarray, _: int) -> None:
        if (missing := _missing(sinogram)).any():
            sinogram[:] = filled(sinogram, missing)
            if not count:  # The note does not tell of these.
                warn_about_filling()

    found = f"filled in {count} samples of dead cells, NaN or counts at the dark level" if count else "no dead cells"
    return Step(found + trial.where(), for_each_slice(correct))


def fill_only(trial: Trial) -> Step:
    """A count at the dark level has no logarithm, so it needs a value even if this correction is skipped."""

    def apply(block: Block) -> Block:
        if trial.scan.is_counts and not np.isfinite(block.values).all():
            warn_about_filling()
        return block._replace(values=filled(block.values))

    return Step("", apply)
