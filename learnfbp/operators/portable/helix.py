"""The weighted back-projection of a helix in plain torch operations, for other devices and for exported programs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.operators.helix import LEAST_WEIGHT, HelixRays
from learnfbp.operators.resident import copy_of


def _split(places: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the entry before each place, among `count` with one more at each end, and the share of the next."""
    places = (places + 1).clamp(0, count + 1)
    before = places.floor().clamp(max=count)
    return before.long(), places - before


def _taps(rays: HelixRays, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield the views of each direction, and for four taps their places in a padded view and their weights.

    Both have the shape (views, taps times voxels).
    """
    (rows, views, cells), count = rays.sinogram_shape, len(rays.table)
    offsets = torch.arange(rays.size, device=like.device).to(like.dtype) - (rays.size - 1) / 2
    x, y = offsets.repeat(rays.size), -offsets.repeat_interleave(rays.size)
    below = torch.arange(rays.slices, device=like.device).to(like.dtype)[:, None] - rays.top
    of_cells = functional.pad(copy_of(rays.of_cells, like), (1, 1), mode="replicate")
    row_weights = functional.pad(copy_of(rays.weights, like), (1, 1))
    for direction in range(min(count, views)):
        cos, sin, rise = copy_of(rays.table, like)[direction]
        turns = torch.arange(len(range(direction, views, count)), device=like.device).to(like.dtype)[:, None, None]
        sign = 1 - 2 * (turns % 2)
        cell, right = _split(rays.axis + sign * (x * cos + y * sin) / rays.spacing, cells)
        more, distance, row_pitch = torch.lerp(of_cells[:, cell], of_cells[:, cell + 1], right)
        step = 1 / ((distance + sign * (y * cos - x * sin)) * row_pitch)
        row, down = _split(rays.middle_row + (below + rise + more + turns * rays.climb) * step, rows)
        upper, lower = row_weights[row] * (1 - down), row_weights[row + 1] * down
        total, first = (upper + lower).sum(0).clamp(min=LEAST_WEIGHT), row * (cells + 2) + cell
        places = torch.stack([first, first + 1, first + cells + 2, first + cells + 3], dim=1)
        weights = torch.stack([upper * (1 - right), upper * right, lower * (1 - right), lower * right], dim=1) / total
        yield slice(direction, None, count), places.flatten(1), weights.flatten(1)


def back_project(sinograms: Tensor, rays: HelixRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    frames, count = functional.pad(sinograms.transpose(1, 2), (1, 1, 1, 1)).flatten(2), sinograms.shape[0]
    volumes = sinograms.new_zeros(count, *rays.image_shape)
    for views, places, weights in _taps(rays, sinograms):
        terms = frames[:, views].gather(2, places.expand(count, -1, -1)) * weights
        volumes = volumes + terms.reshape(count, -1, *rays.image_shape).sum(1)
    return volumes


def project(volumes: Tensor, rays: HelixRays) -> Tensor:
    """Apply the transpose to a batch with shape (batch, slices, N, N)."""
    (rows, count, cells), voxels = rays.sinogram_shape, volumes.flatten(1).repeat(1, 4)[:, None]
    frames = volumes.new_zeros(volumes.shape[0], count, (rows + 2) * (cells + 2))
    for views, places, weights in _taps(rays, volumes):
        frames[:, views].scatter_add_(2, places.expand(volumes.shape[0], -1, -1), voxels * weights)
    return frames.unflatten(2, (rows + 2, cells + 2))[..., 1:-1, 1:-1].transpose(1, 2)
