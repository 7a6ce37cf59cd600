"""CPU kernels that put the batch in the lanes of a vector.

All images of a batch share their taps, so a tap is one contiguous load and nothing is gathered. Both directions
are one routine with the same taps and weights, which makes each the exact transpose of the other.

Images are stored as 8 x 8 tiles, and sinograms with `taps` empty cells at both ends of each view, where the taps
that miss the detector go. A tile is taken through 16 views at a time.
"""

from typing import Any

import numpy as np

from learnfbp.operators import simd
from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.lanes import Layout, copy_rows
from learnfbp.operators.runtime import aligned_zeros, inlined, kernel
from learnfbp.operators.simd import absolute, fill, load, maximum, minimum, prefetch, store, to_float, truncate
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.weights import keys, swept_ramp, tap_weight

TILE = 8
PIXELS = TILE * TILE
VIEWS = 16
PER_VIEW = (0,) * VIEWS
STRIDE = VIEWS * PIXELS  # From the weights of one tap to those of the next.


@inlined
def _find_taps(x: float, y: float, first_view: int, tables: Any, shape: Any, scratch: Any, like: Any) -> None:
    """Store the first cell and the weights of each pixel of the tile at (x, y), for `VIEWS` views."""
    _, axis, cells, cubic, swept = shape
    starts, weights, offsets, wholes, corners = scratch
    lanes, vector, taps = like
    precise, table = tables
    # Whole cells are split off in float64, which leaves small, positive positions that float32 holds well.
    cos, sin = load(precise[COS], first_view, PER_VIEW), load(precise[SIN], first_view, PER_VIEW)
    corner = cos * x + sin * y + (axis + 1 + len(taps) / 2)
    whole = truncate(corner + (minimum(cos, 0.0) - maximum(sin, 0.0)) * TILE - 2.0)
    store(wholes, 0, whole)
    store(corners, 0, to_float(corner - to_float(whole, corner), vector))
    for slot in range(VIEWS):
        row = table[np.uintp(first_view + slot)]
        for pixel in range(0, PIXELS, len(vector)):
            entry = slot * PIXELS + pixel
            right, up = load(offsets, pixel, vector), load(offsets, PIXELS + pixel, vector)
            position = right * row[COS] + corners[slot] + up * row[SIN]
            first = truncate(position)
            start = minimum(maximum(first + wholes[slot], 0), cells - len(taps))
            store(starts, entry, (start + slot * cells) * len(lanes))
            fraction = position - to_float(first, vector)
            steepness = 1.0 / fill(row[RAMP], vector)
            if len(swept):
                steepness = 1.0 / swept_ramp((up + y) * row[COS] - (right + x) * row[SIN], row[SWEEP], row[RAMP])
            for tap in range(len(taps)):
                if len(cubic):
                    weight = keys(absolute(fraction + (len(taps) / 2 - 1 - tap)) / row[WIDTH])
                else:
                    weight = tap_weight(fraction, 1.0, tap, len(taps), 1.0, row[WIDTH], steepness)
                store(weights, tap * STRIDE + entry, weight * row[HEIGHT])


@kernel
def _apply(images: Any, sinograms: Any, tables: Any, shape: Any, job: Any, like: Any, forward: bool) -> None:
    """Add one direction's result for a range of views, tile rows and tile columns. `sinograms` has just those views."""
    lanes, _, taps = like
    first_view, last_view, top, bottom, left, right = job
    starts, weights = aligned_zeros(STRIDE, np.int32), aligned_zeros(len(taps) * STRIDE, images.dtype)
    offsets = aligned_zeros(2 * PIXELS, images.dtype)
    for pixel in range(PIXELS):
        offsets[pixel], offsets[PIXELS + pixel] = pixel % TILE, -(pixel // TILE)
    scratch = (starts, weights, offsets, np.empty(VIEWS, np.int32), np.empty(VIEWS, images.dtype))
    middle, tiles_across = (shape[0] - 1) / 2, -(-shape[0] // TILE)
    for view in range(first_view, last_view, VIEWS):
        cells = sinograms[(view - first_view) * shape[2] * len(lanes) :]
        for row in range(top, bottom):
            for column in range(left, right):
                _find_taps(column * TILE - middle, middle - row * TILE, view, tables, shape, scratch, like)
                for pixel in range(PIXELS):
                    at = ((row * tiles_across + column) * PIXELS + pixel) * len(lanes)
                    value = load(images, at, lanes)
                    prefetch(images, at + 16 * len(lanes), lanes)
                    if forward:
                        for slot in range(VIEWS):
                            entry = np.uintp(slot * PIXELS + pixel)
                            start = starts[entry]
                            for tap in range(len(taps)):
                                cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                                store(cells, cell, load(cells, cell, lanes) + value * weight)
                    else:
                        total = fill(0.0, lanes)
                        for slot in range(VIEWS):
                            entry = np.uintp(slot * PIXELS + pixel)
                            start = starts[entry]
                            for tap in range(len(taps)):
                                cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                                total = total + load(cells, cell, lanes) * weight
                        store(images, at, value + total)


@kernel
def _project(images: Any, tables: Any, shape: Any, job: Any, like: Any, result: Any, rows: Any, columns: Any) -> None:
    """Project a job's views, and copy them out while they are still in the cache."""
    sinograms = aligned_zeros((job[1] - job[0]) * shape[2] * len(like[0]), images.dtype)
    _apply(images, sinograms, tables, shape, job, like, np.bool_(True))
    count = min(job[1], result.shape[1]) - job[0]
    copy_rows(result, job[0], sinograms, rows[:count], columns, len(like[0]), np.bool_(False))


def apply_in_lanes(source: np.ndarray, result: np.ndarray, footprints: Footprints, lanes: int, forward: bool) -> None:
    """Project (`forward`) or back-project a contiguous batch of at most `lanes` arrays into `result`."""
    size, taps, dtype = footprints.size, footprints.taps, source.dtype
    table = footprints.table.numpy()
    views, tiles, cells = len(table), -(-size // TILE), footprints.cells + 2 * taps
    table = table[np.minimum(np.arange(views + -views % VIEWS), views - 1)]  # The spare views stay empty, or unread.

    tile, within = np.divmod(np.arange(size), TILE)
    image_layout = Layout(tile * tiles * PIXELS + within * TILE, tile * PIXELS + within, lanes)
    view_layout = Layout(np.arange(views) * cells, np.arange(taps, cells - taps), lanes)
    images = aligned_zeros(tiles**2 * PIXELS * lanes, dtype)
    tables = (table.T.copy(), table.astype(dtype))
    like = tuple((dtype.type(0),) * count for count in (lanes, simd.WIDTH * 4 // dtype.itemsize, taps))
    # The length of a tuple is a part of its type, so Numba compiles a kernel for just these sizes and cases.
    shape = (size, footprints.axis, cells, (0,) * footprints.cubic, (0,) * footprints.swept)

    if forward:  # Each job owns some views.
        step = VIEWS * max(1, min(2**14 // size**2, views // (4 * VIEWS)))
        rows, columns, _ = view_layout
        jobs = [(view, min(view + step, len(table)), 0, tiles, 0, tiles) for view in range(0, views, step)]
        image_layout.copy(source, range(size), images, True)
        run_jobs(lambda job: _project(images, tables, shape, job, like, result, rows, columns), jobs)
    else:  # Each job owns a block of tiles that fits in the L2 cache, under as many views as fit in the L3.
        side = min(8, max(2, tiles // 3))
        spans = [(start, min(start + side, tiles)) for start in range(0, tiles, side)]
        step = min(len(table), VIEWS * max(2, 2**22 // (VIEWS * cells * lanes * dtype.itemsize)))
        sinograms = aligned_zeros(step * cells * lanes, dtype)
        for view in range(0, views, step):
            sinograms[(views - view) * cells * lanes :] = 0
            view_layout.copy(source, range(view, min(view + step, views)), sinograms, True)
            jobs = [(view, min(view + step, len(table)), *down, *across) for down in spans for across in spans]
            run_jobs(lambda job: _apply(images, sinograms, tables, shape, job, like, False), jobs)
        image_layout.copy(result, range(size), images, False)
