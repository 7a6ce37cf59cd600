"""Line integrals along any path for a batch of small volumes, with one volume in each lane.

The volumes then share the work of finding where each ray crosses a plane. That is most of the work for a single one.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.kernels.ray_axes import along_axis
from learnfbp.operators.kernels.runtime import aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import WIDTH, load
from learnfbp.operators.kernels.warping import ALIGNED, Work, add_at, locate, matrix_of, new_canvas
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.vectors import VectorRays

_LEAST_BATCH = 5  # Fewer volumes are faster one by one.
_MOST_VALUES = 2**26  # Of a volume and its views, in all lanes.
_VIEWS_A_JOB = 4  # Their sums stay in the cache while the planes pass through it.
# Each plane has zeros about it, so that its pixels are numbered as the squares of a canvas are.
_BEFORE, _MORE_ROWS, _MORE_COLUMNS = 2, 5, 3
_LANES = constant(WIDTH, np.float32)


def suits(batch: Tensor, rays: VectorRays) -> bool:
    """Return whether these kernels should take a batch of volumes or of scans."""
    values = WIDTH * (math.prod(rays.image_shape) + math.prod(rays.sinogram_shape))
    return len(batch) >= _LEAST_BATCH and batch.dtype == torch.float32 and not rays.for_fbp and values <= _MOST_VALUES


@inlined
def _exchange(
    plane: np.ndarray, sums: np.ndarray, canvas: Any, matrix: Any, spans: Any, like: Any, forward: bool
) -> None:
    """Add the interpolated plane to the sums of one view, or do the transpose."""
    lanes, pixels, line = len(like), plane.reshape(-1), plane.shape[1] * len(like)
    own, starts, rights, downs = sums.reshape(-1), canvas.starts, canvas.rights, canvas.downs
    for row in range(len(sums)):
        first, stop = locate(canvas, matrix, row, spans[row, 0], spans[row, 1], like)
        for cell in range(first, stop):
            index, ray = np.uintp(cell), (row * sums.shape[1] + cell) * lanes
            at, right, down = starts[index] * (lanes // 4), rights[index], downs[index]
            if forward:
                upper, lower = load(pixels, at, like), load(pixels, at + line, like)
                upper = upper + (load(pixels, at + lanes, like) - upper) * right
                lower = lower + (load(pixels, at + line + lanes, like) - lower) * right
                add_at(own, ray, upper + (lower - upper) * down)
            else:
                lower = load(own, ray, like) * down
                upper = load(own, ray, like) - lower
                add_at(pixels, at, upper - upper * right)
                add_at(pixels, at + lanes, upper * right)
                add_at(pixels, at + line, lower - lower * right)
                add_at(pixels, at + line + lanes, lower * right)


@inlined
def _canvas_for(planes: np.ndarray, sums: np.ndarray) -> Any:
    points = math.ceil(sums.shape[2] / ALIGNED) * ALIGNED
    return new_canvas(planes.shape[1] - _MORE_ROWS, planes.shape[2] - _MORE_COLUMNS, points, planes.dtype)


@kernel
def _sum_rays(planes: np.ndarray, sums: np.ndarray, work: Work, like: Any, views: np.ndarray) -> None:
    """Fill some views of `sums`, which is (views, rows, cells, lanes)."""
    canvas = _canvas_for(planes, sums)
    for plane in range(len(planes)):
        for view in views:
            _exchange(planes[plane], sums[view], canvas, matrix_of(work, plane, view), work.spans[view], like, True)


@kernel
def _spread_rays(planes: np.ndarray, sums: np.ndarray, work: Work, like: Any, plane: int) -> None:
    """The transpose of `_sum_rays`, for one plane."""
    canvas = _canvas_for(planes, sums)
    for view in range(len(sums)):
        _exchange(planes[plane], sums[view], canvas, matrix_of(work, plane, view), work.spans[view], like, False)


def _in_lanes(*shape: int) -> Tensor:
    return torch.from_numpy(aligned_zeros(math.prod(shape) * WIDTH, np.float32).reshape(*shape, WIDTH))


def _new_planes(volumes: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return zeros for the planes across an axis: as the kernels store them, and in the shape of `volumes`."""
    count, height, width = volumes.movedim(axis + 1, 1).shape[1:]
    planes = _in_lanes(count, height + _MORE_ROWS, width + _MORE_COLUMNS)
    inside = planes[:, _BEFORE : _BEFORE + height, _BEFORE : _BEFORE + width, : len(volumes)]
    return planes, inside.movedim(0, axis).movedim(-1, 0)


def _work_by_axis(rays: VectorRays) -> list[tuple[int, list[tuple[Tensor, Tensor, Work]]]]:
    return [(axis, parts) for axis in range(3) if (parts := list(along_axis(axis, rays, np.dtype(np.float32))))]


def project(volumes: Tensor, rays: VectorRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    (rows, count, cells), by_axis, results = rays.sinogram_shape, _work_by_axis(rays), []
    for some in volumes.split(WIDTH):
        frames = _in_lanes(count, rows, cells)
        for axis, parts in by_axis:
            planes, inside = _new_planes(some, axis)
            inside.copy_(some)
            for views, gains, work in parts:
                sums = _in_lanes(*gains.shape)
                jobs = np.array_split(np.arange(len(views)), math.ceil(len(views) / _VIEWS_A_JOB))
                run_jobs(partial(_sum_rays, planes.numpy(), sums.numpy(), work, _LANES), jobs)
                frames.index_add_(0, views, sums.mul_(gains[..., None]))
        results.append(frames[..., : len(some)].permute(3, 1, 0, 2))
    return torch.cat(results).contiguous()


def back_project(sinograms: Tensor, rays: VectorRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    volumes, by_axis = sinograms.new_zeros(len(sinograms), *rays.image_shape), _work_by_axis(rays)
    for scans, some in zip(sinograms.split(WIDTH), volumes.split(WIDTH), strict=True):
        frames = scans.permute(2, 1, 3, 0)
        for axis, parts in by_axis:
            planes, inside = _new_planes(some, axis)
            for views, gains, work in parts:
                sums = _in_lanes(*gains.shape)
                torch.mul(frames[views], gains[..., None], out=sums[..., : len(some)])
                run_jobs(partial(_spread_rays, planes.numpy(), sums.numpy(), work, _LANES), range(len(planes)))
            some += inside
    return volumes
