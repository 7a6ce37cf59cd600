"""What the kernels for batches share, whatever their rays: the layout, the jobs, and the loops.

A geometry adds only how to find the taps of one tile: see `visits_tiles`.

All images of a batch share their taps, so a tap is one contiguous load and nothing is gathered. Both directions
are one routine with the same taps and weights, which makes each the exact transpose of the other.

Images are stored as 8 x 8 tiles, and sinograms with `taps` empty cells at both ends of each view, where the taps
that miss the detector go. A tile is taken through 16 views at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from learnfbp.operators.kernels.lanes import Layout, copy_rows
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, inlined, kernel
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


class Scratch(NamedTuple):
    """A job's own memory, for one tile under `VIEWS` views.

    Attributes:
        starts: For each view and pixel, where its first cell is stored.
        weights: For each tap, view and pixel.
        offsets: Each pixel's distance from the tile's corner: to the right, and then up.
        wholes: An integer for each view, for the geometry's own use.
        fractions: The same, in the type of the data.
    """

    starts: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    wholes: np.ndarray
    fractions: np.ndarray


class Tile(NamedTuple):
    """A tile's number, the place of its upper left pixel, and the first of the views that it is taken through."""

    number: int
    x: float
    y: float
    first_view: int


def count_of(taps: Constant | int) -> int:
    """Return a count that is given either as a `Constant` or as a plain integer."""
    raise NotImplementedError("This runs only within a kernel.")


@overload(count_of, jit_options={"forceinline": True}, strict=False)
def _count_in_kernel(taps: Any) -> Any:
    return (lambda taps: len(taps)) if isinstance(taps, types.BaseTuple) else (lambda taps: taps)


@inlined
def exchange(
    images: np.ndarray, tile: int, cells: np.ndarray, scratch: Scratch, lanes: Constant, taps: Any, forward: bool
) -> None:
    """Add a tile to the cells of `VIEWS` views (`forward`), or those to the tile.

    `taps` is a `Constant` wherever it can be. LLVM optimises this function before it inlines it, and would by then
    have laid out the innermost loop for any count, which is slower.
    """
    starts, weights = scratch.starts, scratch.weights
    for pixel in range(PIXELS):
        at = (tile * PIXELS + pixel) * len(lanes)
        value = load(images, at, lanes)
        prefetch(images, at + _AHEAD * len(lanes), lanes)
        if forward:
            for slot in range(VIEWS):
                entry = np.uintp(slot * PIXELS + pixel)
                start = starts[entry]
                for tap in range(count_of(taps)):
                    cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                    store(cells, cell, load(cells, cell, lanes) + value * weight)
        else:
            total = fill(0.0, lanes)
            for slot in range(VIEWS):
                entry = np.uintp(slot * PIXELS + pixel)
                start = starts[entry]
                for tap in range(count_of(taps)):
                    cell, weight = start + tap * len(lanes), weights[entry + np.uintp(tap * STRIDE)]
                    total = total + load(cells, cell, lanes) * weight
            store(images, at, value + total)


def _visit(images: Any, cells: Any, tile: Any, rays: Any, variant: Any, scratch: Any, forward: Any) -> None:
    """Find the taps of a tile and `exchange` it, in the way of the geometry that `rays` belong to."""
    raise NotImplementedError("This runs only within a kernel.")


def visits_tiles(kind: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a function the `_visit` for one kind of rays, which is a named tuple with `size`, `cells` and `taps`."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        @overload(_visit, jit_options={"error_model": "numpy", "forceinline": True}, strict=False)
        def choose(images: Any, cells: Any, tile: Any, rays: Any, variant: Any, scratch: Any, forward: Any) -> Any:
            return function if rays.instance_class is kind else None

        return function

    return register


@kernel
def _apply(
    images: np.ndarray, sinograms: np.ndarray, rays: Any, variant: Any, lanes: int, job: Job, forward: bool
) -> None:
    """Add one direction's result for a job. `sinograms` has just the job's views."""
    offsets = aligned_zeros(2 * PIXELS, images.dtype)
    for pixel in range(PIXELS):
        offsets[pixel], offsets[PIXELS + pixel] = pixel % TILE, -(pixel // TILE)
    starts, weights = aligned_zeros(STRIDE, np.int32), aligned_zeros(rays.taps * STRIDE, images.dtype)
    scratch = Scratch(starts, weights, offsets, np.empty(VIEWS, np.int32), np.empty(VIEWS, images.dtype))
    middle, tiles_across = (rays.size - 1) / 2, -(-rays.size // TILE)
    for view in range(job.first_view, job.last_view, VIEWS):
        cells = sinograms[(view - job.first_view) * rays.cells * lanes :]
        for row in range(job.top, job.bottom):
            for column in range(job.left, job.right):
                tile = Tile(row * tiles_across + column, column * TILE - middle, middle - row * TILE, view)
                _visit(images, cells, tile, rays, variant, scratch, forward)


@kernel
def _project(images: np.ndarray, result: np.ndarray, layout: Layout, rays: Any, variant: Any, job: Job) -> None:
    """Project a job's views, and copy them out while they are still in the cache."""
    sinograms = aligned_zeros((job.last_view - job.first_view) * rays.cells * layout.lanes, images.dtype)
    _apply(images, sinograms, rays, variant, layout.lanes, job, np.bool_(True))
    rows = layout.rows[: min(job.last_view, result.shape[1]) - job.first_view]
    copy_rows(result, job.first_view, sinograms, rows, layout.columns, layout.lanes, np.bool_(False))


class Tiling:
    """Lays out a batch of at most `lanes` arrays, and shares its work out in jobs.

    A cone's rows take the place of the batch, and its slices get `image_lanes`. A kernel may read as many zeros before
    the first pixel, and after the last. Back-projection adds to the `images` of an earlier tiling, if those are given.
    """

    def __init__(
        self,
        size: int,
        shape: tuple[int, int],
        taps: int,
        lanes: int,
        dtype: np.dtype,
        image_lanes: int = 0,
        images: np.ndarray | None = None,
    ) -> None:
        self._size, self._views, self._lanes, self._dtype = size, shape[0], lanes, dtype
        depth = image_lanes or lanes
        self._tiles, self._all_views, self.cells = -(-size // TILE), shape[0] + -shape[0] % VIEWS, shape[1] + 2 * taps
        tile, within = np.divmod(np.arange(size), TILE)
        self._image_layout = Layout(tile * self._tiles * PIXELS + within * TILE, tile * PIXELS + within, depth)
        self._view_layout = Layout(np.arange(self._views) * self.cells, np.arange(taps, self.cells - taps), lanes)
        if images is None:
            images = aligned_zeros(self._tiles**2 * PIXELS * depth + 2 * image_lanes, dtype)[image_lanes:]
        self.images = images

    def with_spare_views(self, table: np.ndarray) -> np.ndarray:
        """Fill a table up to whole groups of views. The spare views stay empty, or unread."""
        return table[np.minimum(np.arange(self._all_views), self._views - 1)]

    def copy_out(self, result: np.ndarray, first_lane: int = 0) -> None:
        """Fill the contiguous `result` with as many images as it has, from one lane on."""
        self._image_layout.copy(result, range(self._size), self.images[first_lane:], False)

    def apply(self, source: np.ndarray, result: np.ndarray, rays: Any, variant: Any, forward: bool) -> None:
        """Project (`forward`) or back-project the contiguous `source` into `result`."""
        if forward:
            self._project(source, result, rays, variant)
        else:
            self.add_back_projection(source, rays, variant)
            self.copy_out(result)

    def _project(self, source: np.ndarray, result: np.ndarray, rays: Any, variant: Any) -> None:
        """Each job owns some views."""
        step, tiles = VIEWS * max(1, min(_LEAST_JOB // self._size**2, self._views // (4 * VIEWS))), self._tiles
        jobs = [
            Job(view, min(view + step, self._all_views), 0, tiles, 0, tiles) for view in range(0, self._views, step)
        ]
        self._image_layout.copy(source, range(self._size), self.images, True)
        run_jobs(lambda job: _project(self.images, result, self._view_layout, rays, variant, job), jobs)

    def add_back_projection(self, source: np.ndarray, rays: Any, variant: Any) -> None:
        """Add to the images in their tiles. Each job owns a block of tiles."""
        side, views, per_view = min(_MOST_TILES, max(2, self._tiles // 3)), self._views, self.cells * self._lanes
        spans = [(start, min(start + side, self._tiles)) for start in range(0, self._tiles, side)]
        step = min(self._all_views, VIEWS * max(2, _L3_BYTES // (VIEWS * per_view * self._dtype.itemsize)))
        sinograms = aligned_zeros(step * per_view, self._dtype)
        for view in range(0, views, step):
            sinograms[(views - view) * per_view :] = 0
            self._view_layout.copy(source, range(view, min(view + step, views)), sinograms, True)
            jobs = [Job(view, min(view + step, self._all_views), *down, *across) for down in spans for across in spans]
            run_jobs(lambda job: _apply(self.images, sinograms, rays, variant, self._lanes, job, False), jobs)
