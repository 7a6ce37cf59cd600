"""Projection. Neighbouring rays fill the lanes, and read one short run of each image row through a permute."""

from typing import NamedTuple

import numpy as np

from learnfbp.operators.fan import FanRays
from learnfbp.operators.kernels.runtime import inlined, kernel
from learnfbp.operators.kernels.simd import Lanes, fill, load, maximum, minimum, permute, store, to_float, truncate
from learnfbp.operators.kernels.single import LANES, LONGEST_RUN, MARGIN, UNIT, VECTOR, locate, with_margins
from learnfbp.operators.kernels.single_fan.rays import BAND, Rays, normal, rays_of, trapezoid, view_spans
from learnfbp.operators.threads import run_jobs


class _Lines(NamedTuple):
    """The rays of some views in a row, each as a line through the rows of the image or of its transpose.

    Attributes:
        first_rows: 0 for the image, and its size for the transpose.
        columns: Where a ray crosses the first row.
        slopes: In columns for each row.
        steepness: One over the ramp, in columns.
        heights: The ray's length in one row.
    """

    first_rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    steepness: np.ndarray
    heights: np.ndarray


@inlined
def _lines(rays: Rays, first_view: int, last_view: int) -> _Lines:
    cells, middle = len(rays.directions), (rays.size - 1) / 2
    count = (last_view - first_view) * cells + LANES
    lines = _Lines(np.zeros(count, np.intp), np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count))
    for view in range(first_view, last_view):
        for cell in range(cells):
            ray, (right, up) = (view - first_view) * cells + cell, normal(rays, view, cell)
            width, ramp = trapezoid(rays, right, up)
            along, down, first_row = (right, -up, 0) if abs(right) >= abs(up) else (-up, right, rays.size)
            lines.first_rows[ray], lines.slopes[ray] = first_row, -down / along
            lines.columns[ray] = middle + (rays.directions[cell, 0] * rays.source + middle * down) / along
            lines.steepness[ray], lines.heights[ray] = width / ramp, 1 / width
    return lines


@inlined
def _column(lines: _Lines, ray: int, row: int) -> float:
    return lines.columns[np.uintp(ray)] + lines.slopes[np.uintp(ray)] * row


@inlined
def _fit_together(lines: _Lines, ray: int, other: int, top: int) -> bool:
    """Tell whether one vector holds all that the rays from `ray` to `other` read in any row of a band."""
    above = abs(_column(lines, other, top) - _column(lines, ray, top))
    below = abs(_column(lines, other, top + BAND) - _column(lines, ray, top + BAND))
    return lines.first_rows[other] == lines.first_rows[ray] and max(above, below) < LONGEST_RUN


@inlined
def _spread(lines: _Lines, ray: int, leftmost: int, row: int) -> Lanes:
    """Return how far the rays from `ray` on lie to the right of `leftmost`, in multiples of `UNIT`."""
    columns = load(lines.columns, ray, VECTOR) + load(lines.slopes, ray, VECTOR) * row
    return minimum(maximum(columns - _column(lines, leftmost, row), 0.0), LONGEST_RUN) / UNIT


@inlined
def _integrate(pixels: np.ndarray, size: int, lines: _Lines, ray: int, last: int, top: int) -> Lanes:
    """Return the sums along the rays from `ray` to `last` in one band. A ray shares each row between two pixels."""
    leftmost = ray if _column(lines, ray, top) <= _column(lines, last, top) else last
    above, below = _spread(lines, ray, leftmost, top), _spread(lines, ray, leftmost, top + BAND)
    spread, widening = truncate(above), truncate((below - above) / BAND)
    origin = round((_column(lines, leftmost, top) + MARGIN) * 2.0**32)
    step, length = round(lines.slopes[leftmost] * 2.0**32), size + 2 * MARGIN
    steepness, total = to_float(load(lines.steepness, ray, VECTOR), VECTOR), fill(0.0, VECTOR)
    for row in range(lines.first_rows[ray] + top, lines.first_rows[ray] + min(top + BAND, size)):
        start = row * length + min(max(origin >> 32, 0), length - LANES - 1)
        index, fraction = locate(origin, spread)
        left, right = permute(load(pixels, start, VECTOR), index), permute(load(pixels, start + 1, VECTOR), index)
        share = minimum(maximum(fraction * (steepness * UNIT) + (0.5 - steepness * 0.5), 0.0), 1.0)
        total = total + (left + (right - left) * share)
        origin, spread = origin + step, spread + widening
    return total


@kernel
def _project(pixels: np.ndarray, sinogram: np.ndarray, rays: Rays, first_view: int, last_view: int) -> None:
    """Fill a range of views, up to `LANES` rays at a time. `pixels` holds the image and then its transpose."""
    lines, cells = _lines(rays, first_view, last_view), len(rays.directions)
    sums = np.zeros(len(lines.slopes), np.float32)
    counting = np.arange(LANES).astype(np.float32)
    for top in range(0, rays.size, BAND):
        for stop in range(cells, len(sums) - LANES + 1, cells):
            ray = stop - cells
            while ray < stop:
                above, below = _column(lines, ray, top), _column(lines, ray, top + BAND)
                last = ray
                if max(above, below) > -1 and min(above, below) < rays.size:
                    last = min(ray + LANES, stop) - 1
                    while not _fit_together(lines, ray, last, top):
                        last -= 1
                    is_wanted = minimum(maximum((last - ray + 1) - load(counting, 0, VECTOR), 0.0), 1.0)
                    total = _integrate(pixels, rays.size, lines, ray, last, top)
                    store(sums, ray, load(sums, ray, VECTOR) + total * is_wanted)
                ray = last + 1
    for view in range(first_view, last_view):
        for cell in range(cells):
            ray = (view - first_view) * cells + cell
            sinogram[view, cell] = sums[ray] * lines.heights[ray]


def project(image: np.ndarray, sinogram: np.ndarray, fan: FanRays) -> None:
    """Fill `sinogram` from one image."""
    pixels, rays = with_margins(image, image.T), rays_of(fan)
    run_jobs(lambda span: _project(pixels, sinogram, rays, *span), view_spans(len(sinogram)))
