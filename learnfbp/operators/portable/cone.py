"""The cone-beam operators in plain torch operations, for other devices than the CPU and for exported programs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.operators.cone import ConeRays
from learnfbp.operators.portable.fan import taps_of
from learnfbp.operators.portable.parallel import terms_a_step
from learnfbp.operators.resident import copy_of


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


def _terms(rays: ConeRays, slices: range, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield some views, and for one tap of each voxel its place in a flat view and its weight: (views, voxels)."""
    heights = torch.arange(slices.start, slices.stop, dtype=like.dtype, device=like.device)[:, None] - rays.top
    rises = copy_of(rays.rises, like)[:, None, None]
    row_taps = 2 if rays.for_fbp else math.ceil(2 * rays.steps()[1])
    for views, cells, across, nearness in taps_of(rays.fan, like, terms_a_step(like) // len(slices)):
        step = nearness[:, None] / rays.row_pitch
        below = heights + rises[views] if len(rises) else heights
        row, width = rays.middle_row + below * step, 1.0 if rays.for_fbp else step
        hats = _Hats((row - width).floor() + 1, row, width)
        for tap in range(row_taps):
            rows, down = hats.tap(tap, rays.rows)
            yield views, (rows * rays.cells + cells[:, None]).flatten(1), (down * across[:, None]).flatten(1)


def _slabs(rays: ConeRays, like: Tensor) -> list[range]:
    """A large volume has too many terms even in one view."""
    step = max(1, terms_a_step(like) // rays.size**2)
    return [range(start, min(start + step, rays.slices)) for start in range(0, rays.slices, step)]


def project(volumes: Tensor, rays: ConeRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    count = volumes.shape[0]
    frames = volumes.new_zeros(count, len(rays.table), rays.rows * rays.cells)
    for slices in _slabs(rays, volumes):
        voxels = volumes[:, slices.start : slices.stop].flatten(1)[:, None]
        for views, places, weights in _terms(rays, slices, volumes):
            frames[:, views].scatter_add_(2, places.expand(count, -1, -1), voxels * weights)
    return frames.unflatten(2, (rays.rows, rays.cells)).transpose(1, 2) * copy_of(rays.gains, volumes)[:, None]


def back_project(sinograms: Tensor, rays: ConeRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    frames, count = (sinograms * copy_of(rays.gains, sinograms)[:, None]).transpose(1, 2).flatten(2), sinograms.shape[0]
    volumes = sinograms.new_zeros(count, *rays.image_shape)
    for slices in _slabs(rays, sinograms):
        voxels = volumes[:, slices.start : slices.stop].flatten(1)
        for views, places, weights in _terms(rays, slices, sinograms):
            voxels += (frames[:, views].gather(2, places.expand(count, -1, -1)) * weights).sum(1)
    return volumes
