"""Estimate the correlation of the noise between neighbouring rows, at each frequency along the cells.

It is measured at low frequencies, where fast changes from view to view are pure noise. Under a Gaussian blur, the
same correlation holds at all frequencies. Under other blurs, such as a scintillator's halo or Paganin's filter, it
falls with the frequency. Such a blur is assumed isotropic, so that the noise's spectrum along the cells predicts the
fall.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from learnfbp.estimation.split import ScanPower
from learnfbp.geometry import Geometry

_FAST_FREQUENCIES = 32  # The most of the lowest frequencies that are used.
_STANDARD_ERRORS = 4  # A smaller correlation counts as none.
_WHITE_PART = 0.02  # For a blur of unknown shape, the least eigenvalue of the correlation matrix.
_ROUNDING = 1e-5  # The same for a blur whose shape is known.
_WIDTHS = np.append(0, np.geomspace(0.25, 64, 25))  # Of the Gaussians that sum to an isotropic blur, in cells.
_FITTED = np.geomspace(1 / 256, 0.5, 48)  # The frequencies at which that sum is fitted.
_RISES = (np.arange(256) + 0.5) / 512  # Frequencies across the rows.
_TAIL = 0.05  # A blur is not Gaussian if a correlation exceeds the Gaussian prediction by this much.
_ROUND = 0.1  # A blur is isotropic if that model predicts the correlation of adjacent rows to within this much.


class NoiseSample(NamedTuple):
    """Of one row: its fast changes as a unit vector, their mean frequency, and the noise's power at `_FITTED`."""

    fast: np.ndarray
    frequency: float
    power: np.ndarray


def noise_sample(scan: ScanPower, geometry: Geometry) -> NoiseSample:
    """Keep what `row_correlations` needs of a row."""
    angles = np.array(geometry.angles)
    # At these frequencies the rim of the detector moves by a small part of a wave from one view to the next.
    slow = max(3, min(int(1 / np.diff(np.sort(angles)).mean() / 8), geometry.detectors // 8, _FAST_FREQUENCIES))
    spectra = scan.spectra[:, 1:slow].numpy()[np.argsort(angles, kind="stable")]
    fast = np.diff(spectra, 4, axis=0).ravel().astype(np.complex128)
    unit = (fast / (np.linalg.norm(fast) or 1)).astype(np.complex64).view(np.float32)
    power = np.interp(_FITTED, scan.frequencies[1:], scan.noise[1:])
    return NoiseSample(unit, float(scan.frequencies[1:slow].mean()), power)


def _measured(rows: Sequence[NoiseSample]) -> np.ndarray:
    """Return the correlation at each distance."""
    fast = np.stack([one.fast for one in rows])
    products, distances = (fast @ fast.T).astype(np.float64), np.arange(len(rows))
    measured = np.array([np.diagonal(products, distance).mean() for distance in distances])
    errors = np.sqrt(2 / max(fast.shape[1] // 2, 1) / (len(rows) - distances))
    return np.where(measured > _STANDARD_ERRORS * errors, np.minimum.accumulate(measured).clip(0), 0)


def _gaussians(frequencies: np.ndarray) -> np.ndarray:
    """Return (frequencies, widths): the power response of each Gaussian."""
    return np.exp(-((2 * np.pi * frequencies[:, None] * _WIDTHS) ** 2))


def _of_round_blur(power: np.ndarray, frequencies: np.ndarray, count: int) -> np.ndarray:
    """Return the correlation (frequencies, distances) under the isotropic blur with this `power` along the cells."""
    shares = scipy.optimize.nnls(
        _gaussians(_FITTED) * (power.max() / power[:, None]), np.ones(len(power)), maxiter=10000
    )[0]
    of_each = np.cos(2 * np.pi * np.arange(count)[:, None] * _RISES) @ _gaussians(_RISES)
    covariances = (_gaussians(frequencies) * shares + np.finfo(float).tiny) @ (of_each / of_each[0]).T
    return covariances / covariances[:, :1]


def _matrices(by_distance: np.ndarray, least: float) -> np.ndarray:
    distances = np.arange(by_distance.shape[-1])
    values, vectors = np.linalg.eigh(by_distance[:, np.abs(distances[:, None] - distances)])
    return (vectors * np.maximum(values, least)[:, None]) @ vectors.mT


def row_correlations(rows: Sequence[NoiseSample], frequencies: np.ndarray) -> np.ndarray:
    """Return (frequencies, rows, rows) for two or more neighbouring rows, or (1, rows, rows) for all frequencies."""
    measured, power = _measured(rows), np.median([one.power for one in rows], axis=0)
    gaussian = measured[1] ** np.arange(len(rows)) ** 2
    if (measured - gaussian).max() > _TAIL and power.min() > 0:
        predicted = _of_round_blur(power, np.append(rows[0].frequency, frequencies), len(rows))
        if abs(predicted[0, 1] - measured[1]) < _ROUND:
            return _matrices(predicted[1:], _ROUNDING)
    return _matrices(np.maximum(measured, gaussian)[None], _WHITE_PART)
