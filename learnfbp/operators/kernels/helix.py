"""CPU kernels for the weighted FBP of a helix. As for a cone, the height fills the lanes.

The views are stored column by column, multiplied by the rows' weights and padded with zeros. For each column of
voxels and each direction, the voxels get the sum of the weighted views divided by the sum of the weights.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.helix import LEAST_WEIGHT, HelixRays
from learnfbp.operators.kernels.runtime import aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import (
    WIDTH,
    Lanes,
    fill,
    floor,
    gather,
    lane,
    load,
    maximum,
    minimum,
    permute_two,
    store,
    truncate,
)
from learnfbp.operators.threads import run_jobs

_TILE = 8  # Columns of voxels along each side, which go through all views together.
_ALIGNED = 16
_SPARE = 2 * _ALIGNED  # Values that a load may read beyond the last one that it uses.
_NEAREST = 1e-3  # Voxels from a source.
_NO, _YES = constant(0), constant(1)


class _Setting(NamedTuple):
    """`HelixRays`, as the kernels read them. `cells`, `height` and `weights` count the zeros at both ends."""

    table: np.ndarray
    of_cells: np.ndarray
    weights: np.ndarray
    counting: np.ndarray
    size: int
    slices: int
    depth: int
    views: int
    cells: int
    height: int
    axis: float
    cells_a_voxel: float
    top: float
    middle_row: float
    climb: float


class _Shadow(NamedTuple):
    """A column of voxels falls between `cell` and the next, and its slice k on the row `start + step * k`."""

    cell: int
    share: float
    start: float
    step: float
    slices_a_row: float


@inlined
def _shadow(aside: float, along: float, rise: float, rays: _Setting) -> _Shadow:
    place = min(max(rays.axis + aside * rays.cells_a_voxel, 0.0), rays.cells - 1.0)
    cell = min(int(place), rays.cells - 2)
    share, own, following = place - cell, rays.of_cells[np.uintp(cell)], rays.of_cells[np.uintp(cell + 1)]
    distance = max(own[1] + (following[1] - own[1]) * share + along, _NEAREST)
    slices_a_row = distance * (own[2] + (following[2] - own[2]) * share)
    step, below = 1 / slices_a_row, rise + own[0] + (following[0] - own[0]) * share - rays.top
    return _Shadow(cell, share, rays.middle_row + below * step, step, slices_a_row)


@inlined
def _touched(start: float, shadow: _Shadow, rays: _Setting) -> tuple[int, int]:
    """Return the first slice that may fall on the detector, and the one after the last."""
    first, last = -start * shadow.slices_a_row, (rays.height - 1 - start) * shadow.slices_a_row
    return int(min(max(first + 1, 0.0), rays.slices)), int(min(max(last + 1, 0.0), rays.slices))


@inlined
def _between(low: Lanes, high: Lanes, index: Lanes, fraction: Lanes) -> Lanes:
    below = permute_two(low, high, index)
    return below + (permute_two(low, high, index + 1) - below) * fraction


@inlined
def _gathered(source: np.ndarray, at: int, index: Lanes, fraction: Lanes) -> Lanes:
    below = gather(source, at, index)
    return below + (gather(source, at + 1, index) - below) * fraction


@inlined
def _add_view(
    views: np.ndarray,
    view: int,
    start: float,
    shadow: _Shadow,
    sums: np.ndarray,
    rays: _Setting,
    like: Any,
    is_near: Any,
) -> None:
    """Add a view to the first half of `sums`, and its weights to the second."""
    first, stop = _touched(start, shadow, rays)
    lanes, left = len(like), (view * rays.cells + shadow.cell) * rays.height
    right, share = left + rays.height, fill(shadow.share, like)
    for at in range(first & -lanes, stop if first < stop else 0, lanes):
        places = load(rays.counting, 0, like) * shadow.step + (start + at * shadow.step)
        places = minimum(maximum(places, 0.0), rays.height - 1)
        fraction, index = places - floor(places), truncate(places)
        if len(is_near):
            base = lane(index, 0)
            index, low, high = index - base, load(views, left + base, like), load(views, left + base + lanes, like)
            low = low + (load(views, right + base, like) - low) * share
            high = high + (load(views, right + base + lanes, like) - high) * share
            value = _between(low, high, index, fraction)
            weight = _between(load(rays.weights, base, like), load(rays.weights, base + lanes, like), index, fraction)
        else:
            value = _gathered(views, left, index, fraction)
            value = value + (_gathered(views, right, index, fraction) - value) * share
            weight = _gathered(rays.weights, 0, index, fraction)
        store(sums, at, load(sums, at, like) + value)
        store(sums, rays.depth + at, load(sums, rays.depth + at, like) + weight)


@inlined
def _both_sides(row: int, column: int, direction: int, rays: _Setting) -> tuple[_Shadow, _Shadow]:
    """Return a column's shadow in the even half turns and in the odd ones, before their climb."""
    x, y = column - (rays.size - 1) / 2, (rays.size - 1) / 2 - row
    cos, sin, rise = rays.table[direction, 0], rays.table[direction, 1], rays.table[direction, 2]
    aside, along = x * cos + y * sin, y * cos - x * sin
    return _shadow(aside, along, rise, rays), _shadow(-aside, -along, rise, rays)


@inlined
def _sum_views(views: np.ndarray, direction: int, sides: Any, sums: np.ndarray, rays: _Setting, like: Any) -> None:
    count = len(rays.table)
    for side in range(2):
        shadow = sides[side]
        start, stride = shadow.start + side * rays.climb * shadow.step, 2 * rays.climb * shadow.step
        is_near = (len(like) - 1) * shadow.step + 3 < 2 * len(like)
        for view in range(direction + side * count, rays.views, 2 * count):
            if is_near:
                _add_view(views, view, start, shadow, sums, rays, like, _YES)
            else:
                _add_view(views, view, start, shadow, sums, rays, like, _NO)
            start += stride


@kernel
def _back_project(views: np.ndarray, volume: np.ndarray, rays: _Setting, like: Any, top: int) -> None:
    """Add to one row of tiles."""
    sums, zeros = aligned_zeros(2 * rays.depth, volume.dtype), fill(0.0, like)
    for left in range(0, rays.size, _TILE):
        for direction in range(len(rays.table)):
            for row in range(top, min(top + _TILE, rays.size)):
                for column in range(left, min(left + _TILE, rays.size)):
                    _sum_views(views, direction, _both_sides(row, column, direction, rays), sums, rays, like)
                    voxels = (row * rays.size + column) * rays.depth
                    for at in range(0, rays.depth, len(like)):
                        mean = load(sums, at, like) / maximum(load(sums, rays.depth + at, like), LEAST_WEIGHT)
                        store(volume, voxels + at, load(volume, voxels + at, like) + mean)
                        store(sums, at, zeros)
                        store(sums, rays.depth + at, zeros)


@inlined
def _spread(views: np.ndarray, view: int, start: float, shadow: _Shadow, values: np.ndarray, rays: _Setting) -> None:
    first, stop = _touched(start, shadow, rays)
    for number in range(first, stop):
        place = min(max(start + number * shadow.step, 0.0), rays.height - 1.0)
        row = min(int(place), rays.height - 2)
        at, value = (view * rays.cells + shadow.cell) * rays.height + row, values[number]
        for cell, share in ((at, 1 - shadow.share), (at + rays.height, shadow.share)):
            views[cell] += value * share * (1 - (place - row))
            views[cell + 1] += value * share * (place - row)


@kernel
def _project(views: np.ndarray, volume: np.ndarray, rays: _Setting, like: Any, direction: int) -> None:
    """Add to the views of one direction. Only gradients need this, so it takes one voxel at a time."""
    sums, count = aligned_zeros(2 * rays.depth, volume.dtype), len(rays.table)
    for row in range(rays.size):
        for column in range(rays.size):
            sides, voxels = _both_sides(row, column, direction, rays), (row * rays.size + column) * rays.depth
            sums[:] = 0
            _sum_views(views, direction, sides, sums, rays, like)
            for at in range(0, rays.depth, len(like)):
                weights = maximum(load(sums, rays.depth + at, like), LEAST_WEIGHT)
                store(sums, at, load(volume, voxels + at, like) / weights)
            for turn, view in enumerate(range(direction, rays.views, count)):
                shadow = sides[turn % 2]
                _spread(views, view, shadow.start + turn * rays.climb * shadow.step, shadow, sums, rays)


class _Layout:
    """The views and the volume as the kernels store them, and as tensors that share that memory."""

    def __init__(self, helix: HelixRays, dtype: np.dtype) -> None:
        (rows, views, cells), size = helix.sinogram_shape, helix.size
        depth = math.ceil(helix.slices / _ALIGNED) * _ALIGNED
        of_cells = np.pad(helix.of_cells.numpy().T, ((1, 1), (0, 0)), mode="edge")
        weights = np.pad(helix.weights.numpy(), (1, 1 + _SPARE)).astype(dtype)
        counting = np.arange(_ALIGNED, dtype=dtype)
        arrays = np.ascontiguousarray(helix.table.numpy()), np.ascontiguousarray(of_cells), weights, counting
        counts = size, helix.slices, depth, views, cells + 2, rows + 2
        places = helix.axis + 1, 1 / helix.spacing, helix.top, helix.middle_row + 1, helix.climb
        flat_views = np.zeros(views * (cells + 2) * (rows + 2) + _SPARE, dtype)
        flat_volume = aligned_zeros(size * size * depth, dtype)
        like = constant(WIDTH * 4 // dtype.itemsize, dtype.type)
        self.arguments = flat_views, flat_volume, _Setting._make((*arrays, *counts, *map(float, places))), like
        self.views = torch.from_numpy(flat_views[:-_SPARE]).view(views, cells + 2, -1)[:, 1:-1, 1:-1].permute(2, 0, 1)
        self.volume = torch.from_numpy(flat_volume).view(size, size, depth)[..., : helix.slices].permute(2, 0, 1)


def back_project(sinograms: Tensor, rays: HelixRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    volumes = sinograms.new_empty(len(sinograms), *rays.image_shape)
    for sinogram, volume in zip(sinograms.detach(), volumes, strict=True):
        layout = _Layout(rays, volume.numpy().dtype)
        torch.mul(sinogram, rays.weights.to(sinogram)[:, None, None], out=layout.views)
        run_jobs(partial(_back_project, *layout.arguments), range(0, rays.size, _TILE))
        volume.copy_(layout.volume)
    return volumes


def project(volumes: Tensor, rays: HelixRays) -> Tensor:
    """Apply the transpose to a batch with shape (batch, slices, N, N)."""
    sinograms = volumes.new_empty(len(volumes), *rays.sinogram_shape)
    for volume, sinogram in zip(volumes.detach(), sinograms, strict=True):
        layout = _Layout(rays, sinogram.numpy().dtype)
        layout.volume.copy_(volume)
        run_jobs(partial(_project, *layout.arguments), range(len(rays.table)))
        torch.mul(layout.views, rays.weights.to(volume)[:, None, None], out=sinogram)
    return sinograms
