"""CPU kernels for parallel rays that put the batch in the lanes of a vector, in the layout of `tiles`."""

from typing import NamedTuple

import numpy as np

from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.kernels import simd
from learnfbp.operators.kernels.lanes import Layout, copy_rows
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import absolute, fill, load, maximum, minimum, store, to_float, truncate
from learnfbp.operators.kernels.tiles import PIXELS, STRIDE, TILE, VIEWS, Job, Tiling, exchange, tile_offsets
from learnfbp.operators.kernels.weights import keys, swept_ramp, tap_weight

PER_VIEW = constant(VIEWS)


class Variant(NamedTuple):
    """What a kernel is compiled for.

    Attributes:
        lanes: The images that go through together.
        vector: The pixels whose weights are computed together.
        taps: The cells that a pixel touches.
        cubic: One if the footprint is Keys' cubic.
        swept: One if a view stands for an arc.
    """

    lanes: Constant
    vector: Constant
    taps: Constant
    cubic: Constant
    swept: Constant


class Rays(NamedTuple):
    """The footprints, as the kernels read them.

    Attributes:
        precise: The table's columns in float64.
        rounded: Its rows in the type of the data.
        size: The pixels along each side.
        axis: In cells.
        cells: In a view, with the empty ones at its ends.
    """

    precise: np.ndarray
    rounded: np.ndarray
    size: int
    axis: float
    cells: int


class Scratch(NamedTuple):
    """A job's own memory, for one tile under `VIEWS` views.

    Attributes:
        starts: For each view and pixel, where its first cell is stored.
        weights: For each tap, view and pixel.
        offsets: Each pixel's distance from the tile's corner: to the right, and then up.
        wholes: For each view, a cell before the tile's shadow.
        corners: For each view, the corner's distance from that cell.
    """

    starts: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    wholes: np.ndarray
    corners: np.ndarray


@inlined
def _find_taps(x: float, y: float, first_view: int, rays: Rays, variant: Variant, scratch: Scratch) -> None:
    """Store the first cell and the weights of each pixel of the tile at (x, y), for `VIEWS` views."""
    vector, taps, cells = variant.vector, len(variant.taps), rays.cells
    starts, weights, offsets, wholes, corners = scratch
    # Whole cells are split off in float64, which leaves small, positive positions that float32 holds well.
    cos, sin = load(rays.precise[COS], first_view, PER_VIEW), load(rays.precise[SIN], first_view, PER_VIEW)
    corner = cos * x + sin * y + (rays.axis + 1 + taps / 2)
    whole = truncate(corner + (minimum(cos, 0.0) - maximum(sin, 0.0)) * TILE - 2.0)
    store(wholes, 0, whole)
    store(corners, 0, to_float(corner - to_float(whole, corner), vector))
    for slot in range(VIEWS):
        row = rays.rounded[np.uintp(first_view + slot)]
        for pixel in range(0, PIXELS, len(vector)):
            entry = slot * PIXELS + pixel
            right, up = load(offsets, pixel, vector), load(offsets, PIXELS + pixel, vector)
            position = right * row[COS] + corners[slot] + up * row[SIN]
            first = truncate(position)
            start = minimum(maximum(first + wholes[slot], 0), cells - taps)
            store(starts, entry, (start + slot * cells) * len(variant.lanes))
            fraction = position - to_float(first, vector)
            steepness = 1.0 / fill(row[RAMP], vector)
            if len(variant.swept):
                steepness = 1.0 / swept_ramp((up + y) * row[COS] - (right + x) * row[SIN], row[SWEEP], row[RAMP])
            for tap in range(taps):
                if len(variant.cubic):
                    weight = keys(absolute(fraction + (taps / 2 - 1 - tap)) / row[WIDTH])
                else:
                    weight = tap_weight(fraction, 1.0, tap, taps, 1.0, row[WIDTH], steepness)
                store(weights, tap * STRIDE + entry, weight * row[HEIGHT])


@kernel
def _apply(images: np.ndarray, sinograms: np.ndarray, rays: Rays, variant: Variant, job: Job, forward: bool) -> None:
    """Add one direction's result for a job. `sinograms` has just the job's views."""
    starts, weights = aligned_zeros(STRIDE, np.int32), aligned_zeros(len(variant.taps) * STRIDE, images.dtype)
    scratch = Scratch(
        starts, weights, tile_offsets(images.dtype), np.empty(VIEWS, np.int32), np.empty(VIEWS, images.dtype)
    )
    middle, tiles_across = (rays.size - 1) / 2, -(-rays.size // TILE)
    for view in range(job.first_view, job.last_view, VIEWS):
        cells = sinograms[(view - job.first_view) * rays.cells * len(variant.lanes) :]
        for row in range(job.top, job.bottom):
            for column in range(job.left, job.right):
                _find_taps(column * TILE - middle, middle - row * TILE, view, rays, variant, scratch)
                tile = row * tiles_across + column
                exchange(images, tile, cells, starts, weights, variant.lanes, len(variant.taps), forward)


@kernel
def _project(images: np.ndarray, result: np.ndarray, layout: Layout, rays: Rays, variant: Variant, job: Job) -> None:
    """Project a job's views, and copy them out while they are still in the cache."""
    sinograms = aligned_zeros((job.last_view - job.first_view) * rays.cells * layout.lanes, images.dtype)
    _apply(images, sinograms, rays, variant, job, np.bool_(True))
    count = min(job.last_view, result.shape[1]) - job.first_view
    copy_rows(
        result, job.first_view, sinograms, layout.rows[:count], layout.columns, len(variant.lanes), np.bool_(False)
    )


def apply_in_lanes(source: np.ndarray, result: np.ndarray, footprints: Footprints, lanes: int, forward: bool) -> None:
    """Project (`forward`) or back-project a contiguous batch of at most `lanes` arrays into `result`."""
    dtype, tiling = (
        source.dtype,
        Tiling(footprints.size, footprints.sinogram_shape, footprints.taps, lanes, source.dtype),
    )
    table = tiling.with_spare_views(footprints.table.numpy())
    rays = Rays(table.T.copy(), table.astype(dtype), footprints.size, footprints.axis, tiling.cells)
    counts = (lanes, simd.WIDTH * 4 // dtype.itemsize, footprints.taps, footprints.cubic, footprints.swept)
    variant = Variant(*(constant(count, dtype.type) for count in counts))
    if forward:
        tiling.project(source, lambda images, layout, job: _project(images, result, layout, rays, variant, job))
    else:
        tiling.back_project(source, result, lambda images, views, job: _apply(images, views, rays, variant, job, False))
