"""CPU kernels for one float32 slice, which put neighbouring outputs in the lanes of a vector.

Neighbouring pixels read neighbouring cells, and the reverse. So each direction loads one short run of its input and
permutes it, in place of a gather or a scatter. The two directions evaluate the same trapezoid from opposite ends,
and are each other's transpose to the rounding of float32.
"""

import math
from typing import Any

import numpy as np

from learnfbp.operators import simd
from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.runtime import aligned_zeros, inlined, kernel
from learnfbp.operators.simd import fill, load, maximum, minimum, permute, store, to_float, truncate
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.weights import swept_ramp, tap_weight

LANES = simd.WIDTH
LIKE = (np.float32(0),) * LANES
PATCH_COLUMNS, PATCH_ROWS = 4, LANES // 4
BLOCK = 64  # Pixels along the side of one job of back-projection.
BAND = 32  # Image rows that projection sums in registers.
MARGIN = 2 * LANES  # Zeros at both ends of each input row, for the runs that stick out.
# Positions are fixed-point numbers, which keeps their bookkeeping off the floating-point units. Scalars have 32 bits
# of fraction, and the lanes of a vector have `BITS`.
BITS = 26
UNIT = 2.0**-BITS


def suits(footprints: Footprints, forward: bool) -> bool:
    """Tell whether these kernels can do the work: the run that a vector reads must fit in a vector."""
    table = footprints.table.numpy()
    if footprints.cubic or footprints.taps > 2:
        return False
    cos, sin = np.abs(table[:, COS]), np.abs(table[:, SIN])
    if forward:
        return not footprints.swept and np.maximum(cos, sin).min() > 0.3
    return ((PATCH_COLUMNS - 1) * cos + (PATCH_ROWS - 1) * sin).max() < LANES - 1.01


@inlined
def _locate(origin: int, spread: Any) -> Any:
    """Return each lane's index into the run that starts at `origin`, and its fraction in multiples of `UNIT`."""
    position = spread + ((origin & 0xFFFFFFFF) >> (32 - BITS))
    return position >> BITS, to_float(position & (2**BITS - 1), LIKE)


@kernel
def _back_project(cells: Any, table: Any, shape: Any, corner: Any, offsets: Any, image: Any) -> None:
    """Fill the block of `image` whose top left pixel is `corner`, a patch of `LANES` pixels at a time."""
    axis, hat, swept = shape
    top, left = corner
    sums = aligned_zeros(BLOCK**2, np.float32)
    size, length = len(image), len(cells) // len(table)
    height, width = min(BLOCK, size - top), min(BLOCK, size - left)
    x, y = left - (size - 1) / 2, (size - 1) / 2 - top
    right, up = load(offsets, 0, LIKE), load(offsets, LANES, LIKE)
    for view in range(len(table)):
        cos, sin, scale = table[view, COS], table[view, SIN], table[view, HEIGHT]
        extent, ramp, sweep = table[view, WIDTH], table[view, RAMP], table[view, SWEEP]
        lowest = (PATCH_COLUMNS - 1) * min(cos, 0.0) - (PATCH_ROWS - 1) * max(sin, 0.0)
        spread, across = truncate(maximum(right * cos + up * sin - lowest, 0.0) / UNIT), up * cos - right * sin
        steepness = fill(1 / ramp, LIKE)
        at = 0
        for row in range(0, height, PATCH_ROWS):
            origin = round((axis + MARGIN + x * cos + (y - row) * sin + lowest) * 2.0**32)
            step = round(PATCH_COLUMNS * cos * 2.0**32)
            along = across + ((y - row) * cos - x * sin)
            for _ in range(0, width, PATCH_COLUMNS):
                start = view * length + min(max(origin >> 32, 0), length - LANES - 1)
                index, fraction = _locate(origin, spread)
                below, above = permute(load(cells, start, LIKE), index), permute(load(cells, start + 1, LIKE), index)
                if len(hat):
                    value = below + (above - below) * (fraction * UNIT)
                elif len(swept):  # Only a box is swept, and its two weights sum to one.
                    share = (fraction * UNIT - 0.5) / swept_ramp(along, sweep, ramp)
                    value = below + (above - below) * minimum(maximum(share + 0.5, 0.0), 1.0)
                    along = along - PATCH_COLUMNS * sin
                else:
                    value = below * tap_weight(fraction, UNIT, 0, 2, 1.0, extent, steepness)
                    value = value + above * tap_weight(fraction, UNIT, 1, 2, 1.0, extent, steepness)
                store(sums, at, load(sums, at, LIKE) + value * scale)
                origin += step
                at += LANES
    patches = -(-width // PATCH_COLUMNS)
    for row in range(height):
        for column in range(width):
            patch = row // PATCH_ROWS * patches + column // PATCH_COLUMNS
            lane = row % PATCH_ROWS * PATCH_COLUMNS + column % PATCH_COLUMNS
            image[top + row, left + column] = sums[patch * LANES + lane]


@kernel
def _project(pixels: Any, size: int, table: Any, shape: Any, job: Any, counting: Any, sinogram: Any) -> None:
    """Add a range of views to `sinogram`, up to `LANES` rays at a time.

    `pixels` holds the image and then its transpose, so that every ray can cross the rows of one of them steeply.
    """
    length, middle, cells = size + 2 * MARGIN, (size - 1) / 2, sinogram.shape[1]
    axis, taps, sums = shape[0], len(shape[1]), np.empty(LANES, np.float32)
    for top in range(0, size, BAND):
        bottom = min(top + BAND, size)
        for view in range(job[0], job[1]):
            # The detector position moves by `along` for each pixel of a row, and by `down` for each row.
            along, down, first_row = table[view, COS], -table[view, SIN], 0
            if abs(down) > abs(along):
                along, down, first_row = down, along, size
            extent, steepness, pitch = table[view, WIDTH], fill(1 / table[view, RAMP], LIKE), abs(along)
            reach = (extent + table[view, RAMP]) / 2
            rays = min(LANES, int((LANES - 1.01) * pitch) + 1)
            lowest = min(0.0, (rays - 1) / along)
            spread = truncate(maximum(minimum(load(counting, 0, LIKE), rays - 1) / along - lowest, 0.0) / UNIT)
            near, far = axis + (top - middle) * down, axis + (bottom - 1 - middle) * down
            first_cell = max(0, math.floor(min(near, far) - middle * pitch - reach))
            last_cell = min(cells, math.ceil(max(near, far) + middle * pitch + reach) + 1)
            step = round(-down / along * 2.0**32)
            for cell in range(first_cell, last_cell, rays):
                origin = round((middle + MARGIN + (cell - near) / along + lowest + 1 - taps / 2) * 2.0**32)
                total = fill(0.0, LIKE)
                for row in range(first_row + top, first_row + bottom):
                    start = row * length + min(max(origin >> 32, 0), length - LANES - taps)
                    index, fraction = _locate(origin, spread)
                    for tap in range(taps):
                        weight = tap_weight(fraction, UNIT, tap, taps, pitch, extent, steepness)
                        total = total + permute(load(pixels, start + tap, LIKE), index) * weight
                    origin += step
                store(sums, 0, total * table[view, HEIGHT])
                for ray in range(min(rays, cells - cell)):
                    sinogram[view, cell + ray] += sums[ray]


def _with_margins(*arrays: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(arrays), len(arrays[0]), arrays[0].shape[1] + 2 * MARGIN), np.float32)
    for rows, array in zip(padded, arrays, strict=True):
        rows[:, MARGIN:-MARGIN] = array
    return padded.ravel()


def apply_to_slice(source: np.ndarray, result: np.ndarray, footprints: Footprints, forward: bool) -> None:
    """Project (`forward`) or back-project one array into `result`."""
    table, size, axis = footprints.table.numpy(), footprints.size, footprints.axis
    if forward:
        result[:] = 0
        pixels, counting = _with_margins(source, source.T), np.arange(LANES, dtype=np.float32)
        step = max(32, 2**21 // size**2)
        jobs = [(view, min(view + step, len(table))) for view in range(0, len(table), step)]
        taps = (table[:, WIDTH] + table[:, RAMP]) / np.abs(table[:, [COS, SIN]]).max(axis=1)
        shape: tuple[Any, ...] = (axis, (0,) * math.ceil(taps.max() - 1e-9))
        run_jobs(lambda job: _project(pixels, size, table, shape, job, counting, result), jobs)
    else:
        cells = _with_margins(source)
        shape = (axis, (0,) * bool((table[:, [WIDTH, RAMP]] == 1).all()), (0,) * footprints.swept)
        down, right = np.divmod(np.arange(LANES), PATCH_COLUMNS)
        offsets = np.concatenate([right, -down]).astype(np.float32)
        run_jobs(
            lambda corner: _back_project(cells, table, shape, corner, offsets, result),
            [(top, left) for top in range(0, size, BLOCK) for left in range(0, size, BLOCK)],
        )
