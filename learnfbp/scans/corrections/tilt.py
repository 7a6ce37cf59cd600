"""A tilted axis: move each slice sideways onto one axis, and level it.

On a detector that is rolled in its plane, each slice also crosses several rows. Two shears undo both faults.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from learnfbp.scans.alignment.axis import Axis
from learnfbp.scans.corrections.operation import Blending, Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import mismatch_of
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.resampling import shifted


@dataclass(frozen=True, eq=False)
class Centring(Operation):
    """Moves each slice sideways, onto the axis of the middle one."""

    axis: Axis
    holds_for_series = True

    def correct(self, sinogram: np.ndarray, number: int) -> None:
        sinogram[:] = shifted(sinogram, self.axis.cell - self.axis.at(number))


@dataclass(frozen=True, eq=False)
class Levelling(Blending):
    """Interpolates each slice from the rows that it crosses, and centres it. The outermost rows are repeated."""

    axis: Axis
    holds_for_series = True

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        result, axis = np.zeros_like(around[number]), self.axis
        rows = np.clip(number - axis.slope * (np.arange(result.shape[-1]) - axis.at(number)), min(around), max(around))
        for row in range(math.floor(rows.min()), math.ceil(rows.max()) + 1):
            weights = np.maximum(1 - np.abs(rows - row), 0).astype(np.float32)
            if len(used := np.flatnonzero(weights)):
                span = slice(used[0], used[-1] + 1)
                result[:, span] += around[row][:, span] * weights[span]
        return shifted(result, axis.cell - axis.at(number))


def _proposal(trial: Trial, axis: Axis) -> Step:
    slices, _, cells = trial.scan.shape
    degrees, moved = math.degrees(math.atan(axis.slope)), abs(axis.slope) * (slices - 1)
    note = f"the axis moves by {moved:.1f} cells over the height ({degrees:.2f} degrees), so the slices are shifted"
    reach = math.ceil(abs(axis.slope) * (max(axis.cell, cells - axis.cell) + moved / 2))
    if axis.is_turned:
        levelling = Levelling(reach, axis)
        return Step(f"{note} and levelled", levelling, levelling.on_sample(trial.sample, trial.read, trial.scan))
    return Step(note, Centring(axis), Centring(axis).apply(trial.sample._replace(values=trial.sample.values.copy())))


def decide(trial: Trial) -> Step:
    """Take the slope that was measured with the axis, unless the mismatch rises by it."""
    assert trial.rays is not None
    if trial.scan.cone:  # A cone's calibration has corrected the tilt.
        return Step("")
    if not trial.rays.axis.slope:
        return Step("none" if trial.scan.shape[0] > 2 else "")
    step = _proposal(trial, trial.rays.axis)
    assert step.sample is not None
    before, after = (mismatch_of(sample.values, trial.rays.setup) for sample in (trial.sample, step.sample))
    return Step("none that the views confirm") if before.lead(after) > SIGMAS else step
