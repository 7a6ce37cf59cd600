"""Shifts that a scanner has recorded for its frames. Makers differ in their signs, so the mismatch judges them."""

import math
from collections.abc import Mapping

import numpy as np

from learnfbp.scans.block import joined
from learnfbp.scans.corrections.motion.along_axis import blended
from learnfbp.scans.corrections.neighbours import WithNeighbours
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import EDGE_ORDERS, Mismatch, coarsened, mismatch_of, polished_axis
from learnfbp.scans.noise import CLEARLY
from learnfbp.scans.resampling import MOST_NEIGHBOURS_BYTES, shifted_views


def _moved_by(trial: Trial, shifts: np.ndarray, reach: int, words: str) -> Step:
    def blend(around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        return shifted_views(blended(around, number, -shifts[:, 1])[None], shifts[:, 0])[0]

    read = WithNeighbours(trial.read, blend, reach, trial.scan.shape[0])
    sample = joined([read(number, number + 1) for number in trial.sample.slices])
    note = f"moved the frames by up to {np.abs(shifts).max():.2g} cells, {words}"
    shown = {"recorded sideways, in cells": -shifts[:, 0], "recorded along the axis, in rows": -shifts[:, 1]}
    return Step(note, blend=blend, reach=reach, sample=sample, shifts=shown)


def decide(trial: Trial) -> Step:
    """Move the frames as the file says, unless the other way or not at all is clearly better."""
    assert trial.rays is not None
    if not trial.scan.cone or trial.scan.cone.shifts is None:
        return Step("")
    shifts, setup = trial.scan.cone.shifts[trial.sample.views], trial.rays.setup
    shifts = shifts - shifts.mean(0)  # That only moves the axis and the volume.
    reach = math.ceil(np.abs(shifts[:, 1]).max()) + 2
    if min(2 * reach + 1, trial.scan.shape[0]) * trial.sample.values[0].nbytes > MOST_NEIGHBOURS_BYTES:
        return Step("", warning="The shifts that the file records would take over 1 GiB to undo. Bin the scan.")

    def judged(step: Step) -> Mismatch:
        coarse, rays, _ = coarsened((step.sample or trial.sample).values, setup)
        return mismatch_of(coarse, rays._replace(axis=polished_axis(coarse, rays, 4 * EDGE_ORDERS).share))

    steps = [
        _moved_by(trial, shifts, reach, "as the file records"),
        _moved_by(trial, -shifts, reach, "against what the file records, since the views ask for that"),
        Step("the shifts that the file records are left out, since the views speak against them"),
    ]
    found = [judged(step) for step in steps]
    best = int(np.argmin([one.level() for one in found]))
    return steps[best if found[best].lead(found[0]) > CLEARLY else 0]
