"""The cone-beam operators in plain torch operations, for other devices than the CPU and for exported programs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.operators.cone import ConeRays
from learnfbp.operators.portable.fan import taps_of
from learnfbp.operators.portable.parallel import CHUNK


class _Hats(NamedTuple):
    """For each (view, column, slice): the first row that the voxel may touch, its own row, and its hat's width."""

    first: Tensor
    row: Tensor
    width: Tensor | float

    def tap(self, tap: int, rows: int) -> tuple[Tensor, Tensor]:
        """Return the rows of one tap, and their weights."""
        row = self.first + tap
        weights = (1 - (self.row - row).abs() / self.width).clamp(min=0) * ((row >= 0) & (row < rows))
        return row.clamp(0, rows - 1).long(), weights


def _terms(rays: ConeRays, like: Tensor, chunk: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield some views, and for one tap of each voxel its place in a flat view and its weight: (views, voxels)."""
    heights = (torch.arange(rays.slices, dtype=torch.float64) - rays.top).to(like)[:, None]
    row_taps = 2 if rays.for_fbp else math.ceil(2 * rays.steps()[1])
    for views, cells, across, nearness in taps_of(rays.fan, like, chunk // rays.slices):
        step = nearness[:, None] / rays.row_pitch
        row, width = rays.middle_row + heights * step, 1.0 if rays.for_fbp else step
        hats = _Hats((row - width).floor() + 1, row, width)
        for tap in range(row_taps):
            rows, down = hats.tap(tap, rays.rows)
            yield views, (rows * rays.cells + cells[:, None]).flatten(1), (down * across[:, None]).flatten(1)


def project(volumes: Tensor, rays: ConeRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    voxels, count = volumes.flatten(1)[:, None], len(volumes)
    frames = volumes.new_zeros(count, len(rays.table), rays.rows * rays.cells)
    for views, places, weights in _terms(rays, volumes, CHUNK // count):
        frames[:, views].scatter_add_(2, places.expand(count, -1, -1), voxels * weights)
    return frames.unflatten(2, (rays.rows, rays.cells)).transpose(1, 2) * rays.gains.to(volumes)[:, None]


def back_project(sinograms: Tensor, rays: ConeRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    frames, count = (sinograms * rays.gains.to(sinograms)[:, None]).transpose(1, 2).flatten(2), len(sinograms)
    voxels = sinograms.new_zeros(count, math.prod(rays.image_shape))
    for views, places, weights in _terms(rays, sinograms, CHUNK // count):
        voxels += (frames[:, views].gather(2, places.expand(count, -1, -1)) * weights).sum(1)
    return voxels.unflatten(1, rays.image_shape)
