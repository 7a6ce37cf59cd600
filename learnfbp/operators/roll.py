"""A detector that is rotated in its plane. Two shears with Keys' cubic map a level detector onto it.

The level detector's cell spacing is multiplied by cos(roll), and its row spacing divided by it. Then neither shear
scales, and the transpose of each is the shear in the other direction.
"""

import math
from typing import Any

import torch
from torch import Tensor

from learnfbp.geometry import ConeGeometry
from learnfbp.operators.footprints import keys
from learnfbp.system.checks import InputError

_ROWS, _CELLS = -3, -1
_TAPS = range(-1, 3)
# A margin may be this many cells, or this multiple of the detector's rows and cells together.
_MARGIN_CELLS, _MARGIN_SIDES = 1024, 2


def _margin(shifts: Tensor, geometry: ConeGeometry) -> int:
    """Return the cells or rows that cover some shifts. Refuse a level detector far larger than the real one."""
    shift, most = float(shifts.abs().max()), max(_MARGIN_CELLS, _MARGIN_SIDES * (geometry.rows + geometry.detectors))
    if shift > most:
        raise InputError(
            f"The roll turns the detector about the point (middle_row, axis), and so would move it by {shift:.0f} "
            f"cells. The limit is {most}. Check that middle_row and axis are in cells, and the roll in radians."
        )
    return math.ceil(shift) + _TAPS[-1]


def sheared(values: Tensor, starts: Tensor, dimension: int, count: int, repeats_ends: bool = False) -> Tensor:
    """Return `count` values along a dimension, at `starts`, `starts` + 1 and so on. Beyond its ends there are zeros."""
    steps = torch.arange(count, device=values.device).reshape(-1, *[1] * (-1 - dimension))
    places, present = steps + starts.floor().long().to(values.device), values.shape[dimension]
    shape = list(values.shape)
    shape[dimension] = count
    total = values.new_zeros(())
    for tap in _TAPS:
        sources, weights = (places + tap).clamp(0, present - 1), keys((starts % 1 - tap).abs()).to(values)
        weights = weights if repeats_ends else weights * (sources == places + tap)
        total = total + values.gather(dimension, sources.expand(shape)) * weights
    return total


class Roll:
    """Maps data (..., rows, views, cells) between a cone's detector and a level one.

    Attributes:
        margins: The rows and the cells that the level detector needs at each end, to cover the rolled one.
    """

    def __init__(self, geometry: ConeGeometry) -> None:
        self._rows, self._cells, roll = geometry.rows, geometry.detectors, geometry.roll
        # How many cells each row lies to the left of the level detector's, and how many rows each cell above.
        lefts = geometry.row_positions() * math.tan(roll) / geometry.detector_spacing
        self._lefts = torch.from_numpy(lefts)[:, None, None]
        more_cells = _margin(self._lefts, geometry)
        cells = torch.arange(-more_cells, self._cells + more_cells, dtype=torch.float64) - geometry.axis
        self._ups = cells * geometry.plane.detector_spacing * math.sin(roll) / geometry.row_spacing
        self.margins = _margin(self._ups, geometry), more_cells

    def rolled(self, level: Tensor) -> Tensor:
        """Sample the level detector, with its margins, at the rolled one's cells."""
        between = sheared(level, self.margins[0] - self._ups, _ROWS, self._rows)
        return sheared(between, self.margins[1] - self._lefts, _CELLS, self._cells)

    def transposed(self, data: Tensor) -> Tensor:
        """Apply the transpose of `rolled`."""
        between = sheared(data, self._lefts - self.margins[1], _CELLS, self._cells + 2 * self.margins[1])
        return sheared(between, self._ups - self.margins[0], _ROWS, self._rows + 2 * self.margins[0])

    def levelled(self, data: Tensor) -> Tensor:
        """Resample measured data to the level detector, without margins. The nearest cells fill its corners."""
        between = sheared(data, self._lefts, _CELLS, self._cells, repeats_ends=True)
        return sheared(between, self._ups[self.margins[1] : -self.margins[1]], _ROWS, self._rows, repeats_ends=True)


def roll_of(geometry: Any) -> Roll | None:
    """Return the map to a level detector, if the geometry has a roll."""
    return Roll(geometry) if geometry.roll else None
