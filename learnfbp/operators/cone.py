"""The weight between a voxel and a cell of a cone beam, on a level detector: what all of its back ends share.

It is the fan's weight, between the voxel's column and the cell's, times a hat along the height. Lengths are in voxels.
In one view, the slice k of a column falls on the row

    middle_row + (k - top + rise) * step,    with step = 1 / (ahead * row_pitch).

`rise` is the source's height in this view, and `ahead` is as in `fan`, or the full distance on a curved detector.

For line integrals the hat is one slice wide to each side, so the volume is interpolated at the ray's height. For FDK it
is one row wide, so the detector is interpolated at the voxel's shadow.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import ConeGeometry
from learnfbp.operators.fan import FanRays, fan_rays
from learnfbp.operators.pieces import Piece, groups, hull
from learnfbp.system.checks import InputError

_MOST_STEP = 64  # Rows for a slice, or slices for a row.


class ConeRays(NamedTuple):
    """The table of rays for a cone and an interpolation. Lengths are in voxels.

    Attributes:
        table: As in `FanRays`, and so are `size`, `axis`, `source`, `pitch`, `curved`, `shape`, `for_fbp` and `taps`.
        gains: float64 (rows, cells), or (1, 1) for all: a factor on each cell. It is always on the CPU.
        rises: float64 (views,): how far the source's plane has risen. It is empty on a circle.
        slices: Of the volume.
        rows: Of the detector.
        cells: In a row.
        top: The height of slice 0 above the source's plane.
        middle_row: Where that plane meets the detector.
        row_pitch: The spacing of the rows over their distance from the source.
    """

    table: Tensor
    gains: Tensor
    rises: Tensor
    size: int
    slices: int
    rows: int
    cells: int
    axis: float
    top: float
    middle_row: float
    source: float
    pitch: float
    row_pitch: float
    curved: bool
    shape: int
    for_fbp: bool
    taps: int

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(slices, N, N)."""
        return self.slices, self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(rows, views, cells)."""
        return self.rows, self.table.shape[0], self.cells

    @property
    def fan(self) -> FanRays:
        """The weights between the columns, without any gain."""
        ones = torch.ones(self.cells, dtype=torch.float64)
        beam = self.size, self.axis, self.source, self.pitch
        return FanRays(self.table, ones, *beam, self.curved, self.shape, self.for_fbp, self.taps)

    def steps(self) -> tuple[float, float]:
        """Return the least and the most rows from one slice to the next: far from the source, and near it."""
        corner = self.size / math.sqrt(2)
        return 1 / ((self.source + corner) * self.row_pitch), 1 / ((self.source - corner) * self.row_pitch)

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return not (self.curved or len(self.rises))

    def tops(self) -> Tensor:
        """Return the height of slice 0 above the source's plane, in each view."""
        return self.top - (self.rises if len(self.rises) else self.table.new_zeros(len(self.table)))

    def pieces(self, slices: range, most_values: float = math.inf) -> list[Piece]:
        """Return the rows and the views that some slices touch, in pieces of about `most_values`."""
        below = np.array([[slices[0]], [slices[-1]]]) - self.tops().numpy()
        ends = self.middle_row + np.multiply.outer(self.steps(), below).reshape(4, -1)
        reach = 1 if self.for_fbp else self.steps()[1]
        firsts = np.maximum(np.floor(ends.min(0) - reach) + 1, 0)
        stops = np.minimum(np.ceil(ends.max(0) + reach), self.rows)
        if not (is_touched := firsts < stops).any():
            return []
        rows = range(int(firsts[is_touched].min()), int(stops[is_touched].max()))
        slab = self._replace(
            gains=self.gains if len(self.gains) == 1 else self.gains[rows.start : rows.stop],
            slices=len(slices),
            rows=len(rows),
            top=self.top - slices.start,
            middle_row=self.middle_row - rows.start,
        )
        return [
            Piece(
                rows,
                [views],
                slab._replace(table=self.table[views.start : views.stop], rises=self.rises[views.start : views.stop]),
            )
            for views in groups(hull(is_touched), len(rows) * self.cells, most_values)
        ]


def cone_rays(
    geometry: ConeGeometry, interpolation: str, fbp_cells: range | None = None, margins: tuple[int, int] = (0, 0)
) -> ConeRays:
    """Tabulate the rays for line integrals, or for an FDK whose filtered views cover `fbp_cells`.

    The detector is the level one of `Roll`, with `margins` more rows and cells at each end.
    """
    plane, (more_rows, more_cells) = geometry.plane, margins
    fan = fan_rays(plane, interpolation, fbp_cells)
    rows, cells = geometry.rows + 2 * more_rows, len(fan.gains) + 2 * more_cells
    axis, middle_row = fan.axis + more_cells, geometry.middle_row + more_rows
    row_pitch = geometry.row_spacing / math.cos(geometry.roll) / geometry.source_detector
    gains = fan.gains[None, :1]
    if fbp_cells is None:  # The rays' directions are longer than one.
        leans = (np.arange(cells) - axis) * (0.0 if geometry.curved else fan.pitch)
        squares = leans**2 + ((np.arange(rows)[:, None] - middle_row) * row_pitch) ** 2
        gains = torch.from_numpy(geometry.pixel_size * np.sqrt(1 + squares))
    top = float(geometry.slice_positions()[0]) / geometry.pixel_size
    counts, places = (fan.size, geometry.slices, rows, cells), (axis, top, middle_row)
    rises = torch.from_numpy(geometry.rises() / geometry.pixel_size if geometry.pitch else np.empty(0))
    beam = fan.source, fan.pitch, row_pitch
    rays = ConeRays(fan.table, gains, rises, *counts, *places, *beam, fan.curved, fan.shape, fan.for_fbp, fan.taps)
    least, most = rays.steps()
    if max(most, 1 / least) > _MOST_STEP:
        raise InputError(
            f"A voxel would cover from {least:.3g} to {most:.3g} rows, and the limits are 1/{_MOST_STEP} and "
            f"{_MOST_STEP}. Give all lengths in one unit, or bring pixel_size nearer to the rows' spacing at the axis."
        )
    return rays
