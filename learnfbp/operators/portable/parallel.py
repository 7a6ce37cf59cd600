"""The operators in plain torch operations, for other devices than the CPU and for exported programs."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.operators.footprints import Footprints, keys, least_ramp
from learnfbp.operators.resident import resident

# A term is one pixel in one view. These bound the memory of a step, though that never has less than one view.
_TERMS, _TERMS_OF_BATCH, _EXPORTED_TERMS = 2**24, 2**26, 2**22
_MOST_EXPORTED_STEPS = 64


def terms_a_step(batch: Tensor) -> int:
    """Return how many terms to work on at once. Each step costs some dozens of launches, whatever its size."""
    return _EXPORTED_TERMS if torch.compiler.is_exporting() else min(_TERMS, _TERMS_OF_BATCH // len(batch))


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


def _tables(footprints: Footprints, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return what each row and each column adds to a position, (6, views, N), and the footprints, (4, views, 1)."""
    table, size, _, axis, taps, _, _ = footprints
    x = torch.arange(size, dtype=torch.float64) - (size - 1) / 2
    cos, sin, width, ramp, height, sweep = table.T[..., None]
    # Whole cells are split off in float64 on the CPU, since some devices have only float32.
    of_row, of_column = -x * sin, x * cos + (axis + 1 + taps / 2)
    parts = torch.stack([of_row % 1, of_column % 1, of_row.floor(), of_column.floor(), x * cos, x * sin])
    return parts.to(like), torch.stack([width, ramp.clamp(min=least_ramp(like.dtype)), height, sweep]).to(like)


def _outer_sum(parts: Tensor, first: int) -> Tensor:
    return (parts[first, :, :, None] + parts[first + 1, :, None]).flatten(1)


def _steps(footprints: Footprints, like: Tensor, chunk: int) -> Iterator[tuple[slice, Tensor, Iterator[Tensor]]]:
    """Yield some views, each pixel's first cell in the padded views, and the weights, all (views, pixels)."""
    all_parts, shapes = resident(
        footprints.table, like, partial(_tables, footprints, like), "portable", *footprints[1:]
    )
    step = max(1, chunk // footprints.size**2)
    for start in range(0, len(footprints.table), step):
        views = slice(start, start + step)
        parts, (width, ramp, height, sweep) = all_parts[:, views], shapes[:, views]
        fraction = _outer_sum(parts, 0)
        first = _outer_sum(parts, 2).add_(fraction.floor()).clamp_(0, footprints.cells + footprints.taps).long()
        if footprints.swept:
            ramp = torch.maximum(ramp, (_outer_sum(parts, 4).abs() * sweep).clamp(max=1))
        yield views, first, _weights(fraction.frac_(), footprints, [width, ramp, height])


def project(images: Tensor, footprints: Footprints) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    pixels, taps = images.flatten(1)[:, None], footprints.taps
    cells = images.new_zeros(images.shape[0], len(footprints.table), footprints.cells + 2 * taps)
    for views, first, weights in _steps(footprints, images, terms_a_step(images)):
        for tap, weight in enumerate(weights):
            cells[:, views, tap:].scatter_add_(2, first.expand(images.shape[0], -1, -1), pixels * weight)
    return cells[..., taps:-taps].contiguous()


def weighted_sums(rows: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    """Return sum_j weights[i, j] * rows[indices[i, j]]. That is an embedding bag, which Apple GPUs may lack."""
    if rows.device.type in ("cpu", "cuda"):
        return functional.embedding_bag(indices, rows, per_sample_weights=weights, mode="sum")
    return (rows[indices] * weights[..., None]).sum(1)


def back_project(sinograms: Tensor, footprints: Footprints) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    size, taps, chunk = footprints.size, footprints.taps, terms_a_step(sinograms)
    if torch.compiler.is_exporting():  # The graph has a copy of the code for each step.
        chunk = max(chunk, size**2 * len(footprints.table) // _MOST_EXPORTED_STEPS)
    cells = functional.pad(sinograms, (taps, taps)).permute(1, 2, 0).contiguous()
    is_single = not torch.compiler.is_exporting() and sinograms.shape[0] == 1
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
