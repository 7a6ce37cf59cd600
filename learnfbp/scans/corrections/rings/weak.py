"""Stripes of all widths that cover the whole detector, by a Wiener filter in each octave of width.

In each octave, the mean over the views is the sum of three parts:

- the residue of the moving object, which is about as large as the slowest changes over the views;
- the round parts of the object, which appear on the other side of the axis too;
- the stripes, whose typical power is measured where the object is smooth.

Each octave's estimate is kept as far as the mismatch supports it. "Still" means constant over the views.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.alignment.orbit import is_offset
from learnfbp.scans.mismatch import ROUNDS, Asymmetry
from learnfbp.scans.noise import BLURRED_CELLS, NOISE_MARGIN, SIGMAS, median
from learnfbp.scans.resampling import mirrored

_WIDEST = 16  # The last octave is 1 / _WIDEST of the detector. Wider stripes cannot be told from a round object.
_SLOW_CHANGES = 5  # So many of the lowest cosines over the views estimate the moving object's residue in a mean.
_USUAL = 3  # The local power of even stripes stays below this multiple of their mean power.
_STRIPE_WEIGHT = 2  # The stripes' power counts double, since a ring is more visible than a blur of the same power.
_SUPPORTED = 0.75  # An octave with more stripes than the narrower ones predict needs a coefficient above this.
_TINY = 1e-14  # Keeps weights finite for data without noise.


class Stripes(NamedTuple):
    """The stripe of each cell is still + drift * cos(pi t), as the time t runs from 0 to 1 over the views."""

    still: np.ndarray
    drift: np.ndarray


class _Slow(NamedTuple):
    """For each cell: the mean over the views, the first cosine, and the variance from object and noise in both."""

    still: np.ndarray
    drift: np.ndarray
    variance: np.ndarray


def _local(power: np.ndarray, reach: int) -> np.ndarray:
    """Average over the cells nearby, with weights that fall to zero at twice `reach`."""
    for _ in range(2):
        power = scipy.ndimage.uniform_filter1d(power, 2 * reach + 1, mode="reflect")
    return np.maximum(power, 0)


def _smoothed(rows: np.ndarray, width: int) -> np.ndarray:
    """Average each cell with those `width` to its sides. The ends of the detector act as mirrors."""
    before = np.concatenate([rows[:, width : 2 * width], rows[:, :-width]], axis=1)
    after = np.concatenate([rows[:, width:], rows[:, -2 * width : -width]], axis=1)
    return rows / 2 + (before + after) / 4


def _across(values: np.ndarray, axis: float) -> np.ndarray:
    """Return the values on the other side of the axis, or a cell's own if that is off the detector."""
    cells = np.arange(len(values))
    sources = np.round(2 * axis - cells).astype(int)
    return values[np.where((sources >= 0) & (sources < len(values)), sources, cells)]


def _slow_parts(detail: np.ndarray, so_far: Stripes, width: int) -> _Slow:
    """Fit the mean and the drift of (groups, cells). Groups weigh less where they vary after removing `so_far`."""
    times = ((np.arange(len(detail)) + 0.5) * np.pi / len(detail)).astype(detail.dtype)
    first, *later = (np.cos(count * times) * np.float32(np.sqrt(2)) for count in range(1, _SLOW_CHANGES + 1))
    local_power = _local((detail - so_far.still - np.cos(times)[:, None] * so_far.drift) ** 2, width)
    weights = 1 / (local_power + median(local_power[::3, :: 2 * width + 1]) + _TINY)
    weights /= weights.sum(0)
    still = (weights * detail).sum(0)
    # Bound the denominator: weights that keep only a part of the scan determine the drift poorly.
    changing = first[:, None] - first @ weights
    drift = (weights * changing * detail).sum(0) / np.maximum((weights * changing**2).sum(0), 1 / _USUAL)
    if so_far.drift.any():  # The weighted mean is not taken at the middle of the scan, so correct it for the drift.
        still = still - so_far.drift * (np.cos(times) @ weights)
        detail = detail - np.cos(times)[:, None] * so_far.drift
    bend, *others = np.array(later) @ (weights * (detail - still))
    bend_power, other_power = _local(np.stack([bend**2, np.mean(np.square(others), axis=0)]), width)
    variance = (bend_power + len(others) * other_power) / (1 + len(others))
    # A slow part of the object moves as a sine. Over half a period, its mean is twice its second cosine, `bend`.
    swing = 2**2 * np.maximum(bend_power - _USUAL * other_power, 0)
    return _Slow(still, drift, variance + swing + _TINY)


def _usual_power(values: np.ndarray, variance: np.ndarray, tied: int) -> tuple[float, float]:
    """Estimate p in E[values^2] = variance + p, and return p with its standard error.

    Cells of low variance weigh most, and outliers are clipped. `tied` neighbouring cells count as one sample.
    """
    squares, variance = np.square(values, dtype=np.float64), variance.astype(np.float64)
    power = float(median(squares))
    for _ in range(2 * ROUNDS):
        weights = 1 / (variance + power) ** 2
        excess = np.minimum(squares, 2 * _USUAL * (variance + power)) - variance
        power = max(float(weights @ excess / weights.sum()), 0.0)
    return power, float(np.sqrt(2 * tied / np.sum(1 / variance**2)))


def _stripe_power(slow: _Slow, axis: float, width: int, expected: float) -> tuple[float, bool]:
    """Return the typical power of the stripes, and whether it is significant against the object's."""
    image, has_image = mirrored(slow.still, axis)
    power, _ = _usual_power(slow.still, slow.variance, 2 * width)
    if has_image.sum() < _WIDEST * width / 2:
        return power, False
    # Stripes have equal power in their even and odd parts about the axis. A round object is even, apart from a little
    # sampling error.
    even, odd = ((slow.still + sign * image)[has_image] / np.sqrt(2) for sign in (1, -1))
    moving = (slow.variance + _across(slow.variance, axis))[has_image] / 2
    odd_power, error = _usual_power(odd, moving + _local(even**2, 2 * width) / _USUAL, 4 * width)
    power = min(odd_power * _USUAL / (_USUAL - 1), NOISE_MARGIN * power)
    power = max(power, min(expected / NOISE_MARGIN, power + error))  # Stripes persist where the object hides them.
    return power, bool(power > max(SIGMAS * error, np.sort(moving)[len(moving) // 4]))


class _Wiener:
    """The Wiener filter of each cell: stripes / (stripes + moving object + round parts), all as powers."""

    def __init__(self, detail: np.ndarray, slow: _Slow, axis: float, width: int) -> None:
        self._slow = slow
        self._own, self._drifting, *ends = _local(np.square([slow.still, slow.drift, detail[0], detail[-1]]), width)
        # A round part of the object shows on the other side: all the time, or over a half circle in the outer views.
        other_side = np.maximum.reduce([self._own, *ends])
        self._opposite = _across(scipy.ndimage.maximum_filter1d(other_side, 2 * width + 1), axis)
        # Where an offset detector has no other side, no asymmetry checks a stripe, so a round part needs less to count.
        is_unchecked = ~mirrored(slow.still, axis)[1] & is_offset(axis, len(slow.still))
        self._margin = _USUAL * np.where(is_unchecked, 1, _STRIPE_WEIGHT)

    def stripes(self, power: float) -> np.ndarray:
        """Return the stripes, given their typical `power`. An isolated strong stripe may exceed that."""
        moving = self._slow.variance + np.maximum(self._drifting - power, 0) / _SLOW_CHANGES
        lone = np.maximum(self._own - _USUAL**2 * (power + moving + self._opposite), 0)
        round_parts = np.maximum(np.minimum(self._own, self._opposite) - self._margin * power - lone, 0)
        stripes = _STRIPE_WEIGHT * power + lone
        return self._slow.still * stripes / (stripes + moving + round_parts)


def _drift(slow: _Slow, axis: float, still_power: float, width: int) -> np.ndarray:
    """Return the drift of the stripes, by a Wiener filter.

    A round part off the axis swings, and so seems to drift too, but with opposite signs on the two sides of the axis.
    So the drift's power is estimated from the even part.
    """
    image, has_image = mirrored(slow.drift, axis)
    if not has_image.any():
        return np.zeros_like(slow.drift)
    even, odd = ((slow.drift + sign * image)[has_image] / np.sqrt(2) for sign in (1, -1))
    moving = (slow.variance + _across(slow.variance, axis))[has_image] / 2
    power, error = _usual_power(even, moving + _local(odd**2, 2 * width) / _USUAL, 4 * width)
    if power <= max(SIGMAS * error, median(slow.variance)):
        return np.zeros_like(slow.drift)
    power = min(power * _USUAL / (_USUAL - 1), _USUAL * still_power)
    excess = np.maximum(_local(slow.drift**2, width) - _USUAL * power, 0)
    return np.float32(np.sqrt(2)) * slow.drift * power / (power + slow.variance + excess)


def _octave(
    detail: np.ndarray, seam: np.ndarray | None, axis: float, width: int, expected: float | None, most: float
) -> tuple[Stripes, float]:
    """Return the stripes of one octave, and their power. More than is `expected` needs the mismatch's support."""
    stripes = drift = np.zeros(detail.shape[1], detail.dtype)
    # Narrow stripes look like the object's edges. A second round, without the first's stripes, locates the edges.
    for _ in range(2 if width < BLURRED_CELLS else 1):
        slow = _slow_parts(detail, Stripes(stripes, drift), width)
        power, stands_out = _stripe_power(slow, axis, width, expected or 0.0)
        wiener = _Wiener(detail, slow, axis, width)
        stripes = wiener.stripes(power)
        drift = _drift(slow, axis, power, width) if power and width <= BLURRED_CELLS else np.zeros_like(stripes)
    if not (
        stands_out and (expected is None or Asymmetry.fit_coefficient(seam, stripes, axis, width).kept > _SUPPORTED)
    ):
        power = min(power, expected or 0.0)
    power = min(power, most)
    stripes = wiener.stripes(power)
    kept = Asymmetry.fit_coefficient(seam, stripes, axis, width).kept
    return Stripes(kept * stripes, kept * drift if power else np.zeros_like(drift)), kept * power


def weak_stripes(groups: np.ndarray, profile: np.ndarray | None, axis: float) -> Stripes:
    """Find the stripes from the means of `groups` of views, scaled to at most 1, and from the asymmetry `profile`."""
    rows = (groups if profile is None else np.vstack([groups, profile])).astype(np.float32)
    cells, octaves = np.arange(groups.shape[1]), []
    width, stride, expected, most = 1, 1, None, np.inf
    while width * stride <= len(cells) // _WIDEST:
        smooth = _smoothed(rows, width)
        detail, rows = rows - smooth, smooth
        seam = None if profile is None else detail[-1]
        stripes, power = _octave(detail[: len(groups)], seam, axis / stride, width, expected, most)
        octaves.append([np.interp(cells, cells[::stride], part) for part in stripes])
        expected = power / 2  # The power of independent errors of the cells halves with each octave.
        if width < BLURRED_CELLS:
            width *= 2
        else:  # The rest is smooth, so keep every second cell, and bound the wider stripes by this octave's power.
            rows, stride, most = rows[:, ::2], 2 * stride, _USUAL * power
    return Stripes(*np.sum(octaves, axis=0))
