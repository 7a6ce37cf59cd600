"""CPU kernels for one float32 slice, which put neighbouring outputs in the lanes of a vector.

Neighbouring pixels read neighbouring cells, and the reverse. So each direction loads one short run of its input and
permutes it, in place of a gather or a scatter. The two directions evaluate the same trapezoid from opposite ends,
and are each other's transpose to the rounding of float32.
"""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.kernels import simd
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import Lanes, fill, load, maximum, minimum, permute, store, to_float, truncate
from learnfbp.operators.kernels.weights import swept_ramp, tap_weight
from learnfbp.operators.threads import run_jobs

LANES = simd.WIDTH
VECTOR = constant(LANES, np.float32)
PATCH_COLUMNS, PATCH_ROWS = 4, LANES // 4
BLOCK = 64  # Pixels along the side of one job of back-projection.
BAND = 32  # Image rows that projection sums in registers.
MARGIN = 2 * LANES  # Zeros at both ends of each input row, for the runs that stick out.
# Positions are fixed-point numbers, which keeps their bookkeeping off the floating-point units. Scalars have 32 bits
# of fraction, and the lanes of a vector have `BITS`.
BITS = 26
UNIT = 2.0**-BITS
LONGEST_RUN = LANES - 1.01  # From the first position that a vector reads to the last, with room for rounding.
_LEAST_PITCH = 0.3  # Cells for each pixel. With fewer, too few rays fit in a run to pay.
_LEAST_JOB = 2**21  # Pixels times views.


class Rays(NamedTuple):
    """The footprints, as the kernels read them.

    Attributes:
        table: float64 (views, 6).
        size: The pixels along each side.
        axis: In cells.
        taps: For projection, the pixels of a row that a ray touches.
        hat: For back-projection, one if the footprint is plain linear interpolation.
        swept: For back-projection, one if a view stands for an arc.
    """

    table: np.ndarray
    size: int
    axis: float
    taps: Constant = constant(0)
    hat: Constant = constant(0)
    swept: Constant = constant(0)


def suits(footprints: Footprints, forward: bool) -> bool:
    """Tell whether these kernels apply: the inputs that one vector of outputs reads must fit in one vector."""
    table = footprints.table.numpy()
    if footprints.cubic or footprints.taps > 2:
        return False
    cos, sin = np.abs(table[:, COS]), np.abs(table[:, SIN])
    if forward:
        return not footprints.swept and np.maximum(cos, sin).min() > _LEAST_PITCH
    return ((PATCH_COLUMNS - 1) * cos + (PATCH_ROWS - 1) * sin).max() < LONGEST_RUN


@inlined
def locate(origin: int, spread: Lanes) -> tuple[Lanes, Lanes]:
    """Return each lane's index into the run that starts at `origin`, and its fraction in multiples of `UNIT`."""
    position = spread + ((origin & 0xFFFFFFFF) >> (32 - BITS))
    return position >> BITS, to_float(position & (2**BITS - 1), VECTOR)


@inlined
def unpack_patches(sums: np.ndarray, patches: int, block: np.ndarray) -> None:
    """Fill a block of an image from `sums`, which holds it patch by patch, with so many `patches` in a row."""
    for row in range(block.shape[0]):
        for column in range(block.shape[1]):
            patch = row // PATCH_ROWS * patches + column // PATCH_COLUMNS
            lane = row % PATCH_ROWS * PATCH_COLUMNS + column % PATCH_COLUMNS
            block[row, column] = sums[patch * LANES + lane]


@kernel
def _back_project(cells: np.ndarray, image: np.ndarray, rays: Rays, top: int, left: int, offsets: np.ndarray) -> None:
    """Fill the block of `image` from the pixel [top, left] on, a patch of `LANES` pixels at a time."""
    table, size, axis = rays.table, rays.size, rays.axis
    sums = aligned_zeros(BLOCK**2, np.float32)
    length = len(cells) // len(table)
    height, width = min(BLOCK, size - top), min(BLOCK, size - left)
    x, y = left - (size - 1) / 2, (size - 1) / 2 - top
    right, up = load(offsets, 0, VECTOR), load(offsets, LANES, VECTOR)
    for view in range(len(table)):
        cos, sin, scale = table[view, COS], table[view, SIN], table[view, HEIGHT]
        extent, ramp, sweep = table[view, WIDTH], table[view, RAMP], table[view, SWEEP]
        lowest = (PATCH_COLUMNS - 1) * min(cos, 0.0) - (PATCH_ROWS - 1) * max(sin, 0.0)
        spread, across = truncate(maximum(right * cos + up * sin - lowest, 0.0) / UNIT), up * cos - right * sin
        steepness = fill(1 / ramp, VECTOR)
        at = 0
        for row in range(0, height, PATCH_ROWS):
            origin = round((axis + MARGIN + x * cos + (y - row) * sin + lowest) * 2.0**32)
            step = round(PATCH_COLUMNS * cos * 2.0**32)
            along = across + ((y - row) * cos - x * sin)
            for _ in range(0, width, PATCH_COLUMNS):
                start = view * length + min(max(origin >> 32, 0), length - LANES - 1)
                index, fraction = locate(origin, spread)
                below = permute(load(cells, start, VECTOR), index)
                above = permute(load(cells, start + 1, VECTOR), index)
                if len(rays.hat):
                    value = below + (above - below) * (fraction * UNIT)
                elif len(rays.swept):  # Only a box is swept, and its two weights sum to one.
                    share = (fraction * UNIT - 0.5) / swept_ramp(along, sweep, ramp)
                    value = below + (above - below) * minimum(maximum(share + 0.5, 0.0), 1.0)
                    along = along - PATCH_COLUMNS * sin
                else:
                    value = below * tap_weight(fraction, UNIT, 0, 2, 1.0, extent, steepness)
                    value = value + above * tap_weight(fraction, UNIT, 1, 2, 1.0, extent, steepness)
                store(sums, at, load(sums, at, VECTOR) + value * scale)
                origin += step
                at += LANES
    unpack_patches(sums, -(-width // PATCH_COLUMNS), image[top : top + height, left : left + width])


@kernel
def _project(
    pixels: np.ndarray, sinogram: np.ndarray, rays: Rays, first_view: int, last_view: int, counting: np.ndarray
) -> None:
    """Add a range of views to `sinogram`, up to `LANES` rays at a time.

    `pixels` holds the image and then its transpose, so that every ray can cross the rows of one of them steeply.
    """
    table, size, axis, taps = rays.table, rays.size, rays.axis, len(rays.taps)
    length, middle, cells = size + 2 * MARGIN, (size - 1) / 2, sinogram.shape[1]
    sums = np.empty(LANES, np.float32)
    for top in range(0, size, BAND):
        bottom = min(top + BAND, size)
        for view in range(first_view, last_view):
            # The detector position moves by `along` for each pixel of a row, and by `down` for each row.
            along, down, first_row = table[view, COS], -table[view, SIN], 0
            if abs(down) > abs(along):
                along, down, first_row = down, along, size
            extent, steepness, pitch = table[view, WIDTH], fill(1 / table[view, RAMP], VECTOR), abs(along)
            reach = (extent + table[view, RAMP]) / 2
            together = min(LANES, int(LONGEST_RUN * pitch) + 1)
            lowest = min(0.0, (together - 1) / along)
            spread = truncate(maximum(minimum(load(counting, 0, VECTOR), together - 1) / along - lowest, 0.0) / UNIT)
            near, far = axis + (top - middle) * down, axis + (bottom - 1 - middle) * down
            first_cell = max(0, math.floor(min(near, far) - middle * pitch - reach))
            last_cell = min(cells, math.ceil(max(near, far) + middle * pitch + reach) + 1)
            step = round(-down / along * 2.0**32)
            for cell in range(first_cell, last_cell, together):
                origin = round((middle + MARGIN + (cell - near) / along + lowest + 1 - taps / 2) * 2.0**32)
                total = fill(0.0, VECTOR)
                for row in range(first_row + top, first_row + bottom):
                    start = row * length + min(max(origin >> 32, 0), length - LANES - taps)
                    index, fraction = locate(origin, spread)
                    for tap in range(taps):
                        weight = tap_weight(fraction, UNIT, tap, taps, pitch, extent, steepness)
                        total = total + permute(load(pixels, start + tap, VECTOR), index) * weight
                    origin += step
                store(sums, 0, total * table[view, HEIGHT])
                for ray in range(min(together, cells - cell)):
                    sinogram[view, cell + ray] += sums[ray]


def with_margins(*arrays: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(arrays), len(arrays[0]), arrays[0].shape[1] + 2 * MARGIN), np.float32)
    for rows, array in zip(padded, arrays, strict=True):
        rows[:, MARGIN:-MARGIN] = array
    return padded.ravel()


def apply_to_slice(source: np.ndarray, result: np.ndarray, footprints: Footprints, forward: bool) -> None:
    """Project (`forward`) or back-project one array into `result`."""
    table, size, axis = footprints.table.numpy(), footprints.size, footprints.axis
    if forward:
        result[:] = 0
        pixels, counting = with_margins(source, source.T), np.arange(LANES, dtype=np.float32)
        step = max(32, _LEAST_JOB // size**2)
        jobs = [(view, min(view + step, len(table))) for view in range(0, len(table), step)]
        taps = (table[:, WIDTH] + table[:, RAMP]) / np.abs(table[:, [COS, SIN]]).max(axis=1)
        rays = Rays(table, size, axis, taps=constant(math.ceil(taps.max() - 1e-9)))
        run_jobs(lambda views: _project(pixels, result, rays, *views, counting), jobs)
    else:
        cells = with_margins(source)
        is_hat = bool((table[:, [WIDTH, RAMP]] == 1).all())
        rays = Rays(table, size, axis, hat=constant(is_hat), swept=constant(footprints.swept))
        down, right = np.divmod(np.arange(LANES), PATCH_COLUMNS)
        offsets = np.concatenate([right, -down]).astype(np.float32)
        run_jobs(
            lambda corner: _back_project(cells, result, rays, *corner, offsets),
            [(top, left) for top in range(0, size, BLOCK) for left in range(0, size, BLOCK)],
        )
