"""Dead cells, NaN and infinity: fill them in from their neighbours in the view.

A sample that no photon reached has no logarithm either. It gets the highest line integral around it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.noise import TRIED_VIEWS, median
from learnfbp.scans.opening.scan import warn_about_filling
from learnfbp.scans.resampling import FEWEST_VIEWS, filled, spread_over

_NEIGHBOURS = 11  # The median of so many cells withstands five dead cells side by side.
# From view to view, a stuck cell changes by less than this share of what its neighbours do, and a wild one by more
# than this multiple. Noise behind dense matter needs a step of 4 in the line integral for that.
_STUCK, _WILD = 0.02, 8
_ERRATIC = 1.3  # Over two views, noise changes no more than over one, while a passing edge changes twice as much.
_ROUNDING = 1e-5
_OPAQUE = np.log(100)  # A gap is a shadow if it borders on samples with under a hundredth of the beam.


def _broken_cells(sinogram: np.ndarray) -> np.ndarray:
    """Tell for each cell whether it is stuck or wild."""
    views = spread_over(max(len(sinogram) - 2, 0), TRIED_VIEWS)
    if len(sinogram) < FEWEST_VIEWS:
        return np.zeros(sinogram.shape[1], bool)
    first, second, third = (filled(sinogram[views + offset]) for offset in range(3))
    activity, slower = (median(np.abs(later - first), axis=0) for later in (second, third))
    usual = scipy.ndimage.median_filter(activity, _NEIGHBOURS, mode="mirror")
    is_stuck = np.ptp(first, axis=0) < _STUCK * usual
    is_wild = (activity > _WILD * usual) & (slower < _ERRATIC * activity)
    return (is_stuck | is_wild) & (usual > _ROUNDING * np.abs(first).max())


def _fill_shadows(sinogram: np.ndarray) -> int:
    """Give the samples behind an opaque part the highest line integral around them, and count them."""
    missing = ~np.isfinite(sinogram)
    is_deep = (sinogram > _OPAQUE) & ~missing
    # A dead cell may pass behind a dense part too, but it is missing in all views, and is narrow.
    always = missing.all(0)
    missing &= ~always | scipy.ndimage.binary_opening(missing.any(0), np.ones(_NEIGHBOURS // 2))
    labels, count = scipy.ndimage.label(missing)
    beside = scipy.ndimage.maximum_filter(labels, 3) * ~missing
    highest = np.zeros(count + 1, sinogram.dtype)
    np.maximum.at(highest, beside[is_deep], sinogram[is_deep])
    is_shadow = missing & (highest[labels] > 0)
    sinogram[is_shadow] = highest[labels[is_shadow]]
    return int(is_shadow.sum())


def _fill(sinogram: np.ndarray, is_counts: bool) -> tuple[int, int]:
    """Fill one slice in. Return the number of samples behind opaque parts, and that of the others."""
    broken = _broken_cells(sinogram)
    missing, starved = ~np.isfinite(sinogram), 0
    if is_counts and missing.any() and ((sinogram > _OPAQUE) & ~missing).any():
        starved = _fill_shadows(sinogram)
        missing = ~np.isfinite(sinogram)
    missing |= broken
    if count := np.count_nonzero(missing):
        sinogram[:] = filled(sinogram, missing, in_place=True)
    return starved, int(count)


@dataclass(frozen=True, eq=False)
class DeadCells(Operation):
    """Fills in missing samples and broken cells, with a warning unless the notes report them (`is_noted`)."""

    is_counts: bool
    is_noted: bool

    def correct(self, sinogram: np.ndarray, number: int) -> None:
        if any(_fill(sinogram, self.is_counts)) and not self.is_noted:
            warn_about_filling()


@dataclass(frozen=True, eq=False)
class MissingSamples(Operation):
    """Fills in only the samples that have no value."""

    is_counts: bool

    def apply(self, block: Block) -> Block:
        if self.is_counts and not np.isfinite(block.values).all():
            warn_about_filling()
        return block._replace(values=filled(block.values))


def decide(trial: Trial) -> Step:
    """Count the missing samples. Any slice may have some."""
    is_counts, views = trial.scan.is_counts, len(trial.sample.views)
    starved, dead = np.transpose([_fill(sinogram, is_counts) for sinogram in trial.sample.values])

    done, warning = [], ""
    if dead.any():
        done.append(f"{dead.sum()} samples of dead cells, NaN or counts at the dark level")
    if starved.any():
        done.append(f"{starved.sum()} samples that no photon reached")
    if starved.max() >= views:
        warning = (
            "A part of the sample is opaque: no photon passes it. Its values come out too low, with streaks around it. "
            "Scan at a higher energy, or with a longer exposure."
        )
    note = f"filled in {', and '.join(done)}" if done else "no dead cells"
    return Step(
        note + trial.where(), DeadCells(is_counts, bool(done)), trial.sample, warning, explains_mismatch=bool(warning)
    )


def fill_only(trial: Trial) -> Step:
    """A count at the dark level has no logarithm, so it needs a value even if this correction is skipped."""
    return Step("", MissingSamples(trial.scan.is_counts))
