"""CPU kernels that put the batch in the lanes of a vector.

All images of a batch share their taps, so a tap is one contiguous load and nothing is gathered. Both directions
are one routine with the same taps and weights, which makes each the exact transpose of the other.

Images are stored as 8 x 8 tiles, and sinograms with `taps` empty cells at both ends of each view, where the taps
that miss the detector go. A tile is taken through 16 views at a time.
"""

from functools import partial
from typing import Any

import numpy as np

from learnfbp.operators import simd
from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.lanes import Layout
from learnfbp.operators.runtime import aligned_zeros, inlined, kernel, run_jobs
from learnfbp.operators.simd import absolute, fill, load, maximum, minimum, prefetch, store, to_float, truncate
from learnfbp.operators.weights import keys, swept_steepness, tap_weight

TILE = 8
PIXELS = TILE * TILE
VIEWS = 16
PER_VIEW = (0,) * VIEWS
STRIDE = VIEWS * PIXELS  # From the weights of one tap to those of the next.


@inlined
def _find_taps(x: float, y: float, first_view: int, tables: Any, shape: Any, scratch: Any, like: Any) -> None:
    """Store the first cell and the weights of each pixel of the tile at (x, y), for `VIEWS` views."""
    axis, cells, cubic, swept = shape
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
                steepness = swept_steepness((up + y) * row[COS] - (right + x) * row[SIN], row[SWEEP], row[RAMP])
            for tap in range(len(taps)):
                if len(cubic):
                    weight = keys(absolute(fraction + (len(taps) / 2 - 1 - tap)) / row[WIDTH])
                else:
                    weight = tap_weight(fraction, 1.0, tap, len(taps), 1.0, row[WIDTH], steepness)
                store(weights, tap * STRIDE + entry, weight * row[HEIGHT])


@kernel
def _apply(
    images: Any, sinograms: Any, tables: Any, size: int, shape: Any, job: Any, scratch: Any, like: Any, forward: bool
) -> None:
    """Add one direction's result for the views of `tables`, and a range of tile rows and tile columns."""
    starts, weights = scratch[:2]
    lanes, _, taps = like
    top, bottom, left, right = job
    middle, tiles_across = (size - 1) / 2, -(-size // TILE)
    for view in range(0, len(tables[1]), VIEWS):
        cells = sinograms[view * shape[1] * len(lanes) :]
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
    down, right = np.divmod(np.arange(PIXELS), TILE)
    offsets = np.concatenate([right, -down]).astype(dtype)
    like = tuple((dtype.type(0),) * count for count in (lanes, simd.WIDTH * 4 // dtype.itemsize, taps))
    # The length of a tuple is a part of its type, so Numba compiles a kernel for just these sizes and cases.
    shape = (footprints.axis, cells, (0,) * footprints.cubic, (0,) * footprints.swept)

    def apply(sinograms: np.ndarray, rows: np.ndarray, block: tuple[int, ...]) -> None:
        wholes, corners = np.empty(VIEWS, np.int32), np.empty(VIEWS, dtype)
        scratch = (aligned_zeros(STRIDE, np.int32), aligned_zeros(taps * STRIDE, dtype), offsets, wholes, corners)
        _apply(images, sinograms, (rows.T.copy(), rows.astype(dtype)), size, shape, block, scratch, like, forward)

    if forward:  # Each job owns some views.
        step = VIEWS * max(1, min(2**15 // size**2, views // (8 * VIEWS)))

        def project(start: int) -> None:
            sinograms = aligned_zeros(step * cells * lanes, dtype)
            apply(sinograms, table[start : start + step], (0, tiles, 0, tiles))
            view_layout.copy(result, range(start, min(start + step, views)), sinograms, False, threaded=False)

        image_layout.copy(source, range(size), images, True)
        run_jobs(project, range(0, views, step))
    else:  # Each job owns a block of tiles that fits in the L2 cache, under as many views as fit in the L3.
        side = min(8, max(2, tiles // 4))
        spans = [(start, min(start + side, tiles)) for start in range(0, tiles, side)]
        blocks = [(*rows, *columns) for rows in spans for columns in spans]
        step = min(len(table), VIEWS * max(2, 2**23 // (VIEWS * cells * lanes * dtype.itemsize)))
        sinograms = aligned_zeros(step * cells * lanes, dtype)
        for start in range(0, views, step):
            sinograms[(views - start) * cells * lanes :] = 0
            view_layout.copy(source, range(start, min(start + step, views)), sinograms, True)
            run_jobs(partial(apply, sinograms, table[start : start + step]), blocks)
        image_layout.copy(result, range(size), images, False)
