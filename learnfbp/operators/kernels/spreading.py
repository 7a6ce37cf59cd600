"""The kernels of the Fourier operators: between the spectra of the views, bands of the grid, and lines of the image.

The image is real, so only the half of the grid with nonnegative horizontal frequencies is kept. A view that points into
the other half is reversed, which conjugates its terms. This half is cut into bands of `BAND` horizontal frequencies.
A band's rows run along the vertical frequency. Vectorised kernels take complex arrays as flat pairs of reals.
"""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.operators.fourier import BEFORE, BITS, PLACES, TAPS
from learnfbp.operators.kernels.runtime import constant, inlined, kernel
from learnfbp.operators.kernels.simd import Lanes, fill, fold_pairs, lane, load, repeat, store

BAND = 32  # Few enough rows for the L2 cache, and enough that the TAPS - 1 which overlap the next band cost little.
ROWS = BAND + TAPS - 1
MARGIN = 8  # Columns at both ends of a band's rows, for the taps that wrap around.
LANES = 16  # One row of taps, as complex numbers, fills three quarters of them.
_VECTOR, _PAIR = constant(LANES), constant(2)
_RUN = 64  # Phases are the product of one for each run, and one for the place in the run.
_APART = 8  # Terms this many grid points apart share no memory, so the next need not wait for the last one's stores.


class Terms(NamedTuple):
    """Where the terms of all views lie on the grid.

    Attributes:
        steps: int64 (views, 3), as from `steps_on_grid`, with no step across below zero.
        weights: Flat (PLACES, 2, LANES): the kernel at each place and its slope to the next, each tap twice.
        side: Of the grid.
    """

    steps: np.ndarray
    weights: np.ndarray
    side: int


class Factors(NamedTuple):
    """For some views: their gains (views, F), and for each its weight, its shift, and whether it is turned round."""

    gains: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray
    is_turned: np.ndarray


@kernel
def apply_factors(source: np.ndarray, target: np.ndarray, factors: Factors, forward: bool) -> None:
    """Multiply spectra (views, 2 F) by their factors on the way to the grid, or by the conjugates on the way back."""
    count, number = source.shape[1] // 2, source.dtype.type
    near_real, near_imag = np.empty(_RUN, source.dtype), np.empty(_RUN, source.dtype)
    for view in range(len(source)):
        angle = 2 * math.pi * factors.shifts[view] * (-1 if forward else 1)
        step, phase = complex(math.cos(angle), math.sin(angle)), 1 + 0j
        for place in range(_RUN):
            near_real[place], near_imag[place] = phase.real, phase.imag
            phase *= step
        sign = -1 if factors.is_turned[view] else 1
        before, after, far = number(sign if forward else 1), number(1 if forward else sign), factors.weights[view] + 0j
        for start in range(0, count, _RUN):
            far_real, far_imag = number(far.real), number(far.imag)
            gains, given, made = factors.gains[view, start:], source[view, 2 * start :], target[view, 2 * start :]
            for place in range(min(_RUN, count - start)):
                cos = (far_real * near_real[place] - far_imag * near_imag[place]) * gains[place]
                sin = (far_real * near_imag[place] + far_imag * near_real[place]) * gains[place]
                real, imag = given[2 * place], given[2 * place + 1] * before
                made[2 * place], made[2 * place + 1] = real * cos - imag * sin, (real * sin + imag * cos) * after
            far *= phase


@inlined
def _weights(table: np.ndarray, position: int) -> Lanes:
    place = (position & (2**BITS - 1)) * PLACES
    start, share = (place >> BITS) * 2 * LANES, table.dtype.type(place & (2**BITS - 1)) * table.dtype.type(2.0**-BITS)
    return load(table, start, _VECTOR) + load(table, start + LANES, _VECTOR) * share


@kernel
def exchange(spectra: np.ndarray, band: np.ndarray, number: int, terms: Terms, forward: bool) -> None:
    """Read the terms of the band `number` off it (`forward`), or spread them over it. Both arrays are flat."""
    steps, table, side = terms
    width, length = len(band) // ROWS, len(spectra) // len(steps)
    for view in range(len(steps)):
        across, down, first, last = steps[view, 0], steps[view, 1], 0, steps[view, 2] * (number == 0)
        if across > 0:
            first = -(-(number * BAND << BITS) // across)
            last = min(steps[view, 2], -(-((number + 1) * BAND << BITS) // across))
        origin = (MARGIN - BEFORE + side * (down < 0)) << BITS
        stride = 1 if forward else (_APART << BITS) // max(across, abs(down), 1) + 1
        frequency = first
        for _ in range(last - first):
            row, column = frequency * across, frequency * down + origin
            at, term = ((row >> BITS) - number * BAND) * width + 2 * (column >> BITS), view * length + 2 * frequency
            of_rows, of_columns = _weights(table, row), _weights(table, column)
            if forward:
                total = fill(0.0, of_rows)
                for tap in range(TAPS):
                    total = total + load(band, at + tap * width, _VECTOR) * lane(of_rows, 2 * tap)
                store(spectra, term, fold_pairs(total * of_columns))
            else:
                spread = repeat(load(spectra, term, _PAIR), _VECTOR) * of_columns
                for tap in range(TAPS):
                    store(
                        band, at + tap * width, load(band, at + tap * width, _VECTOR) + spread * lane(of_rows, 2 * tap)
                    )
            frequency += stride
            first += frequency >= last
            frequency = first if frequency >= last else frequency


@kernel
def fold(bands: np.ndarray, lines: np.ndarray, top: int, forward: bool) -> None:
    """Add the rows of all bands, (bands, ROWS, N), into the spectra of the lines from `top` on, or read them."""
    side = 2 * (lines.shape[1] - 1)
    for band in range(len(bands)):
        for row in range(ROWS):
            frequency, values = (band * BAND + row - BEFORE) % side, bands[band, row, top:]
            is_mirrored, column = frequency > side // 2, min(frequency, side - frequency)
            for line in range(len(lines)):
                if forward:
                    values[line] = lines[line, column].conjugate() if is_mirrored else lines[line, column]
                else:
                    lines[line, column] += values[line].conjugate() if is_mirrored else values[line]
