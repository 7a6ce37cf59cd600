"""CPU kernels for a cone beam. The volume and the views are stored column by column, so the height fills the lanes.

For one column of voxels in one view, the fan's taps are fixed, and the row grows evenly with the slice. So
back-projection blends the taps' columns of the view once, and resamples the blend. Projection resamples the voxels, and
adds that to the taps' columns. Either reads a short run and permutes or slides it, with no gather and no scatter.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.cone import ConeRays
from learnfbp.operators.kernels.fan import FanSetting, count_taps, find_taps, for_kernels
from learnfbp.operators.kernels.runtime import aligned_zeros, constant, inlined
from learnfbp.operators.kernels.simd import (
    WIDTH,
    Lanes,
    absolute,
    fill,
    floor,
    gather,
    is_float32,
    lane,
    load,
    maximum,
    minimum,
    permute_two,
    prefetch,
    square_root,
    store,
    to_float,
    truncate,
)
from learnfbp.operators.kernels.tiles import PIXELS, STRIDE, TILE, VIEWS, Scratch, Tile, Tiling, count_of, visits_tiles

_SLAB = 512  # Slices that go through together. Longer columns share their setting up, and need a larger copy.
_ALIGNED = 16  # Every column is a multiple of this long, which any vector divides.
_RUNS = TILE * VIEWS  # Those of one row of a tile are worked out together.
_LERP, _TWO, _THREE, _FOUR = constant(0), constant(2), constant(3), constant(4)
_SLIDES = WIDTH < 16  # Only AVX-512 permutes two vectors in one quick step.
_FIXED_BITS = 32  # Of the fraction of a fixed-point number.
_FIXED_ONE = 2.0**_FIXED_BITS
_NO, _YES = constant(0), constant(1)


class ConeSetting(NamedTuple):
    """`ConeRays`, as the kernels read them.

    Attributes:
        fan: The rays between the columns. `size`, `cells` and `taps` are its own.
        cosines: One value for each view, as are `sines` and `tops`.
        counting: 0, 1, 2 and so on, in the type of the data.
        slices: With `rows`, `middle_row` and `row_pitch`, as in `ConeRays`.
        depth: The stride between columns of voxels. At least `margin` of its values are zeros.
        height: The stride between the columns of a view.
        margin: The furthest that a vector may read beyond a column's ends.
    """

    fan: FanSetting
    size: int
    cells: int
    taps: int
    cosines: np.ndarray
    sines: np.ndarray
    tops: np.ndarray
    counting: np.ndarray
    slices: int
    rows: int
    middle_row: float
    row_pitch: float
    depth: int
    height: int
    margin: int


class _Run(NamedTuple):
    """How one column is resampled in one view.

    Attributes:
        start: Output k has its first tap at the whole part of `start + step * k`, counted from the input's margin.
        step: See `start`.
        sharpness: One over the hat's half width.
        taps: The most inputs under the hat.
        first: The outputs in range(`first`, `stop`) may touch an input.
        low: They touch the inputs in range(`low`, `high`).
    """

    start: float
    step: float
    sharpness: float
    taps: int
    first: int
    stop: int
    low: int
    high: int


@inlined
def _within(values: Lanes, most: int) -> Lanes:
    return truncate(minimum(maximum(values, 0.0), most))


@inlined
def _find_runs(x: float, y: float, first_view: int, rays: Any, variant: Any, runs: Any, at: int, forward: bool) -> None:
    """Store the `_Run` of a column in each of `VIEWS` views, from `at` on. They are worked out in the lanes."""
    (reals, wholes), like = runs, variant.vector
    one, aligned = fill(1.0, like), -len(like)
    inputs, outputs = (rays.slices, rays.rows) if forward else (rays.rows, rays.slices)
    for slot in range(0, VIEWS, len(like)):
        cos, sin = load(rays.cosines, first_view + slot, like), load(rays.sines, first_view + slot, like)
        ahead, top = cos * y - sin * x + rays.fan.source, load(rays.tops, first_view + slot, like)
        if len(variant.curved):
            aside = cos * x + sin * y
            ahead = square_root(ahead * ahead + aside * aside)
        slices_a_row = ahead * rays.row_pitch
        step, inverse = (slices_a_row, one / slices_a_row) if forward else (one / slices_a_row, slices_a_row)
        start = top - step * rays.middle_row if forward else rays.middle_row - step * top
        reach, sharpness = (step, inverse) if forward == (len(variant.for_fbp) > 0) else (one, one)
        first = _within((0.0 - reach - start) * inverse, outputs)
        stop = _within((reach - start + (inputs - 1)) * inverse + 1, outputs)
        store(reals, at + slot, start - reach + (1 + rays.margin))
        store(reals, _RUNS + at + slot, step)
        store(reals, 2 * _RUNS + at + slot, sharpness)
        store(wholes, at + slot, 0 - truncate(floor(reach * -2.0)))
        store(wholes, _RUNS + at + slot, first & aligned)
        store(wholes, 2 * _RUNS + at + slot, stop * minimum(stop - first, 1))
        store(wholes, 3 * _RUNS + at + slot, _within(start - reach, inputs) & aligned)
        store(wholes, 4 * _RUNS + at + slot, _within(start + step * (outputs - 1) + reach + 2, inputs))


@inlined
def _run(runs: Any, slot: int) -> _Run:
    (reals, wholes), at = runs, np.uintp(slot)
    return _Run(
        reals[0, at],
        reals[1, at],
        reals[2, at],
        wholes[0, at],
        wholes[1, at],
        wholes[2, at],
        wholes[3, at],
        wholes[4, at],
    )


@inlined
def _resample(
    source: np.ndarray,
    at: int,
    target: np.ndarray,
    to: int,
    run: _Run,
    rays: Any,
    like: Any,
    taps: Any,
    is_near: Any,
    adds: Any,
) -> None:
    """Resample the column of `source` that starts `at` to that of `target`. Without any `taps`, it is linear."""
    lanes, at = len(like), at - rays.margin
    outputs, one, sharpness = load(rays.counting, 0, like) + run.first, fill(1.0, like), fill(run.sharpness, like)
    for output in range(run.first, run.stop, lanes):
        places = outputs * run.step + run.start
        fraction, index = places - floor(places), truncate(places)
        base = lane(index, 0)
        index, low, high = index - base, load(source, at + base, like), load(source, at + base + lanes, like)
        total = load(target, to + output, like) if len(adds) else fill(0.0, like)
        if count_of(taps) == 0:
            below = _read(source, at + base, low, high, index, is_near)
            total = total + below + (_read(source, at + base, low, high, index + 1, is_near) - below) * fraction
        for tap in range(count_of(taps)):
            weight = maximum(one - absolute(fraction * sharpness + (one - sharpness * (1 + tap))), 0.0)
            total = total + _read(source, at + base, low, high, index + tap, is_near) * weight
        store(target, to + output, total)
        outputs = outputs + lanes


@inlined
def _slide(
    source: np.ndarray, at: int, target: np.ndarray, to: int, run: _Run, rays: Any, like: Any, loads: Any, adds: Any
) -> None:
    """Resample float32 with a step near one. Each lane then finds all its taps in a few `loads`, one input apart.

    The place is a fixed-point number, so that no load waits for the floating-point units. All lanes hold its fraction
    less a half, which wraps round as an int32 does.
    """
    lanes, one, sharpness = len(like), fill(1.0, like), fill(run.sharpness, like)
    counting, lowest = load(rays.counting, 0, like), min(run.step - 1.0, 0.0) * (lanes - 1)
    drift = (counting * run.step - counting - (lowest + 0.5)) * sharpness
    place = np.int64((lowest + run.start + np.float64(run.step) * run.first) * _FIXED_ONE)
    stride, zero = np.int64(run.step * (lanes * _FIXED_ONE)), truncate(fill(0.0, like))
    fraction, at = zero + (place - 2 ** (_FIXED_BITS - 1)), at - rays.margin
    for output in range(run.first, run.stop, lanes):
        base, beyond = at + (place >> _FIXED_BITS), to_float(fraction, like) * (sharpness / _FIXED_ONE)
        total = load(target, to + output, like) if len(adds) else fill(0.0, like)
        if len(loads) == 0:  # Linear, between three inputs.
            middle, beyond = load(source, base + 1, like), beyond + drift
            below, above = middle - load(source, base, like), load(source, base + 2, like) - middle
            total = total + middle + below * minimum(beyond, 0.0) + above * maximum(beyond, 0.0)
        for tap in range(len(loads)):
            weight = maximum(one - absolute(beyond + (drift + one - sharpness * tap)), 0.0)
            total = total + load(source, base + tap, like) * weight
        store(target, to + output, total)
        place, fraction = place + stride, fraction + stride


@inlined
def _read(source: np.ndarray, at: int, low: Lanes, high: Lanes, index: Lanes, is_near: Any) -> Lanes:
    if len(is_near):
        return permute_two(low, high, index)
    return gather(source, at, index)


@inlined
def _resample_any(
    source: np.ndarray, at: int, target: np.ndarray, to: int, run: _Run, rays: Any, like: Any, adds: Any
) -> None:
    """Resample a column with the fastest routine that fits. The usual tap counts get unrolled loops."""
    taps, slides = run.taps, _SLIDES and is_float32(fill(0.0, like))
    is_near = (len(like) - 1) * run.step + taps + 1 < 2 * len(like)
    loads = 2 / run.sharpness + (len(like) - 1) * abs(run.step - 1)
    if slides and loads <= 3 and run.sharpness == 1:
        _slide(source, at, target, to, run, rays, like, _LERP, adds)
    elif slides and loads <= 3:
        _slide(source, at, target, to, run, rays, like, _THREE, adds)
    elif slides and loads <= 4 and run.sharpness != 1:
        _slide(source, at, target, to, run, rays, like, _FOUR, adds)
    elif is_near and run.sharpness == 1:
        _resample(source, at, target, to, run, rays, like, _LERP, _YES, adds)
    elif is_near and taps == 2:
        _resample(source, at, target, to, run, rays, like, _TWO, _YES, adds)
    elif is_near and taps == 3:
        _resample(source, at, target, to, run, rays, like, _THREE, _YES, adds)
    elif is_near:
        _resample(source, at, target, to, run, rays, like, taps, _YES, adds)
    else:
        _resample(source, at, target, to, run, rays, like, taps, _NO, adds)


@inlined
def _add(
    source: np.ndarray, at: int, weight: float, target: np.ndarray, to: int, first: int, stop: int, like: Any
) -> None:
    if weight != 0:
        for row in range(first, stop, len(like)):
            store(target, to + row, load(target, to + row, like) + load(source, at + row, like) * weight)


@inlined
def _blend(
    cells: np.ndarray,
    at: int,
    weights: np.ndarray,
    entry: int,
    taps: int,
    later: int,
    run: _Run,
    blend: np.ndarray,
    rays: Any,
    like: Any,
) -> None:
    """Sum the taps' columns, which start `at`, over the rows that `run` reads. Fetch a `later` column meanwhile."""
    first, stop = run.low, run.high
    left, right = weights[entry], weights[entry + STRIDE]
    for row in range(first, stop, len(like)):
        both = load(cells, at + row, like) * left + load(cells, at + rays.height + row, like) * right
        store(blend, rays.margin + row, both)
        prefetch(cells, later + row, like)
    for tap in range(2, taps):
        _add(cells, at + tap * rays.height, weights[entry + tap * STRIDE], blend, rays.margin, first, stop, like)


@visits_tiles(ConeSetting)
def _visit(images: Any, cells: Any, tile: Tile, rays: Any, variant: Any, scratch: Scratch, forward: bool) -> None:
    """A few neighbouring columns take each view together, so that its cells come to the L1 cache once for all."""
    taps = count_taps(tile.x + (TILE - 1) / 2, tile.y - (TILE - 1) / 2, tile.first_view, rays.fan, variant)
    find_taps(tile.x, tile.y, tile.first_view, taps, rays.fan, variant, scratch)
    like, weights = variant.vector, scratch.weights
    column = aligned_zeros(rays.height + 2 * rays.margin, images.dtype)
    runs = np.empty((3, _RUNS), images.dtype), np.empty((5, _RUNS), np.int32)
    # The pixels beyond the image only fill the tile.
    across, down = min(TILE, int(rays.size / 2 - tile.x) + 1), min(TILE, int(rays.size / 2 + tile.y) + 1)
    for row in range(down):
        for place in range(across):
            _find_runs(tile.x + place, tile.y - row, tile.first_view, rays, variant, runs, place * VIEWS, forward)
        for slot in range(VIEWS):
            for place in range(across):
                pixel = row * TILE + place
                entry, voxels = slot * PIXELS + pixel, (tile.number * PIXELS + pixel) * rays.depth
                cell = scratch.starts[entry] - slot * rays.cells
                if cell == 0 or cell >= rays.cells - rays.taps:  # It misses the detector.
                    continue
                at, run = np.intp(scratch.starts[entry]) * rays.height, _run(runs, place * VIEWS + slot)
                if run.stop == 0:  # It lies above or below the detector.
                    continue
                if forward:
                    _resample_any(images, voxels, column, 0, run, rays, like, _NO)
                    for tap in range(taps):
                        weight = weights[entry + tap * STRIDE]
                        _add(column, 0, weight, cells, at + tap * rays.height, run.first, run.stop, like)
                else:
                    in_next_view = np.intp(scratch.starts[min(entry + PIXELS, STRIDE - 1)]) * rays.height
                    _blend(cells, at, weights, entry, taps, in_next_view, run, column, rays, like)
                    _resample_any(column, rays.margin, images, voxels, run, rays, like, _YES)


def _aligned(count: float) -> int:
    """Round up to an odd multiple of `_ALIGNED`, so that neighbouring columns do not share their sets in the cache."""
    return (math.ceil(count / _ALIGNED) | 1) * _ALIGNED


def set_up(cone: ConeRays, dtype: np.dtype, forward: bool, images: np.ndarray | None = None) -> tuple[Tiling, Any, Any]:
    """Return the tiling of a slab, and the rays and the variant for its kernel."""
    least, most = cone.steps()
    step = 1 / least if forward else most
    beyond = (_ALIGNED + 3) * step + 4
    margin = _aligned(beyond if forward else max(beyond, 2 * _ALIGNED) + _ALIGNED)
    depth, height = _aligned(max(cone.slices + beyond, 3 * margin) if forward else cone.slices), _aligned(cone.rows)
    tiling = Tiling(cone.size, (len(cone.table), cone.cells), cone.taps, height, dtype, depth, images)
    fan, variant = for_kernels(cone.fan, tiling, 1, dtype)
    tops = tiling.with_spare_views(cone.tops().numpy()).astype(dtype)
    tables = *np.ascontiguousarray(fan.table.T), tops, np.arange(_ALIGNED, dtype=dtype)
    heights = cone.slices, cone.rows, cone.middle_row, cone.row_pitch
    rays = ConeSetting._make((fan, fan.size, fan.cells, fan.taps, *tables, *heights, depth, height, margin))
    return tiling, rays, variant


def _apply_to_slab(source: np.ndarray, result: np.ndarray, cone: ConeRays, forward: bool) -> None:
    tiling, rays, variant = set_up(cone, source.dtype, forward)
    tiling.apply(source, result, rays, variant, forward)


def _slabs(rays: ConeRays) -> list[tuple[slice, tuple[slice, slice], ConeRays]]:
    """Return the slices, the rows and views, and the rays of each slab that the detector sees."""
    step = math.ceil(rays.slices / math.ceil(rays.slices / _SLAB) / _ALIGNED) * _ALIGNED
    slabs = [range(start, min(start + step, rays.slices)) for start in range(0, rays.slices, step)]
    return [
        (slice(slab.start, slab.stop), (slice(rows.start, rows.stop), slice(views.start, views.stop)), own)
        for slab in slabs
        for rows, (views,), own in rays.pieces(slab)
    ]


def project(volumes: Tensor, rays: ConeRays) -> Tensor:
    """Project a batch with shape (batch, slices, N, N)."""
    sinograms = volumes.new_zeros(len(volumes), *rays.sinogram_shape)
    for volume, sinogram in zip(volumes.detach(), sinograms, strict=True):
        for slices, seen, slab in _slabs(rays):
            part = volumes.new_empty(slab.sinogram_shape)
            _apply_to_slab(volume[slices].contiguous().numpy(force=True), part.numpy(), slab, forward=True)
            sinogram[seen].addcmul_(part, slab.gains.to(part)[:, None])
    return sinograms


def back_project(sinograms: Tensor, rays: ConeRays) -> Tensor:
    """Back-project a batch with shape (batch, rows, views, cells)."""
    volumes = np.zeros((len(sinograms), *rays.image_shape), sinograms[:0].numpy(force=True).dtype)
    is_even = rays.gains.numel() == 1
    for sinogram, volume in zip(sinograms.detach(), volumes, strict=True):
        for slices, seen, slab in _slabs(rays):
            part = sinogram[seen] if is_even else sinogram[seen] * slab.gains.to(sinogram)[:, None]
            _apply_to_slab(part.contiguous().numpy(force=True), volume[slices], slab, forward=False)
    return torch.from_numpy(volumes).mul_(float(rays.gains) if is_even else 1)
