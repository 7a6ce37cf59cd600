"""Flats and darks: drop the frames with the wrong shutter state, and follow the beam between sets of flats."""

from dataclasses import dataclass

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.noise import OUTLIER, robust_size
from learnfbp.scans.resampling import BINS, binned, filled
from learnfbp.system.checks import InputError

# Shares of the beam. A dark is lit if it lies this far above the darkest, or above the median of the rest.
_LIT, _FAINTLY_LIT = 0.1, 0.005
_DIM = 0.5  # A flat is shut below this share of the brightest,
_UNLIKE_ITS_SET = 0.1  # or if it differs by this share from the median of those that were taken with it.
_NO_BEAM = 0.02  # Flats below this share of the projections saw no beam.
_TWO_SETS = 4  # Unmarked flats are two sets if their halves differ by this multiple of their scatter.


def _levels(frames: np.ndarray) -> np.ndarray:
    return filled(frames).mean(axis=(0, 2), dtype=np.float64)


def _true_darks(darks: np.ndarray, beam: float, views: np.ndarray) -> np.ndarray:
    """Return the indices of the darks that were taken with a closed shutter."""
    levels = _levels(darks)
    if levels.min() > views.mean():  # No count can lie below its dark, so the shutter never closed.
        return np.empty(0, int)
    span = beam - levels.min()
    unlit = levels <= levels.min() + _LIT * span
    usual = np.median(levels[unlit])
    tolerance = _FAINTLY_LIT * span + 5 * robust_size(levels[unlit] - usual)
    return np.flatnonzero(unlit & (np.abs(levels - usual) <= tolerance))


def _times(flats: np.ndarray, known: np.ndarray | None, views: int) -> np.ndarray:
    """Return the number of views before each flat. If unknown, two differing halves count as before and after."""
    count = flats.shape[1]
    if known is not None and len(known) == count and known.any():
        return known
    frames, half = binned(filled(flats), BINS, 2).swapaxes(0, 1), count // 2
    if half < 2 or count % 2:
        return np.zeros(count, int)
    early, late = (np.median(some, axis=0) for some in (frames[:half], frames[half:]))
    scatter = robust_size(np.concatenate([np.diff(some, axis=0) for some in (frames[:half], frames[half:])]))
    differ = np.abs(early - late).mean() > _TWO_SETS * scatter / np.sqrt(2)
    return np.where(np.arange(count) >= half, views if differ else 0, 0)


def _true_sets(levels: np.ndarray, times: np.ndarray) -> dict[int, np.ndarray]:
    """Return the flats with an open shutter for each time. `levels` are without the dark."""
    sets, is_open = {}, levels > _DIM * np.quantile(levels[levels > _LIT * levels.max()], 0.5, method="higher")
    for time in np.unique(times[is_open]):
        frames = np.flatnonzero(is_open & (times == time))
        usual = np.quantile(levels[frames], 0.5, method="higher")
        sets[int(time)] = frames[np.abs(levels[frames] - usual) <= _UNLIKE_ITS_SET * usual]
    return sets


def _mean_without_zingers(frames: np.ndarray) -> np.ndarray:
    """Average (slices, frames, cells) over the frames."""
    if frames.shape[1] < 3:
        return frames.mean(1)
    median = np.median(frames, axis=1, keepdims=True)
    scatter = robust_size(np.nan_to_num(np.diff(frames, axis=1)), axis=(1, 2))[:, None, None] / np.sqrt(2)
    return np.where(np.abs(frames - median) > OUTLIER * scatter, median, frames).mean(1)


@dataclass(frozen=True, eq=False)
class ChosenFields(Operation):
    """Averages the frames `darks`, and each of the `sets` of flats. `shares` (views, sets) weights the sets."""

    darks: np.ndarray
    sets: list[np.ndarray]
    shares: np.ndarray

    def apply(self, block: Block) -> Block:
        if block.darks is not None:
            darks = _mean_without_zingers(block.darks[:, self.darks])[:, None] if len(self.darks) else None
            block = block._replace(darks=darks)
        if block.flats is not None:
            means = np.stack([_mean_without_zingers(block.flats[:, frames]) for frames in self.sets], axis=1)
            block = block._replace(flats=means, flat_shares=self.shares if len(self.sets) > 1 else None)
        return block


def decide(trial: Trial) -> Step:
    """Choose the frames, from their mean levels."""
    sample, views = trial.sample, trial.scan.shape[1]
    if sample.flats is None and sample.darks is None:
        return Step("")
    counts, done = filled(sample.values[:, :: max(1, views // BINS)]), []
    bright = float(np.quantile(counts, 0.9))
    darks, dark = np.empty(0, int), 0.0
    if sample.darks is not None:
        beam = bright if sample.flats is None else max(bright, _levels(sample.flats).max())
        darks = _true_darks(sample.darks, beam, counts)
        dark = _levels(sample.darks)[darks].mean() if len(darks) else 0.0
        if lit := sample.darks.shape[1] - len(darks):
            done.append(f"dropped {lit} darks that are not dark")

    sets: dict[int, np.ndarray] = {}
    if sample.flats is not None:
        levels = _levels(sample.flats) - dark
        if not levels.max() > max(_NO_BEAM * (bright - dark), 0):
            raise InputError(
                "The flats are as dark as darks. Check that they are not swapped, or pass others with --flats."
            )
        sets = _true_sets(levels, _times(sample.flats, trial.scan.flat_times, views))
        if shut := len(levels) - sum(map(len, sets.values())):
            done.append(f"dropped {shut} flats without the full beam")
        if len(sets) > 1:
            done.append(f"interpolated between {len(sets)} sets of flats")
    shares = np.array([np.interp(np.arange(views) + 0.5, list(sets), row) for row in np.eye(len(sets))], np.float32).T

    return Step(", and ".join(done) or "all frames are good", ChosenFields(darks, list(sets.values()), shares))
