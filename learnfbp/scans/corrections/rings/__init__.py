"""Rings: stripes in the sinogram, from cells that respond unlike their flats.

Two searches propose stripes, sharp ones and weak ones, and the mismatch verifies them. A static feature of the object,
such as a centred tube, appears on both sides of the axis. A stripe appears on one side only.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from learnfbp.scans.alignment.axis import Axis
from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.corrections.rings.flats_warning import about_the_flats
from learnfbp.scans.corrections.rings.removal import GROUPS, LEAST_ARC, StripeRemover
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import RowGeometry
from learnfbp.scans.resampling import FEWEST_CELLS


@dataclass(frozen=True, eq=False)
class Rings(Blending):
    """Removes the sharp stripes of each slice, and then the weak ones. `order` sorts the views by their angles."""

    setup: RowGeometry
    order: np.ndarray | slice
    axis: Axis

    @cached_property
    def _remover(self) -> StripeRemover:
        return StripeRemover(self.setup, self.order)

    def correct(self, sinogram: np.ndarray, number: int) -> int:
        return self._remover.remove_sharp(sinogram, self.axis.at(number))

    def blend_all(self, around: Mapping[int, np.ndarray], numbers: Sequence[int]) -> np.ndarray:
        return self._remover.without_weak(around, numbers, self.axis.at)


def decide(trial: Trial) -> Step:
    """Measure the stripes. Each slice has its own."""
    assert trial.rays is not None
    sample, axis = trial.sample, trial.rays.axis
    _, views, cells = sample.values.shape
    if views < GROUPS or cells < FEWEST_CELLS or np.ptp(trial.rays.angles) < LEAST_ARC:
        return Step("too few views or cells to tell them from the object")
    if not trial.rays.is_sure:
        return Step("left alone, since the axis is not known")
    rings = Rings(1, trial.rays.setup, trial.view_order(), axis)

    # A trial slice has only those neighbours that are trial slices too.
    tried = dict(zip(sample.slices.tolist(), sample.values, strict=True))
    sharp = sum(rings.correct(sinogram, number) for number, sinogram in tried.items())
    corrected = rings.blend_all(tried, list(tried))
    weak = float(np.std((sample.values[:, views // 2] - corrected[:, views // 2]).astype(np.float64)))

    done = []
    if sharp:
        done.append(f"{sharp} sharp stripes" if sharp > 1 else "a sharp stripe")
    if weak:
        done.append(f"weak stripes of {weak:.2g}")
    note = f"removed {' and '.join(done)}" if done else "none"
    return Step(note + trial.where(), rings, sample._replace(values=corrected), warning=about_the_flats(trial, weak))
