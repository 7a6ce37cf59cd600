"""Zingers: single samples far from their neighbours, where a stray photon has hit the sensor.

A thin wire, or a plate seen edge-on, stands out too. But a wire also appears nearby in the neighbouring views, and a
plate leaves the sum over the nearby cells unchanged.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.noise import OUTLIER, TRIED_VIEWS, median, robust_size
from learnfbp.scans.resampling import FEWEST_VIEWS, spread_over

_LEAST_HEIGHT = 0.03  # A share of the sinogram's range, for data with little noise.
_PATCH_VIEWS, _PATCH_CELLS = 2, 4  # On each side, for the local noise.
_WIRE = 0.3  # A wire has at least this share of its height in both neighbouring views.
_ADDED = 0.5  # A zinger adds at least this share of its height to the sum of the cells around it.
_LIKELY_PAIR = 1e-3  # The second search is made if a pair of zingers is about this likely.
_MOST_REACH = 64
_AT_ONCE = 4096  # Candidates that are examined together.


def _reflected(indices: np.ndarray, last: int) -> np.ndarray:
    """Bring indices back between 0 and `last`, as if mirrors stood on those two."""
    return np.maximum(last - np.abs(last - np.abs(indices)), 0)


class _Samples(NamedTuple):
    """Some samples of a sinogram. The views `lag` before and after count as their neighbours."""

    sinogram: np.ndarray
    views: np.ndarray
    cells: np.ndarray
    lag: int

    def row(self, offset: int, reach: int) -> np.ndarray:
        """Return the (samples, 2 * reach + 1) cells around each sample, `offset` lags later. Edges are mirrored."""
        last_view, last_cell = (size - 1 for size in self.sinogram.shape)
        views = _reflected(self.views + offset * self.lag, last_view)
        cells = _reflected(self.cells[:, None] + np.arange(-reach, reach + 1), last_cell)
        return self.sinogram[views[:, None], cells]

    def bend(self, offset: int, reach: int) -> np.ndarray:
        """Return `row` minus the mean of the views one lag before and after it."""
        return self.row(offset, reach) - (self.row(offset - 1, reach) + self.row(offset + 1, reach)) / 2

    def only(self, chosen: np.ndarray | slice) -> "_Samples":
        return _Samples(self.sinogram, self.views[chosen], self.cells[chosen], self.lag)


def _candidates(sinogram: np.ndarray, lag: int) -> _Samples:
    """Return the samples that lie far outside those of the views before and after, for the noise of their cell."""
    views = 1 + spread_over(len(sinogram) - 2, TRIED_VIEWS)
    tried = sinogram[views]
    noise = robust_size(tried - (sinogram[views - 1] + sinogram[views + 1]) / 2, axis=0) / np.sqrt(1.5)
    # Use a lower threshold than the final test, since the noise of a cell varies from view to view.
    least = np.maximum((OUTLIER - 1) * noise, _LEAST_HEIGHT * np.ptp(np.quantile(tried, [0.01, 0.99])))
    least, last, found = least.astype(sinogram.dtype), len(sinogram) - 1, []
    for start in range(0, len(sinogram), TRIED_VIEWS):  # So many views stay in the cache.
        numbers = np.arange(start - lag, min(start + TRIED_VIEWS, len(sinogram)) + lag)
        some = sinogram[_reflected(numbers, last)]
        steps = some[lag:] - some[:-lag]
        is_up, is_down = steps > least, steps < -least
        stands_out = (is_up[:-lag] & is_down[lag:]) | (is_down[:-lag] & is_up[lag:])
        found.append(start * sinogram.shape[1] + np.flatnonzero(stands_out))
    return _Samples(sinogram, *np.divmod(np.concatenate(found), sinogram.shape[1]), lag)


def _are_zingers(samples: _Samples, reach: int) -> np.ndarray:
    """Tell which candidates are zingers. `reach` is the most cells that a feature moves between two views."""
    height = samples.bend(0, 0)
    sign, height = np.sign(height), np.abs(height[:, 0])
    patch = np.concatenate([samples.bend(offset, _PATCH_CELLS) for offset in range(-_PATCH_VIEWS, _PATCH_VIEWS + 1)], 1)
    noise = np.quantile(np.abs(patch), 0.7, axis=1)  # About one standard deviation, and robust to the zinger itself.
    own = samples.row(0, _PATCH_CELLS) * sign
    is_narrow = own[:, _PATCH_CELLS] - median(own, axis=1) > height / 2

    def peak(offset: int) -> np.ndarray:
        row = samples.row(offset, reach + 2) * sign
        return (row[:, 2:-2] - np.maximum(row[:, :-4], row[:, 4:])).max(1)

    is_wire = np.minimum(peak(-1), peak(1)) > _WIRE * height
    is_added = (samples.bend(0, reach + 2) * sign).sum(1) > _ADDED * height
    return (height > OUTLIER * noise) & is_narrow & is_added & ~is_wire


def _find(sinogram: np.ndarray, lag: int) -> _Samples:
    views, cells = sinogram.shape
    reach, samples = min(int(lag * np.pi * cells / views) + 1, _MOST_REACH), _candidates(sinogram, lag)
    parts = [samples.only(slice(start, start + _AT_ONCE)) for start in range(0, len(samples.views), _AT_ONCE)]
    return samples.only(np.concatenate([np.empty(0, bool), *(_are_zingers(part, reach) for part in parts)]))


def _remove(sinogram: np.ndarray, order: np.ndarray | slice) -> int:
    """Replace the zingers, and count them. Two in a row hide each other, so a second search skips a view."""
    numbers, count = np.arange(len(sinogram))[order], 0
    for lag in (1, 2):
        found = _find(sinogram[order], lag)
        before, after, (left, _, right) = found.row(-1, 0)[:, 0], found.row(1, 0)[:, 0], found.row(0, 1).T
        sinogram[numbers[found.views], found.cells] = median([before, after, (before + after) / 2, left, right], 0)
        count += len(found.views)
        if count**2 < _LIKELY_PAIR * sinogram.size:
            break
    return count


@dataclass(frozen=True, eq=False)
class Zingers(Operation):
    """Replaces the zingers of each slice. `order` sorts the views by their angles."""

    order: np.ndarray | slice

    def correct(self, sinogram: np.ndarray, number: int) -> int:
        return _remove(sinogram, self.order)


def decide(trial: Trial) -> Step:
    """Count the zingers. Any slice may have some."""
    if trial.sample.values.shape[1] < FEWEST_VIEWS:
        return Step("too few views to tell them from the object")
    order = trial.view_order()
    count = sum(_remove(sinogram, order) for sinogram in trial.sample.values)
    note = f"replaced {count}" if count else "none"
    return Step(note + trial.where(), Zingers(order), trial.sample)
