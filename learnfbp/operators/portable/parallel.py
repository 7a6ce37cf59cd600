"""The operators in plain torch operations, for other devices than the CPU and for exported programs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.operators.footprints import Footprints, keys, least_ramp

CHUNK = 2**20  # Pixels times views in one step. It bounds the memory, though a step never has less than one view.
_MOST_EXPORTED_STEPS = 64


def _weights(fraction: Tensor, footprints: Footprints, shape: list[Tensor]) -> Iterator[Tensor]:
    """Yield the weights of each tap, for positions that lie `fraction` past a cell."""
    width, ramp, height = shape
    for tap in range(footprints.taps):
        offset = footprints.taps / 2 - 1 - tap
        if footprints.cubic:
            yield height * keys((fraction + offset).abs() / width)
        elif offset == -0.5:  # Only the middle one of an odd number of taps can lie on either side.
            yield ((width / 2 - (fraction - 0.5).abs()) / ramp + 0.5).clamp_(0, 1).mul_(height)
        else:
            side = 1 if offset >= 0 else -1
            edge = torch.addcmul((width / 2 - side * offset) / ramp + 0.5, fraction, -side / ramp)
            yield edge.clamp_(0, 1).mul_(height)


def _steps(footprints: Footprints, like: Tensor, chunk: int) -> Iterator[tuple[slice, Tensor, Iterator[Tensor]]]:
    """Yield some views, each pixel's first cell in the padded views, and the weights, all (views, pixels)."""
    table, size, cells, axis, taps, _, swept = footprints
    x, step = torch.arange(size, dtype=torch.float64) - (size - 1) / 2, max(1, chunk // size**2)

    def outer_sum(of_row: Tensor, of_column: Tensor) -> Tensor:
        return (of_row.to(like)[:, :, None] + of_column.to(like)[:, None]).flatten(1)

    for start in range(0, len(table), step):
        cos, sin, *shape = table[start : start + step, :, None].unbind(1)
        width, ramp, height, sweep = (column.to(like) for column in shape)
        # Whole cells are split off in float64 on the CPU, since some devices have only float32.
        of_row, of_column = -x * sin, x * cos + (axis + 1 + taps / 2)
        fraction, whole = outer_sum(of_row % 1, of_column % 1), outer_sum(of_row.floor(), of_column.floor())
        first = whole.add_(fraction.floor()).clamp_(0, cells + taps).long()
        ramp = ramp.clamp(min=least_ramp(like.dtype))
        if swept:
            ramp = torch.maximum(ramp, (outer_sum(x * cos, x * sin).abs() * sweep).clamp(max=1))
        yield slice(start, start + step), first, _weights(fraction.frac_(), footprints, [width, ramp, height])


def project(images: Tensor, footprints: Footprints) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    pixels, taps = images.flatten(1)[:, None], footprints.taps
    cells = images.new_zeros(len(images), len(footprints.table), footprints.cells + 2 * taps)
    # Every image of the batch gets its own copy of the weights here, so the steps are shorter.
    for views, first, weights in _steps(footprints, images, CHUNK // len(images)):
        for tap, weight in enumerate(weights):
            cells[:, views, tap:].scatter_add_(2, first.expand(len(images), -1, -1), pixels * weight)
    return cells[..., taps:-taps].contiguous()


def weighted_sums(rows: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    """Return sum_j weights[i, j] * rows[indices[i, j]]. That is an embedding bag, which Apple GPUs may lack."""
    if rows.device.type in ("cpu", "cuda"):
        return functional.embedding_bag(indices, rows, per_sample_weights=weights, mode="sum")
    return (rows[indices] * weights[..., None]).sum(1)


def back_project(sinograms: Tensor, footprints: Footprints) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    size, taps, chunk = footprints.size, footprints.taps, CHUNK
    if torch.compiler.is_exporting():  # The graph has a copy of the code for each step.
        chunk = max(4 * CHUNK, size**2 * len(footprints.table) // _MOST_EXPORTED_STEPS)
    cells = functional.pad(sinograms, (taps, taps)).permute(1, 2, 0).contiguous()
    is_single = not torch.compiler.is_exporting() and len(sinograms) == 1
    pixels = sinograms.new_zeros(size * size, sinograms.shape[0])
    for views, first, weights in _steps(footprints, sinograms, chunk):
        if is_single:
            for tap, weight in enumerate(weights):
                pixels[:, 0] += weight.mul_(cells[views, tap:, 0].gather(1, first)).sum(0)
            continue
        rows = cells[views].flatten(0, 1)
        first = (first + torch.arange(len(first), device=first.device)[:, None] * cells.shape[1]).T.contiguous()
        for tap, weight in enumerate(weights):
            pixels = pixels + weighted_sums(rows[tap:], first, weight.T)
    return pixels.T.reshape(-1, size, size).contiguous()
