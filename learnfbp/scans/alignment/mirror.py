"""Find the cell about which some views mirror others."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

_CELLS_PER_SMOOTHING = 400  # Larger detectors are smoothed more, since their noise and their motion are larger.
_LEAST_OVERLAP, _LEAST_OVERLAP_SHARE = 8, 1 / 20
_LEAST_CONTRAST = 1e-4  # Air mirrors air about any cell, so an overlap needs this share of the largest contrast.
_MOST_MISMATCH = 0.3  # As a share of the contrast in the overlap. Unrelated views have 1.
EXACT = 0.03  # An axis with this error, in cells, needs no second try.
_VALLEY = 6  # The minimum of the mismatch is fitted up to this many standard errors above its floor.


class Estimate(NamedTuple):
    """A rotation axis and roughly its standard error, in cells."""

    axis: float
    error: float


FAILED = Estimate(np.nan, np.inf)


def mirror_axis(first: np.ndarray, second: np.ndarray) -> Estimate:
    """Find the cell about which the rows of `second` mirror those of `first`, anywhere on the detector."""
    cells = first.shape[1]
    smoothing, mean = max(1.0, cells / _CELLS_PER_SMOOTHING), first.mean(dtype=np.float64)
    first, second = (scipy.ndimage.gaussian_filter1d(rows - mean, smoothing) for rows in (first, second))

    counts = _overlap(np.ones((1, cells)))[0]
    mismatch, squares = _mismatch(first, second)
    contrast = squares - (_overlap(first + second) ** 2).sum(0) / (2 * counts)
    if not contrast.max() > 0:
        return FAILED
    cost = (mismatch + _LEAST_CONTRAST * contrast.max()) / np.maximum(contrast, 1e-30 * contrast.max())
    is_short = counts < max(_LEAST_OVERLAP, cells * _LEAST_OVERLAP_SHARE)
    independent = counts * len(first) / (4 * smoothing)  # Smoothing correlates 4 * smoothing cells.
    # A short overlap can match by chance.
    best = int(np.where(is_short, np.inf, cost * (1 + _VALLEY / np.sqrt(independent))).argmin())
    if cost[best] > _MOST_MISMATCH or is_short[best - 1 : best + 2].any():
        return FAILED
    return _minimum(np.where(is_short, np.inf, mismatch / counts), best, independent[best])


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Convolve row by row. `scipy.signal` could, but takes a second to import."""
    count = 2 * first.shape[1] - 1
    length = scipy.fft.next_fast_len(count, real=True)
    return scipy.fft.irfft(scipy.fft.rfft(first, length) * scipy.fft.rfft(second, length), length)[:, :count]


def _overlap(rows: np.ndarray) -> np.ndarray:
    """Return the sums over the overlap for each axis: entry n sums the cells j for which n - j is a cell too."""
    return _convolved(rows, np.ones((1, rows.shape[1])))


def _mismatch(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each axis n / 2, return sum_j (first[j] - second[n - j])^2, and sum_j first[j]^2 + second[n - j]^2."""
    squares = _overlap((first**2 + second**2).sum(0, keepdims=True))[0]
    return squares - 2 * _convolved(first, second).sum(0), squares


def _minimum(mismatch: np.ndarray, best: int, independent: float) -> Estimate:
    """Fit a parabola around the minimum at `best`. Its vertex gives the axis, and its curvature the error."""
    floor, reach = max(mismatch[best], 0), 1
    rim = floor * (1 + _VALLEY / np.sqrt(independent))
    while min(mismatch[best - reach], mismatch[best + reach]) < rim:
        if not np.isfinite(mismatch[[best - reach - 1, best + reach + 1]]).all():
            break
        reach += 1
    curve, slope, _ = np.polyfit(np.arange(-reach, reach + 1), mismatch[best - reach : best + reach + 1], 2)
    if not curve > 0:
        return FAILED
    shift = np.clip(-slope / (2 * curve), -reach, reach)
    return Estimate((best + shift) / 2, np.sqrt(floor / curve / independent) / 2)
