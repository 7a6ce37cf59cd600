"""Rings: stripes in the sinogram, from cells that respond unlike their flats.

Two searches propose stripes, sharp ones and weak ones, and the mismatch verifies them. Whatever stands still in the
object, such as a centred tube, does so on both sides of the axis, and a stripe on one.
"""

from collections.abc import Mapping

import numpy as np

from learnfbp.scans.corrections.rings.removal import GROUPS, Remover
from learnfbp.scans.corrections.step import Step, Trial, for_each_slice
from learnfbp.scans.resampling import FEWEST_CELLS

_LEAST_ARC = np.radians(90)  # Over less, too much of the object stands still.


def decide(trial: Trial) -> Step:
    """Measure the stripes. Each slice has its own."""
    assert trial.rays is not None
    sample, axis = trial.sample, trial.rays.axis
    _, views, cells = sample.values.shape
    if views < GROUPS or cells < FEWEST_CELLS or np.ptp(trial.rays.angles) < _LEAST_ARC:
        return Step("too few views or cells to tell them from the object")
    remover = Remover(trial.rays.setup, trial.view_order())

    def remove_sharp(sinogram: np.ndarray, number: int) -> int:
        return remover.remove_sharp(sinogram, axis.at(number))

    def remove_weak(around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        neighbours = [around[other] for other in (number - 1, number + 1) if other in around]
        return remover.without_weak(around[number], neighbours, axis.at(number))

    # A trial slice has only those neighbours that are trial slices too.
    tried = dict(zip(sample.slices.tolist(), sample.values, strict=True))
    sharp = sum(remove_sharp(sinogram, number) for number, sinogram in tried.items())
    corrected = np.stack([remove_weak(tried, number) for number in tried])
    weak = float(np.std((sample.values[:, views // 2] - corrected[:, views // 2]).astype(np.float64)))

    done = []
    if sharp:
        done.append(f"{sharp} sharp stripes" if sharp > 1 else "a sharp stripe")
    if weak:
        done.append(f"weak stripes of {weak:.2g}")
    note = f"removed {' and '.join(done)}" if done else "none"
    return Step(note + trial.where(), for_each_slice(remove_sharp), remove_weak, 1, sample._replace(values=corrected))
