"""One tile of a single float32 slice of a fan. There is no batch to fill the lanes, so pixels or cells do."""

from typing import Any

import numpy as np

from learnfbp.operators.fan import EXACT, LINEAR
from learnfbp.operators.kernels.runtime import inlined
from learnfbp.operators.kernels.simd import (
    Lanes,
    absolute,
    fill,
    floor,
    gather,
    load,
    maximum,
    minimum,
    permute_two,
    store,
    truncate,
)
from learnfbp.operators.kernels.tiles import PIXELS, STRIDE, TILE, VIEWS, Scratch, Tile
from learnfbp.operators.kernels.weights import fan_shadow, sine_and_cosine


@inlined
def back_project_tile(
    images: np.ndarray, cells: np.ndarray, tile: Tile, taps: int, like: Any, scratch: Scratch
) -> None:
    """Neighbouring pixels fill the lanes. Their taps, which are in `scratch`, mostly lie in one short run."""
    starts, lanes = scratch.starts, len(like)
    for pixel in range(0, PIXELS, lanes):
        total = load(images, tile.number * PIXELS + pixel, like)
        for slot in range(VIEWS):
            entry = slot * PIXELS + pixel
            at = np.uintp(entry)
            corners = (
                starts[at],
                starts[at + np.uintp(TILE - 1)],
                starts[at + np.uintp(lanes - TILE)],
                starts[at + np.uintp(lanes - 1)],
            )
            base = max(min(corners) - 1, 0)  # Rounding may put a pixel's first cell one beyond the corners'.
            index, value = load(starts, entry, like) - base, fill(0.0, like)
            if max(corners) - base + taps < 2 * lanes:
                low, high = load(cells, base, like), load(cells, base + lanes, like)
                for tap in range(taps):
                    value = value + permute_two(low, high, index + tap) * load(
                        scratch.weights, tap * STRIDE + entry, like
                    )
            else:
                for tap in range(taps):
                    value = value + gather(cells, base + tap, index) * load(scratch.weights, tap * STRIDE + entry, like)
            total = total + value
        store(images, tile.number * PIXELS + pixel, total)


@inlined
def _find_spans(tile: Tile, taps: int, counting: Lanes, rays: Any, variant: Any, scratch: Scratch) -> None:
    """Store in `starts` the first cell of the tile in each view, and after those the cell beyond its last."""
    for slot in range(0, VIEWS, len(variant.vector)):
        rows, at = truncate(counting) * 2, 2 * (tile.first_view + slot)
        cos, sin = gather(rays.table, at, rows), gather(rays.table, at + 1, rows)
        least, most = fill(np.inf, counting), fill(-np.inf, counting)
        for corner in range(4):
            right, up = (
                fill(tile.x + corner % 2 * (TILE - 1), counting),
                fill(tile.y - corner // 2 * (TILE - 1), counting),
            )
            position = fan_shadow(right, up, cos, sin, rays, variant)[3] + (rays.axis + 1 - taps / 2)
            least, most = minimum(least, position), maximum(most, position)
        store(scratch.starts, slot, truncate(minimum(maximum(least, 0.0), rays.cells)))
        store(scratch.starts, VIEWS + slot, truncate(minimum(maximum(floor(most) + taps, 0.0), rays.cells)))


@inlined
def _along_rays(images: np.ndarray, tile: Tile, cell: Lanes, view: int, rays: Any, variant: Any) -> Lanes:
    """Return the tile's integrals along the rays of some cells, which are counted from the axis."""
    cos, sin, one = rays.table[view, 0], rays.table[view, 1], fill(1.0, cell)
    lean, run = sine_and_cosine(cell * rays.pitch) if len(variant.curved) else (cell * rays.pitch, one)
    of_x, of_y = run * cos + lean * sin, run * sin - lean * cos
    longer, ramp = maximum(absolute(of_x), absolute(of_y)), fill(rays.least_ramp, cell)
    if len(variant.shape) == LINEAR:
        ramp = longer
    elif len(variant.shape) == EXACT:
        ramp = maximum(minimum(absolute(of_x), absolute(of_y)), ramp)

    # Distances from a ray are in units of the ramp.
    steepness = one / ramp
    first, edge = (of_x * tile.x + of_y * tile.y - lean * rays.source) * steepness, longer * steepness * 0.5 + 0.5
    rightwards, downwards, total = of_x * steepness, of_y * steepness, fill(0.0, cell)
    for row in range(TILE):
        start, of_row = first - downwards * row, fill(0.0, cell)
        for column in range(TILE):
            weight = minimum(maximum(edge - absolute(rightwards * column + start), 0.0), 1.0)
            of_row = of_row + weight * images[np.uintp(tile.number * PIXELS + row * TILE + column)]
        total = total + of_row
    return total / longer


@inlined
def project_tile(
    images: np.ndarray, cells: np.ndarray, tile: Tile, taps: int, rays: Any, variant: Any, scratch: Scratch
) -> None:
    """Neighbouring cells fill the lanes, and each pixel is weighted against all of them.

    Most of those weights are zero. That wastes lanes, but costs less than a scatter.
    """
    like = variant.vector
    counting = load(scratch.offsets, 0, like) - load(scratch.offsets, PIXELS, like) * TILE
    _find_spans(tile, taps, counting, rays, variant, scratch)
    for slot in range(VIEWS):
        for first in range(scratch.starts[slot], scratch.starts[VIEWS + slot], len(like)):
            sums = _along_rays(images, tile, counting + first - rays.axis, tile.first_view + slot, rays, variant)
            is_in_view = minimum(maximum(rays.cells - first - counting, 0.0), 1.0)
            at = slot * rays.cells + first
            store(cells, at, load(cells, at, like) + sums * is_in_view)
