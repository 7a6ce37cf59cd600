"""Apply the shifts that a scanner has recorded for its frames. Makers differ in sign, so the mismatch chooses it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from learnfbp.scans.corrections.motion.along_axis import blended
from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import EDGE_ORDERS, Mismatch, coarsened, fit_axis, mismatch_of
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.resampling import shifted_views

DIRECTIONS = ("recorded sideways, in cells", "recorded along the axis, in rows")


@dataclass(frozen=True, eq=False)
class RecordedShifts(Blending):
    """Moves each view by `shifts`, which are (views, 2) in cells and rows."""

    shifts: np.ndarray

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        return shifted_views(blended(around, number, -self.shifts[:, 1])[None], self.shifts[:, 0])[0]


def _moved_by(trial: Trial, shifts: np.ndarray, reach: int, words: str) -> Step:
    operation = RecordedShifts(reach, shifts)
    sample = operation.on_sample(trial.sample, trial.read, trial.scan)
    note = f"moved the frames by up to {np.abs(shifts).max():.2g} cells, {words}"
    shown = dict(zip(DIRECTIONS, -shifts.T, strict=True))
    return Step(note, operation, sample, shifts=shown)


def decide(trial: Trial) -> Step:
    """Move the frames as the file says, unless the other way or not at all is clearly better."""
    assert trial.rays is not None
    if trial.scan.shifts is None:
        return Step("")
    shifts, setup = trial.scan.shifts[trial.sample.views], trial.rays.setup
    shifts = shifts - shifts.mean(0)  # A constant shift only moves the axis and the volume.
    reach = math.ceil(np.abs(shifts[:, 1]).max()) + 2

    def judged(step: Step) -> Mismatch:
        coarse, rays, _ = coarsened((step.sample or trial.sample).values, setup)
        return mismatch_of(coarse, rays._replace(axis=fit_axis(coarse, rays, 4 * EDGE_ORDERS).value))

    steps = [
        _moved_by(trial, shifts, reach, "as the file records"),
        _moved_by(trial, -shifts, reach, "against what the file records, since the views ask for that"),
        Step("the shifts that the file records are left out, since the views speak against them"),
    ]
    found = [judged(step) for step in steps]
    best = int(np.argmin([one.level() for one in found]))
    return steps[best if found[best].lead(found[0]) > SIGMAS else 0]
