"""The rays of a `VectorGeometry`: what all of their back ends share.

Lengths are in voxels, and coordinates are a volume's indices: (slice, row, column). A source at s maps the detector to
any plane of voxels by a homography, which is a 3 x 3 matrix on (cell, row, 1). So both operators are sums of warps.

Line integrals follow Joseph (1982). A ray takes the planes across the axis along which it runs most steeply, and
interpolates each plane bilinearly where it crosses it. FBP interpolates each view bilinearly at a voxel's shadow.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import VectorGeometry
from learnfbp.operators.pieces import Piece, groups, hull
from learnfbp.system.checks import InputError

# Factors that break ties in choosing a ray's steepest axis, so that no round angle such as 45 degrees is a tie.
PREFERENCES = (1.0, 1.0007, 1.0003)
NEAREST = 1e-6  # The least third coordinate of a homography. What lies behind a source then falls outside the image.
_TO_INDICES = ((0.0, 0.0, 1.0), (0.0, -1.0, 0.0), (-1.0, 0.0, 0.0))  # From x, y and z.


class Warps(NamedTuple):
    """In each view, the homography for plane number k is `(first + k * step) * sign(k - source)`.

    It maps the homogeneous coordinates (column, row, 1) of a grid point to those in the image that is interpolated.

    Attributes:
        first: (views, 3, 3).
        step: (views, 3, 3).
        source: (views,): where the source lies among the planes. It is minus infinity where the sign is always one.
    """

    first: Tensor
    step: Tensor
    source: Tensor


class VectorRays(NamedTuple):
    """The table of rays for a `VectorGeometry`.

    Attributes:
        table: float64 (views, 4, 3): the source or the direction, the place of cell 0 in row 0, and the steps to the
            next cell and row. It is always on the CPU.
        size: The volume has the shape (`slices`, `size`, `size`).
        rows: The detector has the shape (`rows`, `cells`).
        voxel: The side of a voxel, in the geometry's unit.
        parallel: Whether the table has directions.
        for_fbp: Whether the views are interpolated, and not the volume.
        by_distance: Whether FBP weights a view by the square of the voxel's magnification.
    """

    table: Tensor
    size: int
    slices: int
    rows: int
    cells: int
    voxel: float
    parallel: bool
    for_fbp: bool
    by_distance: bool

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(slices, N, N)."""
        return self.slices, self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(rows, views, cells)."""
        return self.rows, self.table.shape[0], self.cells

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return False

    def directions(self) -> Tensor:
        """Return (views, 3, 3), which takes (cell, row, 1) to the direction of that cell's ray."""
        first, corner, cell_step, row_step = self.table.unbind(1)
        columns = (0 * cell_step, 0 * row_step, first) if self.parallel else (cell_step, row_step, corner - first)
        return torch.stack(columns, dim=2)

    def onto_planes(self, axis: int) -> Warps:
        """Return the warps from the detector to the planes across an axis of the volume."""
        first, corner, cell_step, row_step = self.table.unbind(1)
        columns = (cell_step, row_step, corner) if self.parallel else (0 * cell_step, 0 * row_step, first)
        starts, directions = torch.stack(columns, dim=2), self.directions()
        within = [other for other in (2, 1, 0) if other != axis]
        along = directions[:, axis, None]
        if self.parallel:  # The direction is the same for all cells, and the start is not.
            crossing = starts[:, within] * along[..., 2:] - starts[:, axis, None] * directions[:, within, 2:]
            side, source = along[..., 2:].sign(), torch.full_like(first[:, 0], -math.inf)
        else:
            crossing = starts[:, within, 2:] * along - starts[:, axis, None, 2:] * directions[:, within]
            side, source = torch.ones_like(along[..., 2:]), first[:, axis].detach()
        at_zero, step = torch.cat([crossing, along], dim=1), torch.cat([directions[:, within], 0 * along], dim=1)
        return Warps(at_zero * side, step * side, source)

    def onto_views(self) -> Warps:
        """Return the warps from each slice to the detector. Their third coordinate is one over the magnification."""
        first, corner, cell_step, row_step = self.table.unbind(1)
        third, origin = (first, corner) if self.parallel else (corner - first, first)
        duals = [torch.linalg.cross(*pair) for pair in ((row_step, third), (third, cell_step), (cell_step, row_step))]
        inverse = torch.stack(duals, dim=1) / (duals[2] * third).sum(1)[:, None, None]
        if self.parallel:
            inverse = inverse * inverse.new_tensor([[1], [1], [0]])
        constant = inverse.new_tensor([0, 0, float(self.parallel)]) - (inverse * origin[:, None]).sum(2)
        at_zero = torch.stack([inverse[..., 2], inverse[..., 1], constant], dim=2)
        step = torch.stack([0 * constant, 0 * constant, inverse[..., 0]], dim=2)
        return Warps(at_zero, step, torch.full_like(first[:, 0], -math.inf))

    def pieces(self, slices: range, most_values: float = math.inf) -> list[Piece]:
        """Return the rows and the views that some slices touch, in pieces of about `most_values`."""
        warps, ends = self.onto_views(), (-1.0, float(self.size))
        corners = np.array([[column, row, 1] for column in ends for row in ends]).T
        matrices = [(warps.first + number * warps.step).numpy() for number in (slices.start - 1, slices.stop)]
        _, downs, depths = np.concatenate([matrix @ corners for matrix in matrices], axis=2).swapaxes(0, 1)
        shadows, is_ahead = downs / np.maximum(depths, NEAREST), (depths > NEAREST).all(1)
        firsts = np.where(is_ahead, np.maximum(np.floor(shadows.min(1)), 0), 0)
        stops = np.where(is_ahead, np.minimum(np.ceil(shadows.max(1)) + 1, self.rows), self.rows)
        if not (is_touched := firsts < stops).any():
            return []
        rows = range(int(firsts[is_touched].min()), int(stops[is_touched].max()))
        slab = self.part(slices, rows)
        return [
            Piece(rows, [views], slab._replace(table=slab.table[views.start : views.stop]))
            for views in groups(hull(is_touched), len(rows) * self.cells, most_values)
        ]

    def part(self, slices: range, rows: range) -> "VectorRays":
        """Return the rays between some slices and some rows."""
        table = self.table.clone()
        table[:, int(self.parallel) : 2, 0] -= slices.start
        table[:, 1] += rows.start * table[:, 3]
        return self._replace(table=table, slices=len(slices), rows=len(rows))


def ray_table(geometry: VectorGeometry, vectors: Tensor, first_cell: int = 0) -> Tensor:
    """Return the table of `VectorRays` for some vectors (views, 12), differentiably."""
    parts = vectors.to("cpu", torch.float64).unflatten(1, (4, 3))
    first, centre, cell_step, row_step = (parts @ parts.new_tensor(_TO_INDICES) / geometry.pixel_size).unbind(1)
    middle = (parts.new_tensor(geometry.image_shape) - 1) / 2
    first = first / first.norm(dim=1, keepdim=True) if geometry.parallel else first + middle
    corner = (
        centre + middle + (first_cell - (geometry.detectors - 1) / 2) * cell_step - (geometry.rows - 1) / 2 * row_step
    )
    return torch.stack([first, corner, cell_step, row_step], dim=1)


def vector_rays(geometry: VectorGeometry, interpolation: str, fbp_cells: range | None = None) -> VectorRays:
    """Tabulate the rays for line integrals, or for an FBP whose filtered views cover `fbp_cells`."""
    if interpolation not in ("exact", "linear"):
        raise InputError(
            f"`{interpolation}` does not apply to a geometry of vectors, which is always linear. Leave it out."
        )
    cells, is_fbp = fbp_cells or range(geometry.detectors), fbp_cells is not None
    table = ray_table(geometry, torch.from_numpy(geometry.vectors()), cells.start)
    counts = geometry.image_size, geometry.slices, geometry.rows, len(cells)
    return VectorRays(table, *counts, geometry.pixel_size, geometry.parallel, is_fbp, is_fbp)
