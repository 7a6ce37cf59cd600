"""The fan-beam operators in plain torch operations, for other devices than the CPU and for exported programs."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from learnfbp.operators.fan import CUBIC, EXACT, LINEAR, FanRays
from learnfbp.operators.footprints import keys, least_ramp
from learnfbp.operators.portable.parallel import terms_a_step, weighted_sums
from learnfbp.operators.resident import copy_of

_MOST_EXPORTED_STEPS = 16  # The graph has a copy of the code for each step and tap.


def _profile(distance: Tensor, width: Tensor | float, shorter: Tensor | float, shape: int) -> Tensor:
    if shape == CUBIC:
        return keys(distance / width)
    ramp = width if shape == LINEAR else shorter if shape == EXACT else least_ramp(distance.dtype)
    return ((width / 2 - distance) / ramp + 0.5).clamp(0, 1)


def taps_of(rays: FanRays, like: Tensor, chunk: int) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Yield some views, and for one tap of each pixel its cell, its weight and its nearness: (views, pixels)."""
    (views, cells), step = rays.sinogram_shape, max(1, chunk // rays.size**2)
    offsets = (torch.arange(rays.size, device=like.device) - (rays.size - 1) / 2).to(like.dtype)
    x, y = offsets.repeat(rays.size), -offsets.repeat_interleave(rays.size)
    for start in range(0, views, step):
        cos, sin = copy_of(rays.table, like)[start : start + step, :, None].unbind(1)
        aside, ahead = x * cos + y * sin, rays.source - x * sin + y * cos
        position = rays.axis + (torch.atan2(aside, ahead) if rays.curved else aside / ahead) / rays.pitch
        first = (position + (1 - rays.taps / 2)).floor()
        nearness = (aside**2 + ahead**2).rsqrt() if rays.curved else 1 / ahead
        for tap in range(rays.taps):
            cell = first + tap
            if rays.on_detector:
                weight = _profile((position - cell).abs(), 1.0, 1.0, rays.shape) * nearness**2
            else:
                turn = (cell - rays.axis) * rays.pitch
                lean, run = (turn.sin(), turn.cos()) if rays.curved else (turn, torch.ones_like(turn))
                sides = (run * cos + lean * sin).abs(), (run * sin - lean * cos).abs()
                longer, shorter = torch.maximum(*sides), torch.minimum(*sides).clamp(min=least_ramp(like.dtype))
                weight = _profile((aside * run - ahead * lean).abs(), longer, shorter, rays.shape) / longer
                weight = weight * nearness if rays.for_fbp else weight
            yield (
                slice(start, start + step),
                cell.clamp(0, cells - 1).long(),
                weight * ((cell >= 0) & (cell < cells)),
                nearness,
            )


def project(images: Tensor, rays: FanRays) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    pixels, sinograms = images.flatten(1)[:, None], images.new_zeros(images.shape[0], *rays.sinogram_shape)
    for views, cells, weights, _ in taps_of(rays, images, terms_a_step(images)):
        sinograms[:, views].scatter_add_(2, cells.expand(images.shape[0], -1, -1), pixels * weights)
    return sinograms * copy_of(rays.gains, images)


def back_project(sinograms: Tensor, rays: FanRays) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    (count, width), size, chunk = rays.sinogram_shape, rays.size, terms_a_step(sinograms)
    if torch.compiler.is_exporting():
        chunk = max(chunk, size**2 * math.ceil(count / _MOST_EXPORTED_STEPS))
    rows = (sinograms * copy_of(rays.gains, sinograms)).permute(1, 2, 0).contiguous()
    pixels = sinograms.new_zeros(size * size, sinograms.shape[0])
    for views, cells, weights, _ in taps_of(rays, sinograms, chunk):
        places = cells + torch.arange(len(cells), device=cells.device)[:, None] * width
        pixels = pixels + weighted_sums(rows[views].flatten(0, 1), places.T.contiguous(), weights.T)
    return pixels.T.reshape(-1, size, size).contiguous()
