"""What the kernels for batches share, whatever their rays: the layout, the jobs, and the innermost loop.

All images of a batch share their taps, so a tap is one contiguous load and nothing is gathered. Both directions
are one routine with the same taps and weights, which makes each the exact transpose of the other.

Images are stored as 8 x 8 tiles, and sinograms with `taps` empty cells at both ends of each view, where the taps
that miss the detector go. A tile is taken through 16 views at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from learnfbp.operators.kernels.lanes import Layout
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, inlined
from learnfbp.operators.kernels.simd import fill, load, prefetch, store
from learnfbp.operators.threads import run_jobs

TILE = 8
PIXELS = TILE * TILE
VIEWS = 16
STRIDE = VIEWS * PIXELS  # From the weights of one tap to those of the next.
_AHEAD = 16  # Pixels that are fetched before they are needed.
_LEAST_JOB = 2**14  # Pixels times groups of views, below which starting a job costs more than it does.
_L3_BYTES = 2**22  # Of the views that all jobs of a back-projection share.
_MOST_TILES = 8  # Along the side of a job of back-projection, so that it fits in the L2 cache.


class Job(NamedTuple):
    """A range of views, and a block of tiles. The last view, the bottom and the right are not included."""

    first_view: int
    last_view: int
    top: int
    bottom: int
    left: int
    right: int


@inlined
def tile_offsets(dtype: Any) -> np.ndarray:
    """Return each pixel's distance from its tile's corner: to the right, and then up."""
    offsets = aligned_zeros(2 * PIXELS, dtype)
    for pixel in range(PIXELS):
        offsets[pixel], offsets[PIXELS + pixel] = pixel % TILE, -(pixel // TILE)
    return offsets


@inlined
def exchange(
    images: np.ndarray,
    tile: int,
    cells: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    lanes: Constant,
    taps: int,
    forward: bool,
) -> None:
    """Add a tile to the cells of `VIEWS` views (`forward`), or those to the tile.

    For each view and pixel, `starts` says where its first cell is stored. `weights` are for each tap, view and pixel.
    """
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


class Tiling:
    """Lays out a batch of at most `lanes` arrays, and shares its work out in jobs."""

    def __init__(self, size: int, shape: tuple[int, int], taps: int, lanes: int, dtype: np.dtype) -> None:
        self._size, self._views, self._lanes, self._dtype = size, shape[0], lanes, dtype
        self._tiles, self._all_views, self.cells = -(-size // TILE), shape[0] + -shape[0] % VIEWS, shape[1] + 2 * taps
        tile, within = np.divmod(np.arange(size), TILE)
        self._image_layout = Layout(tile * self._tiles * PIXELS + within * TILE, tile * PIXELS + within, lanes)
        self._view_layout = Layout(np.arange(self._views) * self.cells, np.arange(taps, self.cells - taps), lanes)
        self._images = aligned_zeros(self._tiles**2 * PIXELS * lanes, dtype)

    def with_spare_views(self, table: np.ndarray) -> np.ndarray:
        """Fill a table up to whole groups of views. The spare views stay empty, or unread."""
        return table[np.minimum(np.arange(self._all_views), self._views - 1)]

    def project(self, source: np.ndarray, work: Callable[[np.ndarray, Layout, Job], None]) -> None:
        """Call `work` with the tiled images and the views' layout. Each job owns some views."""
        step, tiles = VIEWS * max(1, min(_LEAST_JOB // self._size**2, self._views // (4 * VIEWS))), self._tiles
        jobs = [
            Job(view, min(view + step, self._all_views), 0, tiles, 0, tiles) for view in range(0, self._views, step)
        ]
        self._image_layout.copy(source, range(self._size), self._images, True)
        run_jobs(lambda job: work(self._images, self._view_layout, job), jobs)

    def back_project(
        self, source: np.ndarray, result: np.ndarray, work: Callable[[np.ndarray, np.ndarray, Job], None]
    ) -> None:
        """Call `work` with the tiled images and the job's views. Each job owns a block of tiles."""
        side, views, per_view = min(_MOST_TILES, max(2, self._tiles // 3)), self._views, self.cells * self._lanes
        spans = [(start, min(start + side, self._tiles)) for start in range(0, self._tiles, side)]
        step = min(self._all_views, VIEWS * max(2, _L3_BYTES // (VIEWS * per_view * self._dtype.itemsize)))
        sinograms = aligned_zeros(step * per_view, self._dtype)
        for view in range(0, views, step):
            sinograms[(views - view) * per_view :] = 0
            self._view_layout.copy(source, range(view, min(view + step, views)), sinograms, True)
            jobs = [Job(view, min(view + step, self._all_views), *down, *across) for down in spans for across in spans]
            run_jobs(lambda job: work(self._images, sinograms, job), jobs)
        self._image_layout.copy(result, range(self._size), self._images, False)
