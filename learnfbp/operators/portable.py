"""The operators in plain torch operations, for other devices than the CPU and for exported programs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.operators.footprints import Footprints, least_ramp

CHUNK = 2**19  # Pixels times views in one step. It bounds the memory, though a step never has less than one view.


def _taps(footprints: Footprints, like: Tensor, chunk: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each tap, yield a part of the padded, flat sinogram, with indices into it and weights (pixels, views)."""
    table, size, cells, axis, taps, cubic, swept = footprints
    step, length = max(1, chunk // size**2), cells + 2 * taps
    x = (torch.arange(size, dtype=torch.float64) - (size - 1) / 2)[:, None]
    for start in range(0, len(table), step):
        cos, sin, *shape = table[start : start + step].unbind(1)
        width, ramp, height, sweep = (column.to(like) for column in shape)
        # Whole cells are split off in float64 on the CPU, since some devices have only float32.
        of_column, of_row = x * cos + (axis + 1 + taps / 2), -x * sin
        fraction = ((of_row % 1).to(like)[:, None] + (of_column % 1).to(like)).flatten(0, 1)
        whole = (of_row.floor().to(like)[:, None] + of_column.floor().to(like)).flatten(0, 1)
        carry = fraction.floor()
        first = (whole + carry).clamp(0, length - taps).int()
        first = first + torch.arange(len(cos), device=like.device, dtype=torch.int32) * length
        fraction = fraction - carry
        ramp = ramp.clamp(min=least_ramp(like.dtype))
        if swept:
            across = ((x * cos).to(like)[:, None] + (x * sin).to(like)).flatten(0, 1)
            ramp = torch.maximum(ramp, (across.abs() * sweep).clamp(max=1))
        for tap in range(taps):
            distance = (fraction + (taps / 2 - 1 - tap)).abs_()
            if cubic:
                inner, outer = (1 - distance / width).clamp(min=0), (2 - distance / width).clamp(0, 1)
                weight = inner * (0.5 + inner * (2 - 1.5 * inner)) + 0.5 * outer**2 * (outer - 1)
            else:
                weight = distance.sub_(width / 2).div_(-ramp).add_(0.5).clamp_(0, 1)
            yield slice(start * length + tap, (start + len(cos)) * length), first, weight.mul_(height)


def project(images: Tensor, footprints: Footprints) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    views, taps = len(footprints.table), footprints.taps
    pixels = images.flatten(1)
    cells = images.new_zeros(len(images), views * (footprints.cells + 2 * taps))
    # Every image of the batch gets its own copy of the weights here, so the steps are shorter.
    for rows, first, weight in _taps(footprints, images, CHUNK // len(images)):
        shares = (pixels[:, :, None] * weight).flatten(1)
        cells[:, rows].scatter_add_(1, first.flatten().long().expand_as(shares), shares)
    return cells.unflatten(1, (views, -1))[..., taps:-taps].contiguous()


def back_project(sinograms: Tensor, footprints: Footprints, chunk: int = CHUNK) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    size, taps = footprints.size, footprints.taps
    cells = functional.pad(sinograms, (taps, taps)).flatten(1).T.contiguous()
    pixels = sinograms.new_zeros(size * size, sinograms.shape[0])
    for rows, first, weight in _taps(footprints, sinograms, chunk):
        pixels = pixels + functional.embedding_bag(first, cells[rows], per_sample_weights=weight, mode="sum")
    return pixels.T.reshape(-1, size, size).contiguous()
