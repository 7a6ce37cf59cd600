"""The two kernels. Each output gathers its terms in a fixed order, so there are no atomics.

A program owns a block of (batch, height, plane): some pixels or some rays of the plane, some slices or rows of a cone,
and some items of the batch. The weight in the plane is worked out once for all heights and items. Both kernels take it
from `_across` and `_down`, which makes each the transpose of the other.

Only Triton's built-in functions are used, so that `launch` can load this file for the interpreter at any time.
"""

import triton
import triton.language as tl

from learnfbp.operators import fan
from learnfbp.operators.triton import layout

PARALLEL, FLAT, CURVED, CONE = map(tl.constexpr, layout.BEAMS)
EXACT, LINEAR, CUBIC = map(tl.constexpr, (fan.EXACT, fan.LINEAR, fan.CUBIC))
COS, SIN, FINE_COS, FINE_SIN, WIDTH, RAMP, HEIGHT, SWEEP, COLUMNS = map(tl.constexpr, range(len(layout.OF_VIEW) + 1))
AXIS, FINE_AXIS, SOURCE, PITCH, TOP, MIDDLE_ROW, ROW_PITCH, LEAST_RAMP = map(tl.constexpr, range(len(layout.OF_ALL)))
_ARCTANGENT_TERMS = tl.constexpr(20)  # They are exact in float64 up to a tangent of 0.42.
# Triton would compile a kernel anew for some values of each, and the self-check would not have seen that one.
_COUNTS = ("count", "size", "slices", "rows", "views", "cells", "taps", "height_taps", "gain_rows", "gain_cells")


@triton.jit
def _profile(distance: tl.tensor, width: tl.tensor, ramp: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """Return the trapezoid or the cubic of `footprints`."""
    if shape == CUBIC:
        inner = tl.maximum(1 - distance / width, 0.0)
        outer = tl.minimum(tl.maximum(2 - distance / width, 0.0), 1.0)
        weight = inner * (0.5 + inner * (2 - 1.5 * inner)) + 0.5 * outer * outer * (outer - 1)
    else:
        weight = tl.minimum(tl.maximum((width * 0.5 - distance) / ramp + 0.5, 0.0), 1.0)
    return weight


@triton.jit
def _angle(aside: tl.tensor, ahead: tl.tensor, distance: tl.tensor) -> tl.tensor:
    """Return the arctangent. The angle is halved twice, so that its series converges fast."""
    further = ahead + distance
    tangent = aside / (further + tl.sqrt(further * further + aside * aside))
    total = tangent * 0
    for term in tl.static_range(_ARCTANGENT_TERMS):
        total = 1.0 / (2 * (_ARCTANGENT_TERMS - term) - 1) - total * tangent * tangent
    return 4 * tangent * total


@triton.jit
def _shadow(x: tl.tensor, y: tl.tensor, view: tl.tensor, setting: tl.tensor, beam: tl.constexpr) -> tuple:
    """Return the cell on which a pixel falls, as a coarse part without rounding and a fine one, and its nearness."""
    cos, sin = tl.load(view + COS), tl.load(view + SIN)
    if beam == PARALLEL:
        coarse = tl.load(setting + AXIS) + x * cos + y * sin
        fine = tl.load(setting + FINE_AXIS) + x * tl.load(view + FINE_COS) + y * tl.load(view + FINE_SIN)
        nearness = fine * 0 + 1
    else:
        aside, ahead = x * cos + y * sin, y * cos - x * sin + tl.load(setting + SOURCE)
        if beam == CURVED:
            distance = tl.sqrt(aside * aside + ahead * ahead)
            nearness, turn = 1 / distance, _angle(aside, ahead, distance)
        else:
            nearness, turn = 1 / ahead, aside / ahead
        coarse = tl.load(setting + AXIS) + turn * 0
        fine = tl.load(setting + FINE_AXIS) + turn / tl.load(setting + PITCH)
    return coarse, fine, nearness


@triton.jit
def _across(
    x: tl.tensor,
    y: tl.tensor,
    shadow: tl.tuple,
    cell: tl.tensor,
    view: tl.tensor,
    directions: tl.tensor,
    setting: tl.tensor,
    beam: tl.constexpr,
    shape: tl.constexpr,
    for_fbp: tl.constexpr,
) -> tl.tensor:
    """Return the weight between a pixel and a cell on the detector. For parallel rays, `for_fbp` means a swept view."""
    coarse, fine, nearness = shadow
    cos, sin = tl.load(view + COS), tl.load(view + SIN)
    distance = tl.abs(coarse - cell + fine)
    if beam == PARALLEL:
        ramp = tl.load(view + RAMP)
        if for_fbp:
            along = y * (cos + tl.load(view + FINE_COS)) - x * (sin + tl.load(view + FINE_SIN))
            ramp = tl.maximum(ramp, tl.minimum(tl.abs(along) * tl.load(view + SWEEP), 1.0))
        weight = tl.load(view + HEIGHT) * _profile(distance, tl.load(view + WIDTH), ramp, shape)
    elif for_fbp and shape != EXACT:
        ramp = 1.0 if shape == LINEAR else tl.load(setting + LEAST_RAMP)
        weight = _profile(distance, 1.0, ramp, shape) * nearness * nearness
    else:
        lean, run = tl.load(directions + 2 * cell), tl.load(directions + 2 * cell + 1)
        aside, ahead = x * cos + y * sin, y * cos - x * sin + tl.load(setting + SOURCE)
        along_x, along_y = tl.abs(run * cos + lean * sin), tl.abs(run * sin - lean * cos)
        longer, ramp = tl.maximum(along_x, along_y), tl.load(setting + LEAST_RAMP)
        if shape == LINEAR:
            ramp = longer
        elif shape == EXACT:
            ramp = tl.maximum(tl.minimum(along_x, along_y), ramp)
        weight = _profile(tl.abs(aside * run - ahead * lean), longer, ramp, shape) / longer
        if for_fbp:
            weight = weight * nearness
    return weight


@triton.jit
def _down(number: tl.tensor, row: tl.tensor, step: tl.tensor, setting: tl.tensor, for_fbp: tl.constexpr) -> tl.tensor:
    """Return the hat of `cone` between the slice `number` and a row."""
    distance = tl.abs(tl.load(setting + MIDDLE_ROW) - row + (number - tl.load(setting + TOP)) * step)
    return tl.maximum(1 - (distance if for_fbp else distance / step), 0.0)


@triton.jit
def _block(
    planes: tl.tensor, heights: tl.tensor, items: tl.constexpr, depth: tl.constexpr, width: tl.constexpr
) -> tuple:
    """Return this program's items, heights and places in the plane, in 64 bits. They broadcast to its block."""
    program, across, down = tl.program_id(0).to(tl.int64), (planes + width - 1) // width, (heights + depth - 1) // depth
    item = program // across // down * items + tl.arange(0, items)
    height = program // across % down * depth + tl.arange(0, depth)
    place = program % across * width + tl.arange(0, width)
    return item[:, None, None], height[None, :, None], place[None, None, :]


@triton.jit(do_not_specialize=_COUNTS)
def back_project(
    data: tl.tensor,
    images: tl.tensor,
    table: tl.tensor,
    directions: tl.tensor,
    gains: tl.tensor,
    setting: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    views: tl.tensor,
    cells: tl.tensor,
    taps: tl.tensor,
    height_taps: tl.tensor,
    gain_rows: tl.tensor,
    gain_cells: tl.tensor,
    beam: tl.constexpr,
    shape: tl.constexpr,
    for_fbp: tl.constexpr,
    items: tl.constexpr,
    depth: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Each voxel sums `taps` cells of `height_taps` rows in each view."""
    item, number, pixel = _block(size * size, slices, items, depth, width)
    real: tl.constexpr = data.dtype.element_ty
    is_wanted = (item < count) & (number < slices) & (pixel < size * size)
    within, middle = tl.minimum(pixel, size * size - 1).to(tl.int32), (size - 1).to(real) * 0.5
    x, y = (within % size).to(real) - middle, middle - (within // size).to(real)
    total = tl.full((items, depth, width), 0, real)
    for index in range(views):
        view = table + index * COLUMNS
        shadow = _shadow(x, y, view, setting, beam)
        whole = tl.floor(shadow[0])
        first = (whole + tl.floor(shadow[0] - whole + shadow[1] + 1 - taps.to(real) * 0.5)).to(tl.int32)
        for tap in range(taps):
            cell = tl.minimum(tl.maximum(first + tap, 0), cells - 1)
            weight = _across(x, y, shadow, cell, view, directions, setting, beam, shape, for_fbp)
            is_read = is_wanted & (cell == first + tap)
            if beam == CONE:
                step = shadow[2] / tl.load(setting + ROW_PITCH)
                own_row = tl.load(setting + MIDDLE_ROW) + (number - tl.load(setting + TOP)) * step
                first_row = tl.floor(own_row - (1.0 if for_fbp else step)).to(tl.int32) + 1
                for row_tap in range(height_taps):
                    row = tl.minimum(tl.maximum(first_row + row_tap, 0), rows - 1)
                    gain = tl.load(gains + row * gain_rows + cell * gain_cells)
                    place = ((item * rows + row) * views + index) * cells + cell
                    values = tl.load(data + place, mask=is_read & (row == first_row + row_tap), other=0)
                    total += values * (weight * gain * _down(number, row, step, setting, for_fbp))
            else:
                values = tl.load(data + (item * views + index) * cells + cell, mask=is_read, other=0)
                total += values * (weight * tl.load(gains + cell * gain_cells))
    tl.store(images + (item * slices + number) * size * size + pixel, total, mask=is_wanted)


@triton.jit(do_not_specialize=_COUNTS)
def project(
    images: tl.tensor,
    data: tl.tensor,
    table: tl.tensor,
    directions: tl.tensor,
    gains: tl.tensor,
    setting: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    views: tl.tensor,
    cells: tl.tensor,
    taps: tl.tensor,
    height_taps: tl.tensor,
    gain_rows: tl.tensor,
    gain_cells: tl.tensor,
    beam: tl.constexpr,
    shape: tl.constexpr,
    for_fbp: tl.constexpr,
    items: tl.constexpr,
    depth: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Each ray crosses the image's rows or its columns, and sums `taps` pixels of `height_taps` slices in each."""
    rays = views.to(tl.int64) * cells
    item, row, ray = _block(rays, rows, items, depth, width)
    real: tl.constexpr = data.dtype.element_ty
    is_wanted = (item < count) & (row < rows) & (ray < rays)
    within, middle = tl.minimum(ray, rays - 1), (size - 1).to(real) * 0.5
    view, cell = table + (within // cells).to(tl.int32) * COLUMNS, (within % cells).to(tl.int32)

    # The ray is the line of_x x + of_y y = offset.
    cos, sin = tl.load(view + COS) + tl.load(view + FINE_COS), tl.load(view + SIN) + tl.load(view + FINE_SIN)
    if beam == PARALLEL:
        of_x, of_y, offset = cos, sin, cell - tl.load(setting + AXIS) - tl.load(setting + FINE_AXIS)
    else:
        lean, run = tl.load(directions + 2 * cell), tl.load(directions + 2 * cell + 1)
        of_x, of_y, offset = run * cos + lean * sin, run * sin - lean * cos, tl.load(setting + SOURCE) * lean
    crosses_rows = tl.abs(of_x) >= tl.abs(of_y)
    along, down = tl.where(crosses_rows, of_x, -of_y), tl.where(crosses_rows, -of_y, of_x)

    total = tl.full((items, depth, width), 0, real)
    for line in range(size):
        crossing = middle + (offset - down * (line - middle)) / along
        first = tl.floor(crossing + 1 - taps.to(real) * 0.5).to(tl.int32)
        for tap in range(taps):
            other = tl.minimum(tl.maximum(first + tap, 0), size - 1)
            below, right = tl.where(crosses_rows, line, other), tl.where(crosses_rows, other, line)
            x, y = right.to(real) - middle, middle - below.to(real)
            shadow = _shadow(x, y, view, setting, beam)
            weight = _across(x, y, shadow, cell, view, directions, setting, beam, shape, for_fbp)
            is_read, pixel = is_wanted & (other == first + tap), below * size + right
            if beam == CONE:
                step = shadow[2] / tl.load(setting + ROW_PITCH)
                reached = row - tl.load(setting + MIDDLE_ROW) - (1.0 if for_fbp else step)
                first_slice = tl.floor(tl.load(setting + TOP) + reached / step).to(tl.int32) + 1
                for slice_tap in range(height_taps):
                    number = first_slice + slice_tap
                    is_inside = is_read & (number >= 0) & (number < slices)
                    values = tl.load(images + (item * slices + number) * size * size + pixel, mask=is_inside, other=0)
                    total += values * (weight * _down(number, row, step, setting, for_fbp))
            else:
                total += tl.load(images + item * size * size + pixel, mask=is_read, other=0) * weight
    gain = tl.load(gains + tl.minimum(row, rows - 1) * gain_rows + cell * gain_cells)
    tl.store(data + (item * rows + row) * rays + ray, total * gain, mask=is_wanted)
