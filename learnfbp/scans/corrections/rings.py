"""Rings: stripes in the sinogram, from cells that respond unlike their flats.

Both searches look only at the mean of each of some groups of views, in the order of their angles. What keeps them
from harming an object is the axis: whatever stands still in the object, such as a centred tube, does so on both sides
of it, and a stripe on one.
"""

from typing import NamedTuple

import numpy as np

from learnfbp.scans.corrections.sharp_stripes import sharp_stripes
from learnfbp.scans.corrections.step import Step, Trial, for_each_slice
from learnfbp.scans.corrections.weak_stripes import weak_stripes
from learnfbp.scans.resampling import binned

_GROUPS = 24
_FEWEST_VIEWS, _FEWEST_CELLS = 24, 32
_LEAST_ARC = np.radians(90)  # Over less, too much of the object stands still.


class _Found(NamedTuple):
    """The number of sharp stripes, and the root mean square of the weak ones."""

    sharp: int
    weak: float


def _remove(sinogram: np.ndarray, order: np.ndarray | slice, axis: float) -> _Found:
    ordered = sinogram[order]
    groups = binned(ordered, _GROUPS, 0).astype(np.float64)
    scale = np.abs(groups).max() or 1.0
    stripes = sharp_stripes(ordered, groups / scale, axis)
    for cells, values in stripes:
        ordered[:, cells] -= values
        groups[:, cells] -= binned(values, _GROUPS, 0)
    weak, drift = ((part * scale).astype(np.float32) for part in weak_stripes(groups / scale, axis))
    if weak.any():
        ordered -= weak
    if drift.any():
        ordered -= np.cos((np.arange(len(ordered), dtype=np.float32) + 0.5) * (np.pi / len(ordered)))[:, None] * drift
    if not isinstance(order, slice):
        sinogram[order] = ordered
    return _Found(len(stripes), float(np.sqrt(np.mean(weak**2))))


def decide(trial: Trial) -> Step:
    """Measure the stripes. Each slice has its own."""
    assert trial.rays is not None
    (angles, axis), (_, views, cells), order = trial.rays, trial.sample.values.shape, trial.view_order()
    if views < _FEWEST_VIEWS or cells < _FEWEST_CELLS or np.ptp(angles) < _LEAST_ARC:
        return Step("too few views or cells to tell them from the object")
    pairs = zip(trial.sample.values, trial.sample.slices, strict=True)
    sharp, weak = np.array([_remove(sinogram.copy(), order, axis.at(number)) for sinogram, number in pairs]).T
    done = [f"{sharp.sum():.0f} sharp stripes"] * int(sharp.any()) + [f"weak stripes of {weak.mean():.2g}"] * int(
        weak.any()
    )
    note = f"removed {' and '.join(done)}" if done else "none"
    return Step(
        note + trial.where(), for_each_slice(lambda sinogram, number: _remove(sinogram, order, axis.at(number)))
    )
