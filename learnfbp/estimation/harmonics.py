"""The noise's spectrum, from the angular harmonics that no object on the detector can fill.

About the rotation axis, the FFT of a view at frequency v is a function of the angle with harmonics up to about
2 pi R v, for an object of radius R. Higher harmonics are noise. They are found by orthogonalising the harmonics in
ascending order on the scan's own angles, which works for any angles: uneven, repeated, or over any range.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation.spectra import ViewSpectra
from learnfbp.system.precision import product

_MOST_VIEWS = 2048  # More are thinned out, which bounds the cost of orthogonalising.
_MOST_PRODUCTS, _LEAST_FREQUENCIES = 2**25, 48  # Frequencies are thinned out too, to this many multiplications.
_BANDS = 12
_TOP_PART = 5  # Where the object may fill every harmonic, the top fifth still bounds the noise from above.
_OUTLIER = 3  # A frequency counts with at most this multiple of its band's median.
# Bands that the object may reach give only upper bounds. Such a band is pooled if it lies at most so many standard
# errors above the pure (object-free) bands, and then above the mean of all pooled bands.
_ABOVE_PURE, _ABOVE_MEAN = 3, 2.5
# The noise is white if all bands lie within this many standard errors, plus this share, of one level.
_WHITE_ERRORS, _WHITE_SHARE = 4, 0.03


class NoiseSpectrum(NamedTuple):
    """The noise's power at each frequency, and its relative standard error."""

    power: np.ndarray
    uncertainty: float


class _HighHarmonics(NamedTuple):
    """For each of some frequencies: the mean power of the high harmonics, their number, and if they are pure noise."""

    frequencies: np.ndarray
    powers: np.ndarray
    counts: np.ndarray
    is_pure: np.ndarray


@lru_cache(maxsize=2)
def _bases(angles: tuple[float, ...]) -> Tensor:
    """Return orthonormal bases for the real and the imaginary part, (2, K, K). Row j has harmonics up to j + 1."""
    index = torch.arange(len(angles), dtype=torch.float64)
    orders = torch.stack([2 * ((index + 1) // 2), 2 * (index // 2) + 1])[:, None]
    is_sine = torch.stack([(index % 2 == 0) & (index > 0), index % 2 == 1])[:, None]
    phases = torch.tensor(angles, dtype=torch.float64)[:, None] * orders - is_sine.double() * (math.pi / 2)
    return torch.linalg.qr(torch.cos(phases)).Q.mT.float().contiguous()


def _high_harmonics(spectra: ViewSpectra, axis: float, radius: float) -> _HighHarmonics:
    thinning = math.ceil(len(spectra.angles) / _MOST_VIEWS)
    angles = tuple(spectra.angles[::thinning].tolist())
    views, count = len(angles), len(spectra.frequencies)
    columns = np.arange(1, count - 1, math.ceil(count / max(_LEAST_FREQUENCIES, _MOST_PRODUCTS // views**2)))
    frequencies = spectra.frequencies[columns]
    shift = torch.from_numpy(np.exp(2j * np.pi * frequencies * axis)).to(spectra.values)
    centred = spectra.values[::thinning, columns] * shift
    parts = product(_bases(angles), torch.stack([centred.real, centred.imag]))
    sums_from_top = parts.square().sum(0).double().flip(0).cumsum(0).numpy()

    highest = 2 * np.pi * frequencies * radius
    free = views - np.ceil(highest + 3 * np.cbrt(highest) + 4).astype(int)  # Bessel functions die out over x^(1/3).
    counts = np.maximum(free, views // _TOP_PART)
    powers = sums_from_top[counts - 1, np.arange(len(columns))] / counts
    return _HighHarmonics(frequencies, powers, counts, free >= views // _TOP_PART)


def harmonic_noise(spectra: ViewSpectra, axis: float, radius: float, unevenness: float) -> NoiseSpectrum:
    """Pool the high harmonics into one level if the noise looks white, and into bands if not.

    Args:
        spectra: The scan.
        axis: The cell of the rotation axis.
        radius: The most that the object reaches from it, in cells.
        unevenness: The factor by which unequal variances reduce the effective number of samples.
    """
    frequencies, powers, counts, pure = _high_harmonics(spectra, axis, radius)
    labels = np.minimum(frequencies * 2 * _BANDS, _BANDS - 1).astype(int) + _BANDS * ~pure
    bands = [labels == label for label in np.unique(labels)]  # In ascending order, the pure ones first.
    centres = np.array([frequencies[band].mean() for band in bands])
    is_pure = np.array([pure[band].all() for band in bands])
    sizes = np.array([counts[band].sum() for band in bands]) / unevenness
    clipped = [np.minimum(powers[band], _OUTLIER * np.median(powers[band])) for band in bands]
    levels = np.array([np.average(values, weights=counts[band]) for values, band in zip(clipped, bands, strict=True)])

    anchor = is_pure if is_pure.any() else levels == levels.min()
    level = np.average(levels[anchor], weights=sizes[anchor])
    # Pool the upper bounds too, except those significantly above the pure bands, and then above the pooled mean.
    agrees = anchor | (levels <= level * np.exp(_ABOVE_PURE * np.sqrt(1 / sizes + 1 / sizes[anchor].sum())))
    for _ in range(_BANDS):
        level = np.average(levels[agrees], weights=sizes[agrees])
        agrees &= anchor | (levels <= level * (1 + _ABOVE_MEAN / np.sqrt(sizes)))
    is_level = np.abs(levels - level) <= level * (_WHITE_ERRORS / np.sqrt(sizes) + _WHITE_SHARE)
    if is_level[agrees].all():
        return NoiseSpectrum(np.full_like(spectra.frequencies, level), 1 / math.sqrt(sizes[agrees].sum()))
    # A detector's blur only lowers the noise towards high frequencies, so a bound that rises is signal.
    for band in np.flatnonzero(~is_pure[1:]) + 1:
        levels[band] = min(levels[band], levels[band - 1])
    noise = np.exp(np.interp(spectra.frequencies, centres, np.log(np.maximum(levels, 1e-300))))
    return NoiseSpectrum(noise, 1 / math.sqrt(np.median(sizes)))
