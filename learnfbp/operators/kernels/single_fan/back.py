"""Back-projection. A patch of pixels fills the lanes, and reads one short run of cells through a permute."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from learnfbp.operators.fan import EXACT, LINEAR, FanRays
from learnfbp.operators.kernels.runtime import Constant, aligned_zeros, constant, inlined, kernel
from learnfbp.operators.kernels.simd import (
    Lanes,
    absolute,
    fill,
    floor,
    gather,
    load,
    maximum,
    minimum,
    permute,
    square_root,
    store,
    truncate,
)
from learnfbp.operators.kernels.single import LANES, LONGEST_RUN, PATCH_COLUMNS, PATCH_ROWS, VECTOR, unpack_patches
from learnfbp.operators.kernels.single_fan.rays import (
    BLOCK,
    BLOCK_RADIUS,
    LEAST_RAMP,
    Rays,
    normal,
    rays_of,
    trapezoid,
    view_spans,
)
from learnfbp.operators.kernels.tiles import count_of
from learnfbp.operators.threads import run_jobs

_STRIP = 8 * BLOCK  # The width of one job.
_PIXELS, _PATCHES = BLOCK**2, BLOCK**2 // LANES
_PATCH_RADIUS = math.hypot(PATCH_COLUMNS - 1, PATCH_ROWS - 1) / 2
_SPARE = 0.01  # Cells, for rounding.
_TWO, _THREE, _NO, _YES = constant(2), constant(3), constant(0), constant(1)


class Variant(NamedTuple):
    """The compile-time flags of back-projection. They have the meanings of those in `FanRays`."""

    curved: Constant
    for_fbp: Constant
    on_detector: Constant


class _Frame(NamedTuple):
    """A block in one view, seen along the ray through its middle.

    Attributes:
        aside: The change of the coordinate `aside` for one pixel to the right, and for one up.
        ahead: The same for the coordinate `ahead`.
        distance: `ahead` of the middle.
        per_pitch: One over the pitch.
        shift: From a pixel's position, counted from that of the middle, to that of its first tap.
    """

    aside: tuple[float, float]
    ahead: tuple[float, float]
    distance: float
    per_pitch: float
    shift: float


class _Buffers(NamedTuple):
    """A job's own memory. Pixels are stored patch by patch.

    Attributes:
        offsets: Each pixel's distance from the block's middle: to the right, and then up.
        middles: The same for each patch.
        origins: Where each patch's run of cells begins in one view, counted from the frame's cell.
        starts: Where that run is stored. Runs that miss the detector are among the zeros at its ends.
        indices: Each pixel's first tap in the run.
        fractions: How far the pixel lies beyond it.
        distances: Each pixel's distance from the source, along the middle ray if the detector is flat.
        gains: Its weight in FBP.
        sums: Its value.
    """

    offsets: np.ndarray
    middles: np.ndarray
    origins: np.ndarray
    starts: np.ndarray
    indices: np.ndarray
    fractions: np.ndarray
    distances: np.ndarray
    gains: np.ndarray
    sums: np.ndarray


@register_jitable
def _margin(rays: Rays) -> int:
    """Return the zeros at each end of a view, for the runs that stick out."""
    return LANES + rays.taps


@kernel
def _tabulate(sinogram: np.ndarray, rays: Rays, planes: np.ndarray, first_view: int, last_view: int) -> None:
    """Store the height, the edge and the steepness of each ray's trapezoid. Its height includes the ray's value."""
    margin = _margin(rays)
    for view in range(first_view, last_view):
        for cell in range(sinogram.shape[1]):
            width, ramp = trapezoid(rays, *normal(rays, view, cell))
            planes[view, 0, margin + cell] = sinogram[view, cell] / width
            planes[view, 1, margin + cell] = width / ramp / 2 + 0.5
            planes[view, 2, margin + cell] = rays.pitch / ramp


@inlined
def _shadow(right: Lanes, up: Lanes, frame: _Frame, variant: Variant) -> tuple[Lanes, Lanes, Lanes]:
    """Return the position of the first tap, the distance that FBP weights by, and one over that."""
    aside = right * frame.aside[0] + up * frame.aside[1]
    ahead = right * frame.ahead[0] + (up * frame.ahead[1] + frame.distance)
    nearness = 1.0 / ahead
    if len(variant.curved) == 0:
        return aside * frame.per_pitch * nearness + frame.shift, ahead, nearness
    tangent = aside * nearness
    square = tangent * tangent
    # The series of the arctangent. Within a block, the tangent is at most a quarter.
    angle = tangent * (1.0 - square * (1 / 3 - square * (1 / 5 - square * (1 / 7 - square * (1 / 9)))))
    distance = square_root(aside * aside + ahead * ahead)
    return angle * frame.per_pitch + frame.shift, distance, 1.0 / distance


@inlined
def _read(cells: np.ndarray, start: int, index: Lanes, is_near: Constant) -> Lanes:
    return permute(load(cells, start, VECTOR), index) if len(is_near) else gather(cells, start, index)


@inlined
def _find_origins(block: _Buffers, frame: _Frame, variant: Variant, reach: float, cell: int, last: int) -> None:
    """Store where each patch's run of cells begins. No pixel's position is further than `reach` from its patch's."""
    for patch in range(0, _PATCHES, LANES):
        right, up = load(block.middles, patch, VECTOR), load(block.middles, _PATCHES + patch, VECTOR)
        origin = truncate(floor(_shadow(right, up, frame, variant)[0] - reach))
        store(block.origins, patch, origin)
        store(block.starts, patch, minimum(maximum(origin + cell, 0), last))


@inlined
def _find_pixels(block: _Buffers, frame: _Frame, variant: Variant) -> None:
    """Store where each pixel falls on the detector. A separate loop is faster, since short iterations pipeline well."""
    for patch in range(_PATCHES):
        at = patch * LANES
        right, up = load(block.offsets, at, VECTOR), load(block.offsets, _PIXELS + at, VECTOR)
        position, distance, nearness = _shadow(right, up, frame, variant)
        first = floor(position)
        store(block.indices, at, truncate(first) - block.origins[patch])
        store(block.fractions, at, position - first)
        if len(variant.on_detector) == 0:
            store(block.distances, at, distance)
        if len(variant.for_fbp):
            store(block.gains, at, nearness * nearness if len(variant.on_detector) else nearness)


@inlined
def _apart(fraction: Lanes, offset: float) -> Lanes:
    """Return the size of `fraction + offset`. Only the middle one of an odd number of taps can lie on either side."""
    if offset == -0.5:
        return absolute(fraction + offset)
    if offset == 0:
        return fraction
    return fraction + offset if offset > 0 else -offset - fraction


@inlined
def _add_view(
    cells: np.ndarray,
    view: int,
    length: int,
    block: _Buffers,
    rays: Rays,
    variant: Variant,
    taps: Any,
    is_near: Constant,
) -> None:
    """Add the planes that start at `view` to a block. If it `is_near`, the first taps of a patch lie in one vector."""
    steepness, count = fill(1.0 if rays.shape == LINEAR else 1 / LEAST_RAMP, VECTOR), count_of(taps)
    for patch in range(_PATCHES):
        at, start = patch * LANES, view + block.starts[patch]
        fraction, index = load(block.fractions, at, VECTOR), load(block.indices, at, VECTOR)
        if len(is_near) == 0:
            index, start = minimum(maximum(index, 0), length - count), view
        if len(variant.on_detector):
            below, above = _read(cells, start, index, is_near), _read(cells, start + 1, index, is_near)
            value = below + (above - below) * minimum(maximum((fraction - 0.5) * steepness + 0.5, 0.0), 1.0)
        else:
            value, distance = fill(0.0, VECTOR), load(block.distances, at, VECTOR)
            for tap in range(count):
                apart = _apart(fraction, count / 2 - 1 - tap)
                if len(variant.curved):  # The sine of a small angle.
                    apart = apart - apart * (apart * apart * (rays.pitch**2 / 6))
                edge = _read(cells, start + length + tap, index, is_near)
                weight = edge - _read(cells, start + 2 * length + tap, index, is_near) * (apart * distance)
                value = value + _read(cells, start + tap, index, is_near) * minimum(maximum(weight, 0.0), 1.0)
        if len(variant.for_fbp):
            value = value * load(block.gains, at, VECTOR)
        store(block.sums, at, load(block.sums, at, VECTOR) + value)


@inlined
def _place(x: float, y: float, view: int, rays: Rays, variant: Variant) -> tuple[_Frame, int, int, float]:
    """Return a block's frame, the cell that it counts from, its taps, and the most cells that a pixel's side covers."""
    cos, sin = rays.table[view, 0], rays.table[view, 1]
    aside, ahead = x * cos + y * sin, rays.source - x * sin + y * cos
    if len(variant.curved):
        distance = math.sqrt(aside**2 + ahead**2)
        lean, run, position = aside / distance, ahead / distance, math.atan(aside / ahead) / rays.pitch
        along, slope = (lean * cos - run * sin, lean * sin + run * cos), 0.0
    else:
        distance, lean, run, position = ahead, aside / ahead, 1.0, aside / ahead / rays.pitch
        along, slope = (-sin, cos), (abs(aside) + BLOCK_RADIUS) / (ahead - BLOCK_RADIUS)
    scale = math.sqrt(1 + slope**2) / ((distance - BLOCK_RADIUS) * rays.pitch)
    across, support = (run * cos + lean * sin, run * sin - lean * cos), rays.support
    if rays.shape == EXACT:  # A square is narrower along its sides. Its width changes by at most one for each radian.
        support = min(support, abs(across[0]) + abs(across[1]) + BLOCK_RADIUS / (distance - BLOCK_RADIUS))
    taps = 2 if len(variant.on_detector) else max(2, min(rays.taps, math.ceil(scale * support + _SPARE)))
    position += rays.axis + _margin(rays) + 1 - taps / 2
    cell = math.floor(position)
    return _Frame(across, along, distance, 1 / rays.pitch, position - cell), cell, taps, scale


@inlined
def _add_views(planes: np.ndarray, block: _Buffers, x: float, y: float, rays: Rays, variant: Variant) -> None:
    """Add all views to the block whose middle is at (x, y)."""
    cells, length = planes.ravel(), planes.shape[2]
    for view in range(len(planes)):
        frame, cell, taps, scale = _place(x, y, view, rays, variant)
        at, reach = view * planes.shape[1] * length, scale * _PATCH_RADIUS + _SPARE
        is_near = 2 * reach < LONGEST_RUN
        if is_near:
            _find_origins(block, frame, variant, reach, cell, length - LANES - taps)
        else:
            block.origins.fill(-cell)
        _find_pixels(block, frame, variant)
        if not is_near:
            _add_view(cells, at, length, block, rays, variant, taps, _NO)
        elif taps == 2:  # The usual counts get loops of their own, which the compiler unrolls.
            _add_view(cells, at, length, block, rays, variant, _TWO, _YES)
        elif taps == 3:
            _add_view(cells, at, length, block, rays, variant, _THREE, _YES)
        else:
            _add_view(cells, at, length, block, rays, variant, taps, _YES)


@kernel
def _back_project(
    planes: np.ndarray, image: np.ndarray, rays: Rays, variant: Variant, top: int, first: int, offsets: Any
) -> None:
    """Fill a strip of `image` from the pixel [top, first] on, block by block."""
    block = _Buffers(
        offsets[0],
        offsets[1],
        aligned_zeros(_PATCHES, np.int32),
        aligned_zeros(_PATCHES, np.int32),
        aligned_zeros(_PIXELS, np.int32),
        aligned_zeros(_PIXELS, np.float32),
        aligned_zeros(_PIXELS, np.float32),
        aligned_zeros(_PIXELS, np.float32),
        aligned_zeros(_PIXELS, np.float32),
    )
    for left in range(first, min(first + _STRIP, rays.size), BLOCK):
        block.sums.fill(0)
        _add_views(planes, block, left + (BLOCK - rays.size) / 2, (rays.size - BLOCK) / 2 - top, rays, variant)
        unpack_patches(block.sums, BLOCK // PATCH_COLUMNS, image[top : top + BLOCK, left : left + BLOCK])


def _offsets() -> tuple[np.ndarray, np.ndarray]:
    """Return the `offsets` and the `middles` of a `_Buffers`."""
    down, right = np.mgrid[:BLOCK, :BLOCK].astype(np.float32) - (BLOCK - 1) / 2
    patches = np.stack([right, -down]).reshape(2, -1, PATCH_ROWS, BLOCK // PATCH_COLUMNS, PATCH_COLUMNS)
    patches = patches.swapaxes(2, 3).reshape(2, _PATCHES, LANES)
    return patches.ravel(), patches.mean(axis=2).ravel()


def back_project(sinogram: np.ndarray, image: np.ndarray, fan: FanRays) -> None:
    """Fill `image` from one contiguous sinogram."""
    (views, cells), rays = fan.sinogram_shape, rays_of(fan)
    margin = _margin(rays)
    planes = np.zeros((views, 1 if fan.on_detector else 3, cells + 2 * margin), np.float32)
    if fan.on_detector:
        planes[:, 0, margin:-margin] = sinogram
    else:
        run_jobs(lambda span: _tabulate(sinogram, rays, planes, *span), view_spans(views))
    variant, offsets = Variant(*map(constant, (fan.curved, fan.for_fbp, fan.on_detector))), _offsets()
    run_jobs(
        lambda corner: _back_project(planes, image, rays, variant, *corner, offsets),
        [(top, left) for top in range(0, fan.size, BLOCK) for left in range(0, fan.size, _STRIP)],
    )
