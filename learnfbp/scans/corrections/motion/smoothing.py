"""Clean measured shifts of their noise, and of the sinusoid that a still object off the axis gives."""

import numpy as np
import scipy.fft

NEGLIGIBLE_SHIFT = 0.1  # In cells or rows, as a root mean square. The sampling of sharp edges alone looks like that.


def denoised(shifts: np.ndarray, variance: float) -> np.ndarray:
    """Apply Wiener's filter in each octave of time. A drift comes out smooth, and a jitter stays as it is."""
    waves = scipy.fft.dct(shifts, norm="ortho")
    start = 1
    while start < len(waves):
        band = waves[start : 2 * start]
        band *= max(1 - variance / (np.mean(band**2) or np.inf), 0)
        start *= 2
    return scipy.fft.idct(waves, norm="ortho")


def without_swing(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Subtract the least-squares fit of c + a cos(angle) + b sin(angle)."""
    swing = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return shifts - swing @ np.linalg.lstsq(swing, shifts)[0]
