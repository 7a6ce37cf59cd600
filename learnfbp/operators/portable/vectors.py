"""The operators of a path of any shape in plain torch operations, for other devices and for exported programs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.operators.portable.parallel import terms_a_step
from learnfbp.operators.vectors import NEAREST, PREFERENCES, VectorRays, Warps


def _mapped(matrices: Tensor, rows: int, columns: int) -> Tensor:
    """Apply (..., 3, 3) to (column, row, 1) on a grid, to (..., 3, rows times columns)."""
    down, right = (torch.arange(count, device=matrices.device).to(matrices.dtype) for count in (rows, columns))
    return (
        matrices[..., :1] * right.repeat(rows)
        + matrices[..., 1:2] * down.repeat_interleave(columns)
        + matrices[..., 2:]
    )


def gains_along(axis: int, rays: VectorRays, like: Tensor) -> Tensor:
    """Return (views, rows times cells): each ray's length from plane to plane, or zero if it takes another axis."""
    directions = _mapped(rays.directions().to(like), rays.rows, rays.cells)
    is_taken = (directions.abs() * like.new_tensor(PREFERENCES)[:, None]).argmax(1) == axis
    return rays.voxel * directions.norm(dim=1) * is_taken / torch.where(is_taken, directions[:, axis].abs(), 1)


def crossings(axis: int, rays: VectorRays, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return (views, 2, rows times cells): where each ray crosses plane 0, and how far it moves to the next plane."""
    first, step = (_mapped(one.to(like), rays.rows, rays.cells) for one in rays.onto_planes(axis)[:2])
    depths = torch.where(first[:, 2:].abs() > NEAREST, first[:, 2:], 1)
    return first[:, :2] / depths, step[:, :2] / depths


def _taps(
    warps: Warps, planes: range, grid: tuple[int, ...], image: tuple[int, ...], by_distance: bool, like: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the places in a padded image, and the weights, of each of four taps: (views, planes, points)."""
    numbers = torch.arange(planes.start, planes.stop, dtype=torch.float64)[:, None, None]
    first, step, source = warps.first[:, None], warps.step[:, None], warps.source[:, None, None, None]
    across, down, depths = _mapped(((first + numbers * step) * (numbers - source).sign()).to(like), *grid).unbind(2)
    nearness, (height, width) = 1 / depths.clamp(min=NEAREST), image
    across, down = ((across + depths) * nearness).clamp(0, width + 1), ((down + depths) * nearness).clamp(0, height + 1)
    column, row = across.floor().clamp(max=width), down.floor().clamp(max=height)
    places, gain = row.long() * (width + 2) + column.long(), nearness**2 if by_distance else 1
    for below, vertical in ((0, 1 + row - down), (width + 2, down - row)):
        for beside, horizontal in ((0, 1 + column - across), (1, across - column)):
            yield places + below + beside, vertical * horizontal * gain


def _steps(rays: VectorRays, planes: int, points: int, like: Tensor) -> Iterator[tuple[slice, range, VectorRays]]:
    """Yield some views with their rays and some planes, which together have a bearable number of terms."""
    depth = min(planes, max(1, terms_a_step(like) // points))
    count = max(1, terms_a_step(like) // (points * depth))
    for view in range(0, len(rays.table), count):
        own = rays._replace(table=rays.table[view : view + count])
        for plane in range(0, planes, depth):
            yield slice(view, view + count), range(plane, min(plane + depth, planes)), own


def _padded(images: Tensor) -> Tensor:
    return functional.pad(images, (1, 1, 1, 1)).flatten(-2)


def _cropped(images: Tensor, height: int, width: int) -> Tensor:
    return images.unflatten(-1, (height + 2, width + 2))[..., 1:-1, 1:-1]


def _terms(rays: VectorRays, axis: int, like: Tensor) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Yield some views and planes, and a tap's places and weights: (images, grids of points, points)."""
    frame, (count, *plane) = (rays.rows, rays.cells), (rays.image_shape[axis], *_others(rays, axis))
    grid, image = (tuple(plane), frame) if rays.for_fbp else (frame, tuple(plane))
    for views, planes, own in _steps(rays, count, grid[0] * grid[1], like):
        warps = own.onto_views() if rays.for_fbp else own.onto_planes(axis)
        gains = None if rays.for_fbp else gains_along(axis, own, like)
        for places, weights in _taps(warps, planes, grid, image, rays.by_distance, like):
            tap = (places, weights) if gains is None else (places.transpose(0, 1), weights.transpose(0, 1) * gains)
            yield views, slice(planes.start, planes.stop), *tap


def _others(rays: VectorRays, axis: int) -> list[int]:
    return [count for other, count in enumerate(rays.image_shape) if other != axis]


def _read(images: Tensor, places: Tensor, weights: Tensor) -> Tensor:
    values = images.gather(2, places.flatten(1).expand(images.shape[0], -1, -1))
    return (values.unflatten(2, places.shape[1:]) * weights).sum(1)


def _add(images: Tensor, places: Tensor, weights: Tensor, points: Tensor) -> None:
    images.scatter_add_(2, places.flatten(1).expand(images.shape[0], -1, -1), (points[:, None] * weights).flatten(2))


def project(volumes: Tensor, rays: VectorRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    (rows, count, cells), batch = rays.sinogram_shape, volumes.shape[0]
    if rays.for_fbp:
        frames = volumes.new_zeros(batch, count, (rows + 2) * (cells + 2))
        for views, slices, places, weights in _terms(rays, 0, volumes):
            _add(frames[:, views], places, weights, volumes[:, slices].flatten(2))
        return _cropped(frames, rows, cells).transpose(1, 2)
    frames = volumes.new_zeros(batch, count, rows * cells)
    for axis in range(3):
        images = _padded(volumes.movedim(axis + 1, 1))
        for views, planes, places, weights in _terms(rays, axis, volumes):
            frames[:, views] += _read(images[:, planes], places, weights)
    return frames.unflatten(2, (rows, cells)).transpose(1, 2)


def back_project(sinograms: Tensor, rays: VectorRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    frames, batch = sinograms.transpose(1, 2), sinograms.shape[0]
    if rays.for_fbp:
        frames, voxels = _padded(frames), sinograms.new_zeros(batch, rays.slices, rays.size**2)
        for views, slices, places, weights in _terms(rays, 0, sinograms):
            voxels[:, slices] += _read(frames[:, views], places, weights)
        return voxels.reshape(batch, *rays.image_shape)
    volumes = sinograms.new_zeros(batch, *rays.image_shape)
    for axis in range(3):
        height, width = _others(rays, axis)
        images = sinograms.new_zeros(batch, rays.image_shape[axis], (height + 2) * (width + 2))
        for views, planes, places, weights in _terms(rays, axis, sinograms):
            _add(images[:, planes], places, weights, frames[:, views].flatten(2))
        volumes = volumes + _cropped(images, height, width).movedim(1, axis + 1)
    return volumes
