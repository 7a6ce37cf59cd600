"""CPU kernels that put the batch in the lanes of a vector.

All images of a batch share their taps, so a tap is one contiguous load and nothing is gathered. Both directions
are one routine with the same taps and weights, which makes each the exact transpose of the other.

Images are stored as 8 x 8 tiles, and sinograms with `taps` empty cells at both ends of each view, where the taps
that miss the detector go. A tile is taken through 16 views at a time.
"""

from typing import NamedTuple

import numpy as np

from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.kernels import simd
from learnfbp.operators.kernels.lanes import Layout, copy_rows
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import absolute, fill, load, maximum, minimum, prefetch, store, to_float, truncate
from learnfbp.operators.kernels.weights import keys, swept_ramp, tap_weight
from learnfbp.operators.threads import run_jobs

TILE = 8
PIXELS = TILE * TILE
VIEWS = 16
PER_VIEW = constant(VIEWS)
STRIDE = VIEWS * PIXELS  # From the weights of one tap to those of the next.
_AHEAD = 16  # Pixels that are fetched before they are needed.
_LEAST_JOB = 2**14  # Pixels times groups of views, below which starting a job costs more than it does.
_L3_BYTES = 2**22  # Of the views that all jobs of a back-projection share.
_MOST_TILES = 8  # Along the side of a job of back-projection, so that it fits in the L2 cache.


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


class Job(NamedTuple):
    """A range of views, and a block of tiles. The last view, the bottom and the right are not included."""

    first_view: int
    last_view: int
    top: int
    bottom: int
    left: int
    right: int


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


@inlined
def _exchange(
    images: np.ndarray, tile: int, cells: np.ndarray, variant: Variant, scratch: Scratch, forward: bool
) -> None:
    """Add a tile to the cells of `VIEWS` views (`forward`), or those to the tile."""
    lanes, taps, starts, weights = variant.lanes, len(variant.taps), scratch.starts, scratch.weights
    for pixel in range(PIXELS):
        at = (tile * PIXELS + pixel) * len(lanes)
        value = load(images, at, lanes)
        prefetch(images, at + _AHEAD * len(lanes), lanes)
        if forward:
            for slot in range(VIEWS):
                entry = np.uintp(slot * PIXELS + pixel)
                start = starts[entry]
                for tap in range(taps):
                    cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                    store(cells, cell, load(cells, cell, lanes) + value * weight)
        else:
            total = fill(0.0, lanes)
            for slot in range(VIEWS):
                entry = np.uintp(slot * PIXELS + pixel)
                start = starts[entry]
                for tap in range(taps):
                    cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                    total = total + load(cells, cell, lanes) * weight
            store(images, at, value + total)


@kernel
def _apply(images: np.ndarray, sinograms: np.ndarray, rays: Rays, variant: Variant, job: Job, forward: bool) -> None:
    """Add one direction's result for a job. `sinograms` has just the job's views."""
    offsets = aligned_zeros(2 * PIXELS, images.dtype)
    for pixel in range(PIXELS):
        offsets[pixel], offsets[PIXELS + pixel] = pixel % TILE, -(pixel // TILE)
    starts, weights = aligned_zeros(STRIDE, np.int32), aligned_zeros(len(variant.taps) * STRIDE, images.dtype)
    scratch = Scratch(starts, weights, offsets, np.empty(VIEWS, np.int32), np.empty(VIEWS, images.dtype))
    middle, tiles_across = (rays.size - 1) / 2, -(-rays.size // TILE)
    for view in range(job.first_view, job.last_view, VIEWS):
        cells = sinograms[(view - job.first_view) * rays.cells * len(variant.lanes) :]
        for row in range(job.top, job.bottom):
            for column in range(job.left, job.right):
                _find_taps(column * TILE - middle, middle - row * TILE, view, rays, variant, scratch)
                _exchange(images, row * tiles_across + column, cells, variant, scratch, forward)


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
    size, taps, dtype = footprints.size, footprints.taps, source.dtype
    table = footprints.table.numpy()
    views, tiles, cells = len(table), -(-size // TILE), footprints.cells + 2 * taps
    table = table[np.minimum(np.arange(views + -views % VIEWS), views - 1)]  # The spare views stay empty, or unread.
    rays = Rays(table.T.copy(), table.astype(dtype), size, footprints.axis, cells)
    counts = (lanes, simd.WIDTH * 4 // dtype.itemsize, taps, footprints.cubic, footprints.swept)
    variant = Variant(*(constant(count, dtype.type) for count in counts))

    tile, within = np.divmod(np.arange(size), TILE)
    image_layout = Layout(tile * tiles * PIXELS + within * TILE, tile * PIXELS + within, lanes)
    view_layout = Layout(np.arange(views) * cells, np.arange(taps, cells - taps), lanes)
    images = aligned_zeros(tiles**2 * PIXELS * lanes, dtype)

    if forward:  # Each job owns some views.
        step = VIEWS * max(1, min(_LEAST_JOB // size**2, views // (4 * VIEWS)))
        jobs = [Job(view, min(view + step, len(table)), 0, tiles, 0, tiles) for view in range(0, views, step)]
        image_layout.copy(source, range(size), images, True)
        run_jobs(lambda job: _project(images, result, view_layout, rays, variant, job), jobs)
    else:  # Each job owns a block of tiles.
        side = min(_MOST_TILES, max(2, tiles // 3))
        spans = [(start, min(start + side, tiles)) for start in range(0, tiles, side)]
        step = min(len(table), VIEWS * max(2, _L3_BYTES // (VIEWS * cells * lanes * dtype.itemsize)))
        sinograms = aligned_zeros(step * cells * lanes, dtype)
        for view in range(0, views, step):
            sinograms[(views - view) * cells * lanes :] = 0
            view_layout.copy(source, range(view, min(view + step, views)), sinograms, True)
            jobs = [Job(view, min(view + step, len(table)), *down, *across) for down in spans for across in spans]
            run_jobs(lambda job: _apply(images, sinograms, rays, variant, job, False), jobs)
        image_layout.copy(result, range(size), images, False)
