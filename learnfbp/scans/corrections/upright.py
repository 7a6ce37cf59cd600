"""Resample a cone's views, once, onto a panel that is upright, square to the axis and still.

As long as the source circles the axis, one homography does that for any flat panel. A drift adds a shift to each view.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from learnfbp.operators import kernel
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.corrections.step import Step
from learnfbp.scans.resampling import cubic_weights

_TAPS = range(-1, 3)
_cubic = kernel(cubic_weights)


@kernel
def _add_row(result: np.ndarray, values: np.ndarray, rows: np.ndarray, row: int, first: int, stop: int) -> None:
    """Add the share of the real `row` to some cells. `rows` has their wanted rows, for each view or for all."""
    for view in range(len(result)):
        total, own, wanted = result[view, first:stop], values[view, first:stop], rows[view % len(rows), first:stop]
        for cell in range(len(total)):
            total[cell] += own[cell] * _cubic(wanted[cell] - row)


@kernel
def _resample_views(result: np.ndarray, values: np.ndarray, cells: np.ndarray, shifts: np.ndarray) -> None:
    """Interpolate each view at `cells` plus its shift. There is one shift for each view, or one for all."""
    last = len(cells) - 1
    for view in range(len(result)):
        shift = shifts[view % len(shifts)]
        for cell in range(len(cells)):
            place, total = min(max(cells[cell] + shift, 0.0), last), 0.0
            for tap in range(int(place) - 1, int(place) + 3):
                total += values[view, min(max(tap, 0), last)] * _cubic(place - tap)
            result[view, cell] = total


@dataclass(frozen=True, eq=False)
class Upright(Blending):
    """Interpolates with Keys' cubic, first along the columns and then along the new row. The edges are repeated.

    Attributes:
        homography: Takes (cell, row, 1) of the upright panel to the real one.
        drift: The cells and rows that are added after the homography, as (views, 2), or (1, 2) zeros.
    """

    homography: np.ndarray
    drift: np.ndarray

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.homography)

    def _along_the_line(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        """Return the values where the new row crosses each column of the real panel."""
        result, line = np.zeros_like(around[number]), self._inverse[1] - number * self._inverse[2]
        first, last = max(min(around), number - self.reach), min(max(around), number + self.reach)
        cells = np.arange(result.shape[1]) - self.drift[:, :1]
        rows = np.clip(self.drift[:, 1:] - (line[0] * cells + line[2]) / line[1], first, last).astype(np.float32)
        lowest, highest = rows.min(0), rows.max(0)
        for row in range(math.floor(lowest.min()) + _TAPS[0], math.floor(highest.max()) + _TAPS.stop):
            if len(used := np.flatnonzero((lowest < row + 2) & (highest > row - 2))):
                _add_row(result, around[min(max(row, first), last)], rows, row, used[0], used[-1] + 1)
        return result

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        crossings = self._along_the_line(around, number)
        result, cells = np.empty_like(crossings), np.arange(crossings.shape[1])
        cell, _, depth = self.homography[:, :1] * cells + self.homography[:, 1:] @ [[number], [1]]
        _resample_views(result, crossings, cell / depth, np.ascontiguousarray(self.drift[:, 0]))
        return result


def _in_words(panel: Panel, drift: np.ndarray) -> str:
    turns = {"roll": panel.roll, "yaw": panel.yaw}
    done = [f"a {name} of {math.degrees(angle):.2f} degrees" for name, angle in turns.items() if angle]
    done += ["the lean"] if panel.lean else []
    if drift.any():
        done.append("a drift of {:.1f} cells and {:.1f} rows".format(*np.ptp(drift, axis=0)))
    return f"the frames are levelled, to undo {' and '.join(done)}"


def step_for(panel: Panel, angles: np.ndarray, shape: tuple[int, ...]) -> Step:
    """Return the resampling of a scan with some `shape`, if it needs one."""
    (rows, _, cells), drift = shape, panel.drift(angles)
    if not (panel.roll or panel.yaw or panel.lean or drift.any()):
        return Step("")
    homography = np.linalg.solve(panel.rays(), panel.upright(rows, cells)[0].rays())
    places = np.stack(np.broadcast_arrays(np.array([[0], [cells - 1]]), np.arange(rows), 1))
    _, row, depth = np.tensordot(homography, places, 1)
    reach = math.ceil(np.abs(row / depth - places[1]).max() + np.abs(drift).max()) + _TAPS.stop
    shifts = dict(zip(("drift sideways, in cells", "drift along the axis, in rows"), drift.T, strict=True))
    operation = Upright(reach, homography, drift if drift.any() else drift[:1])
    return Step(_in_words(panel, drift), operation, shifts=shifts if drift.any() else {})
