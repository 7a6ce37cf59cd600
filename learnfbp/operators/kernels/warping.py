"""Interpolate an image at a grid of points that a homography maps into it, or add to it there.

The image is stored as quads: for each square between four pixels, their values side by side, with zeros beyond its
edges. So one point costs one load, or one load and one store, and the rest is done in the lanes.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from learnfbp.operators.kernels.runtime import aligned_zeros, inlined
from learnfbp.operators.kernels.simd import (
    add_to_quads,
    fill,
    floor,
    gather_quads,
    load,
    maximum,
    minimum,
    store,
    truncate,
)
from learnfbp.operators.vectors import NEAREST

ALIGNED = 16  # Each row of points is a multiple of this long.


class Canvas(NamedTuple):
    """The quads of an image, and the places of one row of points in it.

    Attributes:
        quads: Flat, for (height + 3, width + 3) squares. The outermost ones touch no pixel.
        height: The image has the shape (`height`, `width`).
        starts: Where each point's quad begins.
        rights: How far to the right each point lies within its square.
        downs: The same, downwards.
        nearness: One over the third coordinate of each point.
        counting: 0, 1, 2 and so on.
    """

    quads: np.ndarray
    height: int
    width: int
    starts: np.ndarray
    rights: np.ndarray
    downs: np.ndarray
    nearness: np.ndarray
    counting: np.ndarray


@register_jitable
def new_canvas(height: int, width: int, points: int, dtype: Any) -> Canvas:
    """Return an empty canvas for an image (height, width), and for rows of so many `points`."""
    counting, starts = aligned_zeros(points, dtype), aligned_zeros(points, np.int32)
    counting[:] = np.arange(points)
    rights, downs, nearness = aligned_zeros(points, dtype), aligned_zeros(points, dtype), aligned_zeros(points, dtype)
    quads = aligned_zeros(4 * (height + 3) * (width + 3), dtype)
    return Canvas(quads, height, width, starts, rights, downs, nearness, counting)


@inlined
def paint(canvas: Canvas, image: np.ndarray) -> None:
    """Copy an image to the quads."""
    quads, line = canvas.quads, np.uintp(4 * (canvas.width + 3))
    for row in range(canvas.height):
        for column in range(canvas.width):
            at, value = np.uintp(row + 1) * line + np.uintp(4 * column + 4), image[row, column]
            quads[at + np.uintp(3)] = quads[at + np.uintp(6)] = value
            quads[at + line + np.uintp(1)] = quads[at + line + np.uintp(4)] = value


@inlined
def collect(canvas: Canvas, image: np.ndarray) -> None:
    """The transpose of `paint`, which adds to the image."""
    quads, line = canvas.quads, np.uintp(4 * (canvas.width + 3))
    for row in range(canvas.height):
        for column in range(canvas.width):
            at = np.uintp(row + 1) * line + np.uintp(4 * column + 4)
            upper, lower = quads[at + np.uintp(3)] + quads[at + np.uintp(6)], quads[at + line + np.uintp(1)]
            image[row, column] += upper + (lower + quads[at + line + np.uintp(4)])


@inlined
def homography(first: np.ndarray, step: np.ndarray, source: float, plane: int) -> tuple[Any, Any, Any]:
    """Return the rows of one view's matrix for a plane, with the image's first pixel moved to (1, 1)."""
    sign = np.sign(plane - source)

    def row(number: int) -> tuple[float, float, float]:
        own, more = first[number], step[number]
        return sign * (own[0] + plane * more[0]), sign * (own[1] + plane * more[1]), sign * (own[2] + plane * more[2])

    x, y, w = row(0), row(1), row(2)
    return (x[0] + w[0], x[1] + w[1], x[2] + w[2]), (y[0] + w[0], y[1] + w[1], y[2] + w[2]), w


class Work(NamedTuple):
    """What the kernels need besides their arrays.

    Attributes:
        first: With `step` and `source`, as in `Warps`.
        spans: (grids, rows, 2): the first and the stop of the points that count in each row.
        for_fbp: Whether the images are the views.
        by_distance: Whether a value is multiplied by its squared nearness.
    """

    first: np.ndarray
    step: np.ndarray
    source: np.ndarray
    spans: np.ndarray
    for_fbp: bool
    by_distance: bool


@inlined
def matrix_of(work: Work, image: int, grid: int) -> Any:
    """Return the homography from a grid of points into an image."""
    view, plane = (image, grid) if work.for_fbp else (grid, image)
    return homography(work.first[view], work.step[view], work.source[view], plane)


@inlined
def add_at(values: np.ndarray, at: int, more: Any) -> None:
    """Add a vector to the values from `at` on."""
    store(values, at, load(values, at, more) + more)


@inlined
def _where_positive(slope: float, value: float, span: tuple[float, float]) -> tuple[float, float]:
    if slope == 0:
        return span if value > 0 else (span[0], span[0] - 2)
    return (max(span[0], -value / slope), span[1]) if slope > 0 else (span[0], min(span[1], -value / slope))


@inlined
def locate(canvas: Canvas, matrix: Any, row: int, first: int, stop: int, like: Any) -> tuple[int, int]:
    """Store the places of some points of a row. Return the range, in whole vectors, of those that fall on the image."""
    (x, y, w), right, bottom = matrix, canvas.width + 1, canvas.height + 1
    x0, y0, w0 = x[1] * row + x[2], y[1] * row + y[2], w[1] * row + w[2]
    span = _where_positive(y[0], y0, _where_positive(x[0], x0, (float(first), stop - 1.0)))
    span = _where_positive(
        bottom * w[0] - y[0], bottom * w0 - y0, _where_positive(right * w[0] - x[0], right * w0 - x0, span)
    )
    if not span[0] <= span[1]:
        return 0, 0
    first, stop = int(span[0]) & -len(like), int(span[1]) + 1
    for at in range(first, stop, len(like)):
        columns = load(canvas.counting, at, like)
        nearness = fill(1.0, like) / maximum(columns * w[0] + w0, NEAREST)
        across = minimum(maximum((columns * x[0] + x0) * nearness + 1, 0.0), right + 1)
        down = minimum(maximum((columns * y[0] + y0) * nearness + 1, 0.0), bottom + 1)
        store(canvas.starts, at, truncate(down) * (4 * (right + 2)) + truncate(across) * 4)
        store(canvas.rights, at, across - floor(across))
        store(canvas.downs, at, down - floor(down))
        store(canvas.nearness, at, nearness)
    return first, stop


@inlined
def read(canvas: Canvas, at: int, like: Any) -> Any:
    """Return the image at some points that have been located, and its slopes to the right and downwards."""
    upper, upper_right, lower, lower_right = gather_quads(canvas.quads, canvas.starts, at, like)
    right, down = load(canvas.rights, at, like), load(canvas.downs, at, like)
    upper_slope, lower_slope = upper_right - upper, lower_right - lower
    upper, lower = upper + upper_slope * right, lower + lower_slope * right
    return upper + (lower - upper) * down, upper_slope + (lower_slope - upper_slope) * down, lower - upper


@inlined
def add(canvas: Canvas, at: int, values: Any) -> None:
    """Add values to the image at some points that have been located."""
    right, lower = load(canvas.rights, at, values), values * load(canvas.downs, at, values)
    upper = values - lower
    add_to_quads(
        canvas.quads, canvas.starts, at, (upper - upper * right, upper * right, lower - lower * right, lower * right)
    )
