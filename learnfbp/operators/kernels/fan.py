"""CPU kernels for a fan beam. They store and exchange tiles as those of `batch` do, and differ in finding the taps.

A pixel's shadow grows towards the source, so each tile counts its own taps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.fan import CUBIC, EXACT, LINEAR, SUPPORTS, FanRays
from learnfbp.operators.footprints import least_ramp
from learnfbp.operators.kernels import simd
from learnfbp.operators.kernels.lanes import lane_groups
from learnfbp.operators.kernels.runtime import Constant, constant, inlined
from learnfbp.operators.kernels.simd import Lanes, absolute, fill, floor, load, maximum, minimum, store, truncate
from learnfbp.operators.kernels.single_fan import back as single_back
from learnfbp.operators.kernels.single_fan import forward as single_forward
from learnfbp.operators.kernels.single_fan.rays import suits
from learnfbp.operators.kernels.tiles import PIXELS, STRIDE, TILE, VIEWS, Scratch, Tile, Tiling, exchange, visits_tiles
from learnfbp.operators.kernels.weights import CLOSEST, fan_shadow, keys, sine_and_cosine

_TWO, _THREE = constant(2), constant(3)


class FanVariant(NamedTuple):
    """The compile-time constants of a kernel.

    Attributes:
        lanes: The images that go through together.
        vector: The pixels whose weights are computed together.
        curved: One for a curved detector.
        shape: Of the footprint, as in `FanRays`.
        for_fbp: One for the weights of FBP.
    """

    lanes: Constant
    vector: Constant
    curved: Constant
    shape: Constant
    for_fbp: Constant


class FanSetting(NamedTuple):
    """`FanRays`, as the kernels read them.

    Attributes:
        table: (views, 2) in the type of the data.
        size: The pixels along each side.
        axis: In cells, with the empty ones before the first.
        source: In pixels.
        pitch: As in `FanRays`.
        cells: In a view, with the empty ones at its ends.
        taps: The most that any pixel has.
        least_ramp: The narrowest edge of a footprint.
        support: The widest that a footprint is.
    """

    table: np.ndarray
    size: int
    axis: float
    source: float
    pitch: float
    cells: int
    taps: int
    least_ramp: float
    support: float


@inlined
def _profile(distance: Lanes, width: Lanes, shorter: Lanes, rays: FanSetting, variant: FanVariant) -> Lanes:
    if len(variant.shape) == CUBIC:
        return keys(distance / width)
    ramp = fill(rays.least_ramp, distance)
    if len(variant.shape) == LINEAR:
        ramp = width
    elif len(variant.shape) == EXACT:
        ramp = maximum(shorter, ramp)
    return minimum(maximum((width * 0.5 - distance) / ramp + 0.5, 0.0), 1.0)


@inlined
def count_taps(x: float, y: float, first_view: int, rays: FanSetting, variant: FanVariant) -> int:
    """Return how many cells a pixel can touch, in the tile whose middle is at (x, y), under any of `VIEWS` views."""
    if len(variant.for_fbp) and len(variant.shape) != EXACT:
        return rays.taps
    widest, around = 0.0, TILE / math.sqrt(2) + rays.support / 2
    for view in range(first_view, first_view + VIEWS):
        cos, sin = rays.table[view, 0], rays.table[view, 1]
        ahead = max(rays.source - x * sin + y * cos - around, CLOSEST)
        slope = 0.0 if len(variant.curved) else (abs(x * cos + y * sin) + around) / ahead
        widest = max(widest, (1 + slope * slope / 2) / ahead)  # The bracket is above the root of 1 + slope^2.
    return max(2, min(rays.taps, math.ceil(min(widest * rays.support / rays.pitch + 0.01, rays.taps))))


@inlined
def find_taps(
    x: float, y: float, first_view: int, taps: int, rays: FanSetting, variant: FanVariant, scratch: Scratch
) -> None:
    """Store the first cell and the weights of each pixel of the tile at (x, y), for `VIEWS` views."""
    vector, starts, weights, offsets = variant.vector, scratch.starts, scratch.weights, scratch.offsets
    one = fill(1.0, vector)
    step_lean, step_run = sine_and_cosine(one * rays.pitch)
    # A curved detector's rays are turned on from the first tap's. The empty cells may lie at angles that are too wide
    # for `sine_and_cosine`, so its taps begin on the detector.
    lowest = float(rays.taps) if len(variant.curved) else 0.0
    for slot in range(VIEWS):
        cos, sin = rays.table[first_view + slot, 0], rays.table[first_view + slot, 1]
        for pixel in range(0, PIXELS, len(vector)):
            entry = slot * PIXELS + pixel
            right, up = load(offsets, pixel, vector) + x, load(offsets, PIXELS + pixel, vector) + y
            aside, ahead, nearness, position = fan_shadow(right, up, cos, sin, rays, variant)
            # Taps that miss the detector go to the empty cells at its ends.
            first = minimum(maximum(floor(position + (rays.axis + 1 - taps / 2)), lowest), rays.cells - taps)
            store(starts, entry, (truncate(first) + slot * rays.cells) * len(variant.lanes))
            cell = first - rays.axis
            lean, run = sine_and_cosine(cell * rays.pitch) if len(variant.curved) else (cell * rays.pitch, one)
            for tap in range(taps):
                if len(variant.for_fbp) and len(variant.shape) != EXACT:
                    weight = _profile(absolute(position - (cell + tap)), one, one, rays, variant) * (
                        nearness * nearness
                    )
                else:
                    along_x, along_y = absolute(run * cos + lean * sin), absolute(run * sin - lean * cos)
                    longer, shorter = maximum(along_x, along_y), minimum(along_x, along_y)
                    weight = _profile(absolute(aside * run - ahead * lean), longer, shorter, rays, variant) / longer
                    if len(variant.for_fbp):
                        weight = weight * nearness
                    if len(variant.curved):
                        lean, run = lean * step_run + run * step_lean, run * step_run - lean * step_lean
                    else:
                        lean = (cell + (tap + 1)) * rays.pitch
                store(weights, tap * STRIDE + entry, weight)


@visits_tiles(FanSetting)
def _visit(images: Any, cells: Any, tile: Tile, rays: Any, variant: Any, scratch: Scratch, forward: bool) -> None:
    taps = count_taps(tile.x + (TILE - 1) / 2, tile.y - (TILE - 1) / 2, tile.first_view, rays, variant)
    find_taps(tile.x, tile.y, tile.first_view, taps, rays, variant, scratch)
    if taps == 2:  # The usual counts get loops of their own, which the compiler unrolls.
        exchange(images, tile.number, cells, scratch, variant.lanes, _TWO, forward)
    elif taps == 3:
        exchange(images, tile.number, cells, scratch, variant.lanes, _THREE, forward)
    else:
        exchange(images, tile.number, cells, scratch, variant.lanes, taps, forward)


def for_kernels(fan: FanRays, tiling: Tiling, lanes: int, dtype: np.dtype) -> tuple[FanSetting, FanVariant]:
    """Return the rays as the kernels read them."""
    table = tiling.with_spare_views(fan.table.numpy()).astype(dtype)
    ramp = least_ramp(torch.float64 if dtype == np.float64 else torch.float32)
    rays = FanSetting(
        table, fan.size, fan.axis + fan.taps, fan.source, fan.pitch, tiling.cells, fan.taps, ramp, SUPPORTS[fan.shape]
    )
    counts = (lanes, simd.WIDTH * 4 // dtype.itemsize, fan.curved, fan.shape, fan.for_fbp)
    return rays, FanVariant(*(constant(count, dtype.type) for count in counts))


def _apply_to_batch(source: np.ndarray, fan: FanRays, forward: bool) -> np.ndarray:
    result = np.empty((len(source), *(fan.sinogram_shape if forward else (fan.size, fan.size))), source.dtype)
    for part, lanes in lane_groups(len(source), (32, 16, 4) if source.dtype == np.float32 else (16, 4)):
        if lanes == 1 and source.dtype == np.float32 and suits(fan, forward):
            apply_to_slice = single_forward.project if forward else single_back.back_project
            apply_to_slice(np.ascontiguousarray(source[part.start]), result[part.start], fan)
        else:
            tiling = Tiling(fan.size, fan.sinogram_shape, fan.taps, lanes, source.dtype)
            rays, variant = for_kernels(fan, tiling, lanes, source.dtype)
            tiling.apply(np.ascontiguousarray(source[part]), result[part], rays, variant, forward)
    return result


def project(images: Tensor, rays: FanRays) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    result = _apply_to_batch(images.numpy(force=True), rays, forward=True)
    result *= rays.gains.numpy().astype(result.dtype)
    return torch.from_numpy(result)


def back_project(sinograms: Tensor, rays: FanRays) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    views = sinograms.numpy(force=True)
    return torch.from_numpy(_apply_to_batch(views * rays.gains.numpy().astype(views.dtype), rays, forward=False))
