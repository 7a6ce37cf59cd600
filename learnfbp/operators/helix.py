"""The back-projection of the weighted FBP of Stierstorfer et al. (2004): what both of its back ends share.

Its views have been rebinned, so that seen from above their rays are parallel. Lengths are in voxels. In the view at the
angle t, a column of voxels falls on the cell axis + (x cos t + y sin t) / spacing. That cell's ray has a source of its
own, so its rise and its distance follow from the cell. The slice k then falls on the row

    middle_row + (k - top + rise) * step,    with step = 1 / (distance * row_pitch).

Views that lie half a turn apart have one direction. A voxel gets their mean, weighted by the rows on which it falls.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import ConeGeometry
from learnfbp.operators.pieces import Piece, groups, hull

LEAST_WEIGHT = 1e-9  # The floor of the sum of weights by which a direction's mean is divided.
_FADING = 0.4  # The weights fall as a squared cosine over this share of the detector's half height.
_WIDEST_SINE = 0.99  # Of a ray's angle in the fan. Cells beyond the image's shadow may lie outside the source's circle.


class HelixRays(NamedTuple):
    """The table of rays for a helical back-projection. The tensors are float64, and always on the CPU.

    Attributes:
        table: (directions, 3): the cosine, the sine and the rise of each view of the first half turn.
        of_cells: (3, cells): what each cell adds to the rise, the distance from its source to the axis's plane, and the
            row_pitch along its ray.
        weights: (rows,).
        size: The volume has the shape (`slices`, `size`, `size`).
        views: The number of views in all half turns. The last half turn may be incomplete.
        axis: In cells.
        spacing: Of the cells.
        top: The height of slice 0.
        middle_row: Where the source's plane meets the detector.
        climb: The rise in half a turn.
    """

    table: Tensor
    of_cells: Tensor
    weights: Tensor
    size: int
    slices: int
    views: int
    axis: float
    spacing: float
    top: float
    middle_row: float
    climb: float

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(slices, N, N)."""
        return self.slices, self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(rows, views, cells)."""
        return self.weights.shape[0], self.views, self.of_cells.shape[1]

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return False

    def _half_turns_for(self, slices: range) -> range:
        (rows, _, _), rises = self.sinogram_shape, self.table[:, 2].numpy()
        more, distances, row_pitches = self.of_cells.numpy()
        highest = (distances.max() + self.size) * row_pitches.max() * (abs(self.middle_row) + rows + 1)
        climbs = np.arange(-(-self.views // len(rises))) * self.climb
        lowest_seen, highest_seen = rises.min() + more.min() - highest, rises.max() + more.max() + highest
        return hull((climbs + highest_seen > self.top - slices[-1]) & (climbs + lowest_seen < self.top - slices[0]))

    def pieces(self, slices: range, most_values: float = math.inf) -> list[Piece]:
        """Return the views that some slices touch, in pieces of about `most_values`. Each has whole directions."""
        (rows, _, cells), count, turns = self.sinogram_shape, len(self.table), self._half_turns_for(slices)
        sign, pieces = (-1) ** turns.start, []
        table = self.table * self.table.new_tensor([sign, sign, 1])
        top = self.top - slices.start - turns.start * self.climb
        for some in groups(range(count), len(turns) * rows * cells, most_values):
            runs = [range(turn * count + some.start, min(turn * count + some.stop, self.views)) for turn in turns]
            if views := sum(map(len, runs)):
                rays = self._replace(table=table[some.start : some.stop], slices=len(slices), views=views, top=top)
                pieces.append(Piece(range(rows), [run for run in runs if run], rays))
        return pieces


def fading_rows(rows: int) -> Tensor:
    """Return a weight for each row, which is one in the middle and falls smoothly towards both ends."""
    to_the_end = 1 - (torch.arange(rows, dtype=torch.float64) - (rows - 1) / 2).abs() / (rows / 2)
    return torch.sin(math.pi / 2 * (to_the_end / _FADING).clamp(max=1)) ** 2


def helix_rays(geometry: ConeGeometry, first_angle: float, directions: int, views: int, cells: range) -> HelixRays:
    """Tabulate parallel `views` from `first_angle` on, with so many `directions` in half a turn."""
    voxel, angles = geometry.pixel_size, first_angle + np.arange(directions) * np.pi / directions
    a_radian, middle = geometry.pitch / voxel / math.tau, geometry.middle_angle
    table = np.stack([np.cos(angles), np.sin(angles), (angles - middle) * a_radian], axis=1)
    sines = (np.array(cells) - geometry.axis) * geometry.axis_spacing / geometry.source_axis
    fan = np.arcsin(np.clip(sines, -_WIDEST_SINE, _WIDEST_SINE))
    row_pitch = geometry.row_spacing / math.cos(geometry.roll) / geometry.source_detector
    foreshortening = np.ones(len(fan)) if geometry.curved else np.cos(fan)
    of_cells = np.stack([fan * a_radian, np.cos(fan) * geometry.source_axis / voxel, row_pitch * foreshortening])
    tensors = torch.from_numpy(table), torch.from_numpy(of_cells), fading_rows(geometry.rows)
    along = geometry.axis - cells.start, geometry.axis_spacing / voxel
    heights = float(geometry.slice_positions()[0]) / voxel, geometry.middle_row, math.pi * a_radian
    return HelixRays(*tensors, geometry.image_size, geometry.slices, views, *along, *heights)
