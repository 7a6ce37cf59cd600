"""Measure the size of noise in a way that edges and a few outliers do not change."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from learnfbp.scans.resampling import binned, spread_over

_NORMAL_MEDIAN = 0.6745  # The median of the magnitude of a standard normal variable.
BLURRED_CELLS = 4  # A scintillator correlates the noise of up to about this many cells.
SIGMAS = 4  # A result is significant from this many standard errors. Chance reaches that once in 30,000.
OUTLIER = 6  # A sample is an outlier from this many standard deviations. Noise reaches that once in 500 million.
NOISE_MARGIN = 2  # An estimate of the noise's power may be too low by this factor, for blurred or uneven noise.
TRIED_VIEWS = 64  # Enough for a median, on a scan of any length.


def median(values: ArrayLike, axis: int | None = None) -> Any:
    """Return `np.median` of floats, several times as fast. NumPy has a vectorised partition only for a single rank."""
    rows = np.ravel(values) if axis is None else np.moveaxis(np.asarray(values), axis, -1)
    if not rows.size or rows.dtype.kind != "f":
        return np.median(np.asarray(values), axis)
    half = rows.shape[-1] // 2
    parted = np.partition(np.ascontiguousarray(rows), half)
    middle = parted[..., half] if rows.shape[-1] % 2 else (parted[..., :half].max(-1) + parted[..., half]) / 2
    return np.where(np.isnan(parted[..., half:].max(-1)), np.nan, middle)[()]


def robust_size(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return the standard deviation of values around zero, which a minority of outliers does not change."""
    sizes = np.abs(values)
    return (np.median(sizes, axis) if isinstance(axis, tuple) else median(sizes, axis)) / _NORMAL_MEDIAN


def noise_variance(sinograms: np.ndarray) -> float:
    """Return the variance of white noise that has the same low-frequency power as the noise of these views.

    It is estimated from second differences along both the views and the binned cells of (slices, views, cells). Those
    remove most of the object, and all of any stripes or flicker of the beam.
    """
    _, views, cells = sinograms.shape
    bins = cells // BLURRED_CELLS
    if min(views, bins) < 3:
        return 0.0
    first = spread_over(views - 2, TRIED_VIEWS)
    bends = sinograms[:, first] - 2 * sinograms[:, first + 1].astype(np.float64) + sinograms[:, first + 2]
    sizes = robust_size(np.diff(binned(bends, bins, 2), 2), axis=1)
    # Cap the outliers, which are the edges of a sample that shakes.
    powers = np.minimum(sizes**2, NOISE_MARGIN**2 * np.median(sizes**2))
    return float(powers.mean()) * (cells / bins) / 6**2  # Each second difference has six times the variance.
