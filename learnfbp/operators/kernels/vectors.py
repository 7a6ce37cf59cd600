"""CPU kernels for a path of any shape. Each is a loop over `warping`, between planes of voxels and views.

The side that is interpolated is called the images, and the other one the points. For line integrals those are the
volume's planes and the detector's cells. For FBP they are the views and the voxels of each slice.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.kernels import vector_batches
from learnfbp.operators.kernels.ray_axes import along_axis, work_of
from learnfbp.operators.kernels.runtime import aligned_zeros, constant, kernel
from learnfbp.operators.kernels.simd import WIDTH, load
from learnfbp.operators.kernels.warping import (
    ALIGNED,
    Work,
    add,
    add_at,
    collect,
    locate,
    matrix_of,
    new_canvas,
    paint,
    read,
)
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.vectors import VectorRays

_GRIDS_A_JOB = 16  # They share the work of painting each image.
SUMS = 5  # For a ray: the image, its slope to the right, the same times the plane's number, and both downwards.
_NO, _YES = constant(0), constant(1)


@kernel
def _read_images(images: np.ndarray, points: np.ndarray, work: Work, like: Any, slopes: Any, grids: np.ndarray) -> None:
    """Add the interpolated images to some grids of `points`, which is (grids, rows, 1 or SUMS, columns)."""
    _, rows, count, columns = points.shape
    canvas, flat = new_canvas(images.shape[1], images.shape[2], columns, images.dtype), points.reshape(-1)
    for image in range(len(images)):
        is_painted = False
        for grid in grids:
            matrix = matrix_of(work, image, grid)
            for row in range(rows):
                first, stop = locate(canvas, matrix, row, work.spans[grid, row, 0], work.spans[grid, row, 1], like)
                if stop and not is_painted:
                    paint(canvas, images[image])
                    is_painted = True
                start = (grid * rows + row) * count * columns
                for at in range(first, stop, len(like)):
                    value, to_the_right, downwards = read(canvas, at, like)
                    if work.by_distance:
                        nearness = load(canvas.nearness, at, like)
                        value = value * nearness * nearness
                    add_at(flat, start + at, value)
                    if len(slopes):
                        add_at(flat, start + at + columns, to_the_right)
                        add_at(flat, start + at + 2 * columns, to_the_right * image)
                        add_at(flat, start + at + 3 * columns, downwards)
                        add_at(flat, start + at + 4 * columns, downwards * image)


@kernel
def _add_to_image(images: np.ndarray, points: np.ndarray, work: Work, like: Any, image: int) -> None:
    """The transpose of `_read_images`, for one image."""
    grids, rows, _, columns = points.shape
    canvas, flat = new_canvas(images.shape[1], images.shape[2], columns, images.dtype), points.reshape(-1)
    for grid in range(grids):
        matrix = matrix_of(work, image, grid)
        for row in range(rows):
            first, stop = locate(canvas, matrix, row, work.spans[grid, row, 0], work.spans[grid, row, 1], like)
            for at in range(first, stop, len(like)):
                value = load(flat, (grid * rows + row) * columns + at, like)
                if work.by_distance:
                    nearness = load(canvas.nearness, at, like)
                    value = value * nearness * nearness
                add(canvas, at, value)
    collect(canvas, images[image])


def _like(array: np.ndarray) -> Any:
    return constant(WIDTH * 4 // array.itemsize, array.dtype.type)


def _new_points(shape: tuple[int, ...], dtype: np.dtype, count: int = 1) -> tuple[np.ndarray, Tensor]:
    """Return zeros for grids of a `shape`: as the kernels store them, and as a tensor (count, *shape)."""
    stored = (*shape[:2], count, math.ceil(shape[2] / ALIGNED) * ALIGNED)
    points = aligned_zeros(math.prod(stored), dtype).reshape(stored)
    return points, torch.from_numpy(points)[..., : shape[2]].movedim(2, 0)


def _read_all(images: np.ndarray, shape: tuple[int, ...], work: Work, count: int = 1) -> Tensor:
    points, result = _new_points(shape, images.dtype, count)
    size = min(_GRIDS_A_JOB, math.ceil(shape[0] / torch.get_num_threads()))
    jobs = np.array_split(np.arange(shape[0]), math.ceil(shape[0] / size))
    run_jobs(partial(_read_images, images, points, work, _like(images), _YES if count > 1 else _NO), jobs)
    return result


def _add_all(values: Tensor, images: np.ndarray, work: Work) -> None:
    points, own = _new_points(values.shape, images.dtype)
    own[0].copy_(values)
    run_jobs(partial(_add_to_image, images, points, work, _like(images)), range(len(images)))


def ray_sums(volume: Tensor, rays: VectorRays, count: int = SUMS) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
    """Yield an axis, some views, their gains, and `count` sums (count, views, rows, cells) along their rays."""
    for axis in range(3):
        planes = None
        for views, gains, work in along_axis(axis, rays, volume[:0].numpy().dtype):
            planes = volume.movedim(axis, 0).contiguous().numpy() if planes is None else planes
            yield axis, views, gains, _read_all(planes, gains.shape, work, count)


def _for_fbp(rays: VectorRays) -> Work:
    return work_of(rays.onto_views(), np.tile(np.array([0, rays.size]), (rays.slices, rays.size, 1)), rays)


def project(volumes: Tensor, rays: VectorRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    if vector_batches.suits(volumes, rays):
        return vector_batches.project(volumes.detach(), rays)
    rows, count, cells = rays.sinogram_shape
    batch = volumes.new_zeros(len(volumes), count, rows, cells)
    for volume, frames in zip(volumes.detach(), batch, strict=True):
        if rays.for_fbp:
            _add_all(volume, frames.numpy(), _for_fbp(rays))
            continue
        for _, views, gains, sums in ray_sums(volume, rays, count=1):
            frames.index_add_(0, views, sums[0].mul_(gains))
    return batch.transpose(1, 2)


def back_project(sinograms: Tensor, rays: VectorRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    if vector_batches.suits(sinograms, rays):
        return vector_batches.back_project(sinograms.detach(), rays)
    volumes = sinograms.new_zeros(len(sinograms), *rays.image_shape)
    for frames, volume in zip(sinograms.detach().transpose(1, 2), volumes, strict=True):
        if rays.for_fbp:
            volume.copy_(_read_all(frames.contiguous().numpy(), rays.image_shape, _for_fbp(rays))[0])
            continue
        for axis in range(3):
            planes = np.zeros(volume.movedim(axis, 0).shape, volume.numpy().dtype)
            for views, gains, work in along_axis(axis, rays, planes.dtype):
                _add_all(frames[views].mul_(gains), planes, work)
            volume.movedim(axis, 0).add_(torch.from_numpy(planes))
    return volumes
