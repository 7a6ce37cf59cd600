"""An upper bound on the noise, from short runs of neighbouring views.

At low frequencies any object, however wide, changes slowly from view to view, so the fast changes within a run are
noise. Unlike `harmonics`, this needs no axis, no radius and no agreement between opposite views. At higher
frequencies the object changes fast too. But noise is assumed not to rise with the frequency, so the running minimum
is a bound.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.estimation.spectra import ViewSpectra

_RUN = 24  # Views in a run.
_MOST_RUNS = 32
# Changes up to this share of the fastest that the views can show count as slow.
_SLOW = 0.6
_FAST_SEQUENCES = 6  # Of a run's 24, these let through under 1e-3 of the power of a slow change.
_BAND_GROWTH = 1.4  # Bands are narrow at low frequencies, where the few that are free of the object lie.
_STANDARD_ERRORS = 3
_OUTLIER = 2  # A run's power is clipped at this multiple of the median.
_SHADOW = 0.05  # The object's shadow is where the line integral exceeds this share of the largest.


class NoiseBound(NamedTuple):
    """At each frequency: the bound on the noise's `power`, its relative standard error, and the band's own power."""

    power: np.ndarray
    uncertainty: np.ndarray
    measured: np.ndarray


def _fast_sequences(angles: np.ndarray, count: int) -> np.ndarray:
    """Return orthonormal sequences (..., count, views) that are blind to slow changes over `angles` (..., views).

    They are Slepian's prolate sequences with the lowest eigenvalues.
    """
    steps = angles * (angles.shape[-1] - 1) / np.maximum(np.ptp(angles, axis=-1, keepdims=True), 1e-12)
    vectors = np.linalg.eigh(np.sinc(_SLOW * (steps[..., :, None] - steps[..., None, :]))).eigenvectors
    return vectors[..., :count].swapaxes(-1, -2)


@lru_cache(maxsize=2)
def _runs(angles: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Return the views of each run, and its fast sequences."""
    order, length = np.argsort(angles, kind="stable"), min(_RUN, len(angles))
    count = min(_MOST_RUNS, max(1, 2 * len(angles) // length - 1))
    runs = order[np.linspace(0, len(angles) - length, count).round().astype(int)[:, None] + np.arange(length)]
    sequences = _fast_sequences(np.array(angles)[runs], max(1, _FAST_SEQUENCES * length // _RUN))
    return torch.from_numpy(runs), torch.from_numpy(sequences).float().contiguous()


def noise_bound(spectra: ViewSpectra, coupling: float) -> NoiseBound:
    """Bound the noise. A taper or unequal variances divide the number of independent samples by `coupling`."""
    runs, sequences = _runs(tuple(spectra.angles.tolist()))
    fast = sequences @ torch.view_as_real(spectra.values)[runs].flatten(2)
    powers = fast.square().mean(1).unflatten(1, (-1, 2)).sum(-1).double().numpy()
    # Runs overlap by up to a half.
    independent = sequences.shape[1] * min(len(runs), len(spectra.angles) / runs.shape[1]) / coupling

    count = len(spectra.frequencies)
    levels, errors, measured = np.full(count, np.inf), np.zeros(count), np.full(count, np.inf)
    # Views that look along a long object get fewer photons. Their noise is higher at all frequencies, and must count.
    broad = powers[:, count // 2 :].mean(1)
    allowed = _OUTLIER * np.maximum(broad / (np.median(broad) or 1), 1)
    start, least = 1, np.inf
    while start < count:
        stop = max(start + 2, round(start * _BAND_GROWTH))
        of_runs = powers[:, start:stop].mean(1)
        # A run with a spoilt view in it must not raise the bound.
        level = np.minimum(of_runs, allowed * np.median(of_runs)).mean()
        measured[start:stop] = level
        error = (independent * (min(stop, count) - start)) ** -0.5
        if level * np.exp(_STANDARD_ERRORS * error) < least:
            least = level * np.exp(_STANDARD_ERRORS * error)
            levels[start:], errors[start:] = level, error
        start = stop
    levels[0], errors[0] = levels[1], errors[1]
    return NoiseBound(levels, errors, measured)


def flat_share(sinogram: Tensor, angles: np.ndarray) -> float:
    """Return the power of the view-to-view changes in the flat parts of the shadow, over that in the whole shadow.

    The ratio is about one for noise. It is small for a vibrating sample, which changes the views only at its edges.
    """
    order = np.argsort(angles, kind="stable")
    middles = np.arange(1, len(order) - 1, max(1, len(order) // _MOST_RUNS))
    before, view, after = (sinogram[order[middles + offset]].double().numpy() for offset in (-1, 0, 1))
    mean = scipy.ndimage.gaussian_filter1d(before + view + after, 1)
    steepness = scipy.ndimage.maximum_filter1d(np.abs(np.gradient(mean, axis=1)), 3)
    in_shadow = np.abs(mean) > _SHADOW * np.abs(mean).max()
    changes, steepness = (before - 2 * view + after)[in_shadow] ** 2, steepness[in_shadow]
    return float(changes[steepness <= np.median(steepness)].mean() / changes.mean()) if changes.any() else 1.0
