"""Stripes of all widths that cover the whole detector, by a Wiener filter in each octave of width.

In each octave, the mean over the views is the sum of three parts:

- the residue of the moving object, which is about as large as the slowest changes over the views;
- the round parts of the object, which appear on the other side of the axis too;
- the stripes, whose typical power is measured where the object is smooth.

Each octave's estimate is kept as far as the mismatch supports it. "Still" means constant over the views.
Many searches run at once. The first axis of each array counts them, and each power is a column with one entry for each.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.alignment.orbit import is_far_aside
from learnfbp.scans.mismatch import ROUNDS, Mirror
from learnfbp.scans.noise import BLURRED_CELLS, NOISE_MARGIN, SIGMAS, median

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
    before = np.concatenate([rows[..., width : 2 * width], rows[..., :-width]], axis=-1)
    after = np.concatenate([rows[..., width:], rows[..., -2 * width : -width]], axis=-1)
    return rows / 2 + (before + after) / 4


def _medians(values: np.ndarray) -> np.ndarray:
    return median(values.reshape(len(values), -1), axis=1)[:, None]


def _slow_parts(detail: np.ndarray, so_far: Stripes, width: int) -> _Slow:
    """Fit the mean and the drift of (searches, groups, cells). Groups weigh less where they vary without `so_far`."""
    groups = detail.shape[1]
    times = ((np.arange(groups) + 0.5) * np.pi / groups).astype(detail.dtype)
    first, *later = (np.cos(count * times) * np.float32(np.sqrt(2)) for count in range(1, _SLOW_CHANGES + 1))
    steady = detail - np.cos(times)[:, None] * so_far.drift[:, None] if so_far.drift.any() else detail
    local_power = _local((steady - so_far.still[:, None]) ** 2, width)
    weights = 1 / (local_power + (_medians(local_power[:, ::3, :: 2 * width + 1]) + _TINY)[..., None])
    weights /= weights.sum(1, keepdims=True)
    changing = first[:, None] - (first @ weights)[:, None]
    weighted = weights * changing
    # Bound the denominator: weights that keep only a part of the scan determine the drift poorly.
    drift = (weighted * detail).sum(1) / np.maximum((weighted * changing).sum(1), 1 / _USUAL)
    still = (weights * steady).sum(1)
    bend, *others = (np.array(later) @ (weights * (steady - still[:, None]))).swapaxes(0, 1)
    bend_power, other_power = _local(np.stack([bend**2, np.mean(np.square(others), axis=0)]), width)
    variance = (bend_power + len(others) * other_power) / (1 + len(others))
    # A slow part of the object moves as a sine. Over half a period, its mean is twice its second cosine, `bend`.
    swing = 2**2 * np.maximum(bend_power - _USUAL * other_power, 0)
    return _Slow(still, drift, variance + swing + _TINY)


def _usual_power(values: np.ndarray, variance: np.ndarray, tied: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimate p in E[values^2] = variance + p, and return p with its standard error.

    Cells of low variance weigh most, and outliers are clipped. `tied` neighbouring cells count as one sample.
    """
    squares, variance = np.square(values, dtype=np.float64), variance.astype(np.float64)
    power = _medians(squares)
    for _ in range(2 * ROUNDS):
        total = variance + power
        weights, excess = 1 / total**2, np.minimum(squares, 2 * _USUAL * total) - variance
        power = np.maximum((weights * excess).sum(1, keepdims=True) / weights.sum(1, keepdims=True), 0)
    error = np.sqrt(2 * tied / np.sum(1 / variance**2, axis=1, keepdims=True))
    return power.astype(np.float32), error.astype(np.float32)


def _moving_in_pairs(slow: _Slow, mirror: Mirror) -> np.ndarray:
    return (slow.variance + mirror.across(slow.variance))[:, mirror.has_image] / 2


def _stripe_power(slow: _Slow, mirror: Mirror, width: int, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the typical power of the stripes, and whether it is significant against the object's."""
    power, _ = _usual_power(slow.still, slow.variance, 2 * width)
    if mirror.has_image.sum() < _WIDEST * width / 2:
        return power, np.zeros(power.shape, bool)
    # Stripes have equal power in their even and odd parts about the axis. A round object is even, apart from a little
    # sampling error.
    (even, odd), moving = mirror.even_and_odd(slow.still), _moving_in_pairs(slow, mirror)
    odd_power, error = _usual_power(odd, moving + _local(even**2, 2 * width) / _USUAL, 4 * width)
    power = np.minimum(odd_power * _USUAL / (_USUAL - 1), NOISE_MARGIN * power)
    # Stripes persist where the object hides them.
    power = np.maximum(power, np.minimum(expected / NOISE_MARGIN, power + error))
    return power, power > np.maximum(SIGMAS * error, np.sort(moving)[:, [moving.shape[1] // 4]])


class _Wiener:
    """The Wiener filter of each cell: stripes / (stripes + moving object + round parts), all as powers."""

    def __init__(self, detail: np.ndarray, slow: _Slow, mirror: Mirror, width: int) -> None:
        self._slow, parts = slow, [slow.still, slow.drift, detail[:, 0], detail[:, -1]]
        self._own, self._drifting, *ends = _local(np.square(parts), width)
        # A round part of the object shows on the other side: all the time, or over a half circle in the outer views.
        other_side = np.maximum.reduce([self._own, *ends])
        self._opposite = mirror.across(scipy.ndimage.maximum_filter1d(other_side, 2 * width + 1))
        # Where an offset detector has no other side, no asymmetry checks a stripe, so a round part needs less to count.
        is_aside = np.array([[is_far_aside(axis, detail.shape[-1])] for axis in mirror.axes])
        self._margin = _USUAL * np.where(is_aside & ~mirror.has_image, 1, _STRIPE_WEIGHT).astype(np.float32)

    def stripes(self, power: np.ndarray) -> np.ndarray:
        """Return the stripes, given their typical `power`. An isolated strong stripe may exceed that."""
        moving = self._slow.variance + np.maximum(self._drifting - power, 0) / _SLOW_CHANGES
        lone = np.maximum(self._own - _USUAL**2 * (power + moving + self._opposite), 0)
        round_parts = np.maximum(np.minimum(self._own, self._opposite) - self._margin * power - lone, 0)
        stripes = _STRIPE_WEIGHT * power + lone
        return self._slow.still * stripes / (stripes + moving + round_parts)


def _drift(slow: _Slow, mirror: Mirror, still_power: np.ndarray, width: int) -> np.ndarray:
    """Return the drift of the stripes, by a Wiener filter.

    A round part off the axis swings, and so seems to drift too, but with opposite signs on the two sides of the axis.
    So the drift's power is estimated from the even part.
    """
    if width > BLURRED_CELLS or not (mirror.has_image.any() and still_power.any()):
        return np.zeros_like(slow.drift)
    (even, odd), moving = mirror.even_and_odd(slow.drift), _moving_in_pairs(slow, mirror)
    power, error = _usual_power(even, moving + _local(odd**2, 2 * width) / _USUAL, 4 * width)
    is_clear = power > np.maximum(SIGMAS * error, _medians(slow.variance))
    power = is_clear * np.minimum(power * _USUAL / (_USUAL - 1), _USUAL * still_power)
    excess = np.maximum(_local(slow.drift**2, width) - _USUAL * power, 0)
    return np.float32(np.sqrt(2)) * slow.drift * power / (power + slow.variance + excess)


def _supported(seams: np.ndarray | None, stripes: np.ndarray, mirror: Mirror, width: int) -> np.ndarray:
    """Return the share of the stripes that the asymmetry allows, as `Coefficient.kept` does."""
    if seams is None:
        return np.ones((len(stripes), 1), np.float32)
    shares, errors = mirror.regress(seams, stripes, width)
    return np.clip(shares + errors, 0, 1).astype(np.float32)[:, None]


def _octave(
    detail: np.ndarray, seams: np.ndarray | None, mirror: Mirror, width: int, expected: np.ndarray, most: np.ndarray
) -> tuple[Stripes, np.ndarray]:
    """Return the stripes of one octave, and their power. More than is `expected` needs the mismatch's support."""
    stripes = drift = np.zeros_like(detail[:, 0])
    # Narrow stripes look like the object's edges. A second round, without the first's stripes, locates the edges.
    for _ in range(2 if width < BLURRED_CELLS else 1):
        slow = _slow_parts(detail, Stripes(stripes, drift), width)
        power, stands_out = _stripe_power(slow, mirror, width, expected)
        wiener = _Wiener(detail, slow, mirror, width)
        stripes, drift = wiener.stripes(power), _drift(slow, mirror, power, width)
    if width > 1:  # Nothing is expected of the narrowest stripes.
        stands_out &= _supported(seams, stripes, mirror, width) > _SUPPORTED
    power = np.minimum(np.where(stands_out, power, np.minimum(power, expected)), most)
    stripes = wiener.stripes(power)
    kept = _supported(seams, stripes, mirror, width)
    return Stripes(kept * stripes, kept * drift * (power > 0)), kept * power


def _at_all_cells(values: np.ndarray, stride: int, cells: int) -> np.ndarray:
    """Interpolate (..., every `stride`th cell) linearly, and repeat the last value."""
    before, past = np.divmod(np.arange(cells), stride)
    after = np.minimum(before + 1, values.shape[-1] - 1)
    return values[..., before] + (values[..., after] - values[..., before]) * (past / stride)


def weak_stripes(rows: np.ndarray, groups: int, axes: np.ndarray) -> Stripes:
    """Find the stripes in (searches, rows, cells), which are scaled to at most 1. The `axes` must suit one `Mirror`.

    The first rows are the means of `groups` of views. Any further one is the asymmetry's profile.
    """
    rows, (count, _, cells) = rows.astype(np.float32), rows.shape
    found, width, stride = np.zeros((2, count, cells)), 1, 1
    expected, most = np.zeros((count, 1), np.float32), np.full((count, 1), np.inf, np.float32)
    while width * stride <= cells // _WIDEST:
        smooth = _smoothed(rows, width)
        detail, rows, mirror = rows - smooth, smooth, Mirror(axes / stride, rows.shape[-1])
        seams = detail[:, groups] if detail.shape[1] > groups else None
        stripes, power = _octave(detail[:, :groups], seams, mirror, width, expected, most)
        found += _at_all_cells(np.stack(stripes), stride, cells)
        expected = power / 2  # The power of independent errors of the cells halves with each octave.
        if width < BLURRED_CELLS:
            width *= 2
        else:  # The rest is smooth, so keep every second cell, and bound the wider stripes by this octave's power.
            rows, stride, most = rows[..., ::2], 2 * stride, _USUAL * power
    return Stripes(*found)
