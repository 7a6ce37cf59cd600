"""CPU kernels for parallel rays that put the batch in the lanes of a vector, in the layout of `tiles`."""

from typing import Any, NamedTuple

import numpy as np

from learnfbp.operators.footprints import COS, HEIGHT, RAMP, SIN, SWEEP, WIDTH, Footprints
from learnfbp.operators.kernels import simd
from learnfbp.operators.kernels.runtime import Constant, constant, inlined
from learnfbp.operators.kernels.simd import absolute, fill, load, maximum, minimum, store, to_float, truncate
from learnfbp.operators.kernels.tiles import PIXELS, STRIDE, TILE, VIEWS, Scratch, Tile, Tiling, exchange, visits_tiles
from learnfbp.operators.kernels.weights import keys, swept_ramp, tap_weight

PER_VIEW = constant(VIEWS)


class ParallelVariant(NamedTuple):
    """The compile-time constants of a kernel.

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


class ParallelSetting(NamedTuple):
    """The footprints, as the kernels read them.

    Attributes:
        precise: The table's columns in float64.
        rounded: Its rows in the type of the data.
        size: The pixels along each side.
        axis: In cells.
        cells: In a view, with the empty ones at its ends.
        taps: The cells that a pixel touches.
    """

    precise: np.ndarray
    rounded: np.ndarray
    size: int
    axis: float
    cells: int
    taps: int


@inlined
def _find_taps(
    x: float, y: float, first_view: int, rays: ParallelSetting, variant: ParallelVariant, scratch: Scratch
) -> None:
    """Store the first cell and the weights of each pixel of the tile at (x, y), for `VIEWS` views."""
    vector, taps, cells = variant.vector, len(variant.taps), rays.cells
    # For each view, `wholes` gets a cell before the tile's shadow, and `corners` the distance of its corner from that.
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


@visits_tiles(ParallelSetting)
def _visit(images: Any, cells: Any, tile: Tile, rays: Any, variant: Any, scratch: Scratch, forward: bool) -> None:
    _find_taps(tile.x, tile.y, tile.first_view, rays, variant, scratch)
    exchange(images, tile.number, cells, scratch, variant.lanes, variant.taps, forward)


def apply_in_lanes(source: np.ndarray, result: np.ndarray, footprints: Footprints, lanes: int, forward: bool) -> None:
    """Project (`forward`) or back-project a contiguous batch of at most `lanes` arrays into `result`."""
    dtype, taps = source.dtype, footprints.taps
    tiling = Tiling(footprints.size, footprints.sinogram_shape, taps, lanes, dtype)
    table = tiling.with_spare_views(footprints.table.numpy())
    rays = ParallelSetting(table.T.copy(), table.astype(dtype), footprints.size, footprints.axis, tiling.cells, taps)
    counts = (lanes, simd.WIDTH * 4 // dtype.itemsize, taps, footprints.cubic, footprints.swept)
    tiling.apply(source, result, rays, ParallelVariant(*(constant(count, dtype.type) for count in counts)), forward)
