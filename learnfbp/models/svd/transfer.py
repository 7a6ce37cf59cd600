"""Carry factors to another geometry or decomposition, as a function of the continuous singular value."""

import warnings

import numpy as np

from learnfbp.system.checks import LearnFBPWarning

_MARGIN = 1.1  # Singular values this far outside the known ones still count as covered.
_TREND_STEP = 0.05  # In log(sigma).


def warn_if_extrapolated(known: np.ndarray, wanted: np.ndarray) -> None:
    """Warn if the `wanted` singular values reach beyond the `known` ones."""
    if wanted.min() < known.min() / _MARGIN or wanted.max() > _MARGIN * known.max():
        warnings.warn(
            f"The coefficients cover singular values from {known.min():.3g} to {known.max():.3g}, and are "
            f"extrapolated to those from {wanted.min():.3g} to {wanted.max():.3g}.",
            LearnFBPWarning,
            stacklevel=2,
        )


def along_trend(factors: np.ndarray, known: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolate the factors' weighted mean over the singular value. Their scatter belongs to the old vectors."""
    _, bins = np.unique(np.floor(np.log(known) / _TREND_STEP), return_inverse=True)
    centres, trend = (np.bincount(bins, weights * values) / np.bincount(bins, weights) for values in (known, factors))
    # Below the known range, the factors fall as sigma^2, as Tikhonov's do.
    return np.interp(wanted, centres, trend) * np.minimum(wanted / centres[0], 1) ** 2


def band_by_band(
    factors: np.ndarray, known: np.ndarray, wanted: np.ndarray, known_bands: np.ndarray, wanted_bands: np.ndarray
) -> np.ndarray:
    """Interpolate over the singular value within each band of angular frequencies, or in the nearest known band."""
    carried, present = np.empty(len(wanted)), np.unique(known_bands)
    for band in np.unique(wanted_bands):
        old, new = known_bands == present[np.abs(present - band).argmin()], wanted_bands == band
        carried[new] = np.interp(wanted[new], known[old][::-1], factors[old][::-1])
    return carried * np.minimum(wanted / known.min(), 1) ** 2


def across_bands(factors: np.ndarray, known: np.ndarray, wanted: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Merge the bands into one trend. The low ones weigh most: they cross the middle of the disc, where objects are."""
    return along_trend(factors, known, wanted, 1 / (1 + bands))


def from_disc_to_dense(
    factors: np.ndarray, known: np.ndarray, wanted: np.ndarray, bands: np.ndarray, spacing: float
) -> np.ndarray:
    """Merge the bands without what belongs to the disc alone.

    Factors above one undo the blur of the disc's back-projection, and sigma^2 below two cells' `spacing` is an alias.
    """
    is_resolved = known >= min(np.sqrt(2 * spacing), known.max())
    return across_bands(np.minimum(factors, 1)[is_resolved], known[is_resolved], wanted, bands[is_resolved])
