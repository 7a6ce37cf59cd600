"""The weights with which the neighbours of a slice give it the least error.

At each frequency along the cells, the views of the slices have a covariance that is the signal's S plus the noise's N.
As in `image_window`, the best weights h solve

    (S / streaks + share N) h = S e,

where e is the slice's unit vector, `streaks` is `streak_window`, and `share` is `noise_share`. The general solution
holds for any volume, but the entries of S are noisy estimates. If the volume is stationary along its height, S is
diagonal in the cosine basis, and known far better. So the general solution is shrunk towards the stationary one, by
the share of their difference that the errors of S explain (James and Stein 1961).
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from learnfbp.estimation import ScanPower
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.across.analysis import Bands
from learnfbp.filters.auto import noise_emphasis
from learnfbp.filters.closed_forms import noise_share, streak_window

_UNSEEN = 1 / 8  # A signal below the detection limit is taken as this share of that limit.
_STRONGER = 8  # A slice with this multiple of another's signal, such as a plate beside air, is left out of its mix.


def _above_chance(excess: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the signal's power, by shrinking the measured `excess` over the noise. Noise alone may reach `chance`."""
    excess = np.maximum(excess, chance)
    return np.maximum(excess - chance**2 / excess, _UNSEEN * chance)


def noise_costs(bands: Bands, power: ScanPower, plan: FBPPlan) -> np.ndarray:
    """Return `share` times `streaks` for one slice, as a column with a row for each band."""
    geometry = plan.geometry
    per_cell = plan.frequencies.numpy() * geometry.axis_spacing
    depth = power.depth * geometry.axis_spacing
    costs = (noise_share(plan, depth) * streak_window(plan, depth)).numpy() * noise_emphasis(power, geometry)
    return np.interp(bands.frequencies, per_cell, costs)[:, None]


class _Basis(NamedTuple):
    """The generalised eigenvectors of S and N: mixes of the slices with white noise and uncorrelated signals.

    Attributes:
        mixes: (bands, slices, mixes).
        inverse: It turns weights of the slices into those of the mixes.
        signal: The signal's power over the noise's, in each mix.
    """

    mixes: np.ndarray
    inverse: np.ndarray
    signal: np.ndarray


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class MixSolver:
    """Finds h for any slice among those of `bands`. `uncertainty` is the relative error of their noise."""

    def __init__(self, bands: Bands, uncertainty: float) -> None:
        count = bands.total.shape[1]
        least = np.finfo(np.float32).eps ** 2 * np.trace(bands.total, axis1=1, axis2=2) + np.finfo(float).tiny
        noise = bands.noise + least[:, None, None] * np.eye(count)
        self._samples = bands.samples[:, None]

        factors = np.linalg.cholesky(noise)
        whitening = np.linalg.inv(factors)
        totals, directions = np.linalg.eigh(whitening @ bands.total @ whitening.mT)
        # Noise alone spreads the eigenvalues this far (Marchenko and Pastur), and its own level is uncertain too.
        chance = (1 + np.sqrt(count / self._samples)) ** 2 - 1 + uncertainty
        signal = _above_chance(totals - 1, chance)
        self._basis = _Basis(whitening.mT @ directions, directions.mT @ factors.mT, signal)

        self._waves, self._total, self._noise = scipy.fft.dct(np.eye(count), axis=0, norm="ortho"), bands.total, noise
        self._chance = np.sqrt(2 / self._samples + uncertainty**2)

    def _stationary(self, own: int, costs: np.ndarray) -> np.ndarray:
        """Return h for a volume that is stationary along its height. Slices with far more signal are left out."""
        excess = np.diagonal(self._total, axis1=1, axis2=2) / np.diagonal(self._noise, axis1=1, axis2=2) - 1
        is_alike = excess <= _STRONGER * np.maximum(excess[:, [own]], self._chance)
        waves = self._waves * is_alike[:, None, :]
        total, noise = ((waves @ one * waves).sum(-1) for one in (self._total, self._noise))
        signal = _above_chance(total / np.maximum(noise, np.finfo(float).tiny) - 1, self._chance)
        return _times(waves.mT, signal / (signal + costs) * self._waves[:, own])

    def weights(self, own: int, costs: np.ndarray) -> np.ndarray:
        """Return (bands, slices) for the slice at the index `own`, whose `noise_costs` are given."""
        mixes, inverse, signal = self._basis
        stationary = _times(inverse, self._stationary(own, costs))
        picked = inverse[..., own]
        local = picked * signal / (signal + costs)

        # `lead` is the apparent gain of `local` over `stationary`. `chance` is the part due to the errors of S.
        lead = ((signal + costs) * (local - stationary) ** 2).sum(-1, keepdims=True)
        removed = (picked - local) ** 2
        errors = (signal + 1) * removed.sum(-1, keepdims=True) + (signal * removed).sum(-1, keepdims=True)
        chance = (errors / (signal + costs)).sum(-1, keepdims=True) / self._samples
        trust = 1 - chance / np.maximum(lead, chance + np.finfo(float).tiny)
        return _times(mixes, stationary + trust * (local - stationary))
