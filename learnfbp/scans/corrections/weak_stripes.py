"""Stripes of all widths that cover the whole detector, by a Wiener filter in each octave of width.

In each octave, the part of the views that stands still is the sum of three things:
- what the moving object leaves in a mean, which is about as large as its slowest changes;
- the round parts of the object, which mirror each other about the axis;
- the stripes, whose size shows in what does not mirror itself.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from learnfbp.scans.resampling import mirrored

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16  # The low-pass of the a-trous wavelet transform.
_WIDEST = 16  # The last octave is this part of the detector.
_SLOW_CHANGES = 5
_NEIGHBOURHOOD = 2  # Local powers are averaged over this many widths of the octave.
_MEDIAN_OF_SQUARE = 0.455  # Of a standard normal variable.
# There are stripes if the unmirrored power is this multiple of the object's, plus this many standard errors
# unless the narrower octaves have shown stripes already.
_EVIDENCE, _STANDARD_ERRORS = 2.0, 8
_UNMIRRORED = 0.4  # Stripes have as much unmirrored power as mirrored. Below this share, it is a sampled round object.
_NARROW = 4  # Up to this width an octave may have stripes of its own. Above it, only if the narrower ones have,
_MOST_GROWTH = 4  # and with at most this multiple of their power.
_BOLDNESS = 2  # The eye minds a ring more than a blur of the same power, so the stripes count double.
_ROUND = 3.5  # Power on both sides of the axis above this multiple of the stripes' is the object's.
_ROUND_UNSEEN = 15  # The same where the other side is off the detector, and one strong stripe could be the cause.
_LONE = 8  # A single stripe stands out if its power is this multiple of all that is expected there.
_ROUNDING = 1e-12


class _Octave(NamedTuple):
    """One octave of widths, in each cell.

    Attributes:
        still: What stands still.
        drift: What changes once over the scan.
        variance: What the moving object and the noise give to both.
        ends: The larger power of the first and the last group. A half circle shows a round part's mirror image there.
    """

    still: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    ends: np.ndarray


def _waves(groups: int) -> np.ndarray:
    """Return the slowest changes over the groups, with a mean square of one. The first is the drift."""
    return np.sqrt(2) * np.cos(np.arange(1, _SLOW_CHANGES + 1)[:, None] * (np.arange(groups) + 0.5) * np.pi / groups)


def _local(power: np.ndarray, width: int) -> np.ndarray:
    """Average over a Gaussian neighbourhood, with the ends repeated."""
    if width <= _NARROW:
        return scipy.ndimage.gaussian_filter1d(power, _NEIGHBOURHOOD * width, mode="nearest", truncate=3)
    reach = 3 * _NEIGHBOURHOOD * width
    length, kernel = _kernel_spectrum(power.shape[-1], reach)
    padded = power[..., np.clip(np.arange(-reach, power.shape[-1] + reach), 0, power.shape[-1] - 1)]
    return np.maximum(scipy.fft.irfft(scipy.fft.rfft(padded, length) * kernel, length), 0)[
        ..., 2 * reach : padded.shape[-1]
    ]


@lru_cache(maxsize=16)
def _kernel_spectrum(cells: int, reach: int) -> tuple[int, np.ndarray]:
    length, kernel = (
        scipy.fft.next_fast_len(cells + 2 * reach, real=True),
        np.exp(-(np.linspace(-3, 3, 2 * reach + 1) ** 2) / 2),
    )
    return length, scipy.fft.rfft(kernel / kernel.sum(), length)


def _slow_parts(detail: np.ndarray, width: int) -> _Octave:
    """Average (groups, cells) with most weight on the groups in which the object is quiet."""
    unrest = _local((detail - np.median(detail, axis=0)) ** 2, width)
    weights = 1 / (unrest + np.median(unrest, axis=0) + _ROUNDING)
    weights /= weights.sum(0)
    still = (weights * detail).sum(0)
    drift, *changes = _waves(len(detail)) @ (weights * (detail - still))
    variance = _local(np.mean(np.square(changes), axis=0), width) + _ROUNDING
    return _Octave(still, drift, variance, _local(detail[[0, -1]] ** 2, width).max(0))


def _stripe_power(squares: np.ndarray, variance: np.ndarray, width: int, is_expected: bool = False) -> float:
    """Return the power that must be added to `variance` to explain `squares`, or zero without clear evidence."""
    independent = len(squares) / (4 * width)  # Each value is there twice, and tied to its neighbours.
    if independent < 2:
        return 0.0
    if np.median(squares / variance) < _MEDIAN_OF_SQUARE * (
        _EVIDENCE + _STANDARD_ERRORS * (not is_expected) / np.sqrt(independent)
    ):
        return 0.0
    quiet = variance <= np.median(variance)  # Stripes are everywhere, and the object disturbs these cells least.
    return max(float(min(np.median(squares[some] / _MEDIAN_OF_SQUARE - variance[some]) for some in (quiet, ...))), 0.0)


def _still_stripes(octave: _Octave, axis: float, width: int, most: float) -> tuple[np.ndarray, float]:
    """Return the stripes in one octave, and their usual power, which is at most `most`."""
    still, variance = octave.still, octave.variance
    image, has_image = mirrored(still, axis)
    even, odd = ((still + sign * image)[has_image] ** 2 / 2 for sign in (1, -1))
    power = min(_stripe_power(odd, (variance + _across(variance, axis))[has_image] / 2, width, 0 < most < np.inf), most)
    if power and width <= _NARROW and np.median(odd) < _UNMIRRORED * np.median(even):
        power = 0.0
    own = _local(still**2, width)
    opposite = _across(scipy.ndimage.maximum_filter1d(own, 2 * width + 3), axis)
    anything_opposite = np.maximum(opposite, _across(octave.ends, axis))
    round_parts = np.maximum(np.minimum(own, opposite) - np.where(has_image, _ROUND, _ROUND_UNSEEN) * power, 0)
    moving = variance + np.maximum(_local(octave.drift**2, width) - power, 0) / _SLOW_CHANGES
    local = _BOLDNESS * power + np.maximum(own - _LONE * (power + moving + anything_opposite), 0)
    return still * local / (local + moving + round_parts), power


def _extended(groups: np.ndarray, count: int) -> np.ndarray:
    """Continue both ends by `count` cells, along the line that fits them best."""
    fitted, beyond = np.arange(2 * count + 2), np.arange(-count, 0)
    extend = np.vander(beyond, 2) @ np.linalg.pinv(np.vander(fitted, 2))
    left, right = groups[:, fitted] @ extend.T, groups[:, -1 - fitted] @ extend.T
    return np.concatenate([left, groups, right[:, ::-1]], axis=1)


def _across(values: np.ndarray, axis: float) -> np.ndarray:
    """Return the values on the other side of the axis, or a cell's own if that is off the detector."""
    cells = np.arange(len(values))
    sources = np.round(2 * axis - cells).astype(int)
    return values[np.where((sources >= 0) & (sources < len(values)), sources, cells)]


def weak_stripes(groups: np.ndarray, axis: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the stripes, from the means of groups of views, which are at most one in size.

    Returns:
        For each cell its mean stripe, and how that drifts: the amplitude of half a cosine over the views.
    """
    cells, width, power = groups.shape[1], 1, 0.0
    stripes, drifts = np.zeros(cells), np.zeros(cells)
    while width <= cells // _WIDEST:
        padded = _extended(groups, 2 * width)
        smooth = np.sum([tap * padded[:, index * width :][:, :cells] for index, tap in enumerate(_SPLINE)], axis=0)
        octave, groups = _slow_parts(groups - smooth, width), smooth
        found, power = _still_stripes(octave, axis, width, np.inf if width <= _NARROW else _MOST_GROWTH * power)
        stripes += found
        if power and width <= _NARROW:
            drifting = min(_stripe_power(octave.drift**2, octave.variance, width), power)
            excess = np.maximum(_local(octave.drift**2, width) - _ROUND * drifting, 0)
            drifts += np.sqrt(2) * octave.drift * drifting / (drifting + octave.variance + excess)
        width *= 2
    return stripes, drifts
