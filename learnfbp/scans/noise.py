"""Measure the size of noise in a way that a few outliers do not change."""

import numpy as np

_NORMAL_MEDIAN = 0.6745  # The median of the magnitude of a standard normal variable.


def robust_size(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return the standard deviation of values around zero, which a minority of outliers does not change."""
    return np.median(np.abs(values), axis=axis) / _NORMAL_MEDIAN
