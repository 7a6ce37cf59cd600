"""Sort the rays of any path by the axis of the volume along which each runs most steeply."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.kernels.runtime import kernel
from learnfbp.operators.kernels.warping import Work
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.vectors import PREFERENCES, VectorRays, Warps

_POINTS_AT_ONCE = 2**24  # Cells of the views that go through together.
_MOST_KEPT_POINTS, _KEPT = 2**20, 6  # The groups of small scans are kept, for an operator and its transpose.
Group = tuple[Tensor, Tensor, Work]


@kernel
def _find_gains(directions: np.ndarray, axis: int, gains: np.ndarray, spans: np.ndarray, view: int) -> None:
    """Store each ray's length from plane to plane across an axis, or zero if it takes another axis."""
    matrix, second, third = directions[view], (axis + 1) % 3, (axis + 2) % 3
    steps = matrix[axis, 0], matrix[second, 0], matrix[third, 0]
    for row in range(gains.shape[1]):
        own, (first, stop) = gains[view, row], (gains.shape[2], 0)
        starts = matrix[:, 1] * row + matrix[:, 2]
        for cell in range(len(own)):
            along = starts[axis] + steps[0] * cell
            one = starts[second] + steps[1] * cell
            other = starts[third] + steps[2] * cell
            rival = max(abs(one) * PREFERENCES[second], abs(other) * PREFERENCES[third])
            if abs(along) * PREFERENCES[axis] > rival:
                own[cell] = math.sqrt(along * along + one * one + other * other) / abs(along)
                first, stop = min(first, cell), cell + 1
        spans[view, row, 0], spans[view, row, 1] = first, stop


def work_of(warps: Warps, spans: np.ndarray, rays: VectorRays) -> Work:
    """Return some warps as the kernels take them."""
    first, step, source = (np.ascontiguousarray(one.numpy(force=True)) for one in warps)
    return Work(first, step, source, spans, rays.for_fbp, rays.by_distance and not rays.parallel)


def _groups(axis: int, rays: VectorRays, dtype: np.dtype) -> Iterator[Group]:
    (rows, _, cells), directions = rays.sinogram_shape, np.ascontiguousarray(rays.directions().numpy(force=True))
    corners = directions @ np.array([[0, cells - 1, 0, cells - 1], [0, 0, rows - 1, rows - 1], [1, 1, 1, 1]])
    scaled = corners * np.array(PREFERENCES)[:, None]
    least = np.where(scaled.min(2) * scaled.max(2) > 0, np.abs(scaled).min(2), 0)
    may_take = np.flatnonzero(np.abs(scaled[:, axis]).max(1) >= least.max(1))
    for views in np.array_split(may_take, math.ceil(len(may_take) * rows * cells / _POINTS_AT_ONCE) or 1):
        gains, spans = np.zeros((len(views), rows, cells), dtype), np.empty((len(views), rows, 2), np.int64)
        run_jobs(partial(_find_gains, directions[views], axis, gains, spans), range(len(views)))
        if (spans[..., 1] > 0).any():
            warps = rays._replace(table=rays.table[views]).onto_planes(axis)
            yield torch.from_numpy(views), torch.from_numpy(gains).mul_(rays.voxel), work_of(warps, spans, rays)


@lru_cache(_KEPT)
def _kept_groups(axis: int, rays: VectorRays, dtype: np.dtype) -> list[Group]:
    return list(_groups(axis, rays, dtype))


def along_axis(axis: int, rays: VectorRays, dtype: np.dtype) -> Iterable[Group]:
    """Return groups of views that have rays steepest along `axis`, with their gains (views, rows, cells) and warps.

    They must not be changed.
    """
    is_kept = math.prod(rays.sinogram_shape) <= _MOST_KEPT_POINTS and not rays.table.requires_grad
    return _kept_groups(axis, rays, dtype) if is_kept else _groups(axis, rays, dtype)
