"""Measure the mismatch of views, and compare it with their noise or with the mismatch under another geometry."""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.scans.mismatch.conditions import MOST_ORDERS, Conditions, RowGeometry
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS, noise_variance

# From this order on, the moments see the object's edges. Lower ones also see an uneven beam, scatter and hardening.
EDGE_ORDERS = 8
_ROUNDING = 1e-12  # A mismatch below this share of the views' mean power is float32's rounding.


class Mismatch(NamedTuple):
    """The mismatch of some sinograms. Each power is a mean square, in the square of the sinograms' unit.

    Attributes:
        power: For each order, the power of the violation.
        signal: For each order, the power of the whole moment.
        counts: For each order, the degrees of freedom of `power`. An order with none is ignored.
        noise: The part of `power` that noise explains, to within the factor `NOISE_MARGIN`.
    """

    power: np.ndarray
    signal: np.ndarray
    counts: np.ndarray
    noise: float

    @property
    def excess(self) -> np.ndarray:
        """For each order, the power above the noise. One `NOISE_MARGIN` allows for its estimate, and one for chance."""
        return np.maximum(self.power - NOISE_MARGIN**2 * self.noise, 0) * (self.counts > 0)

    def share(self) -> float:
        """Return the second largest ratio of excess to signal among the octaves of orders."""
        starts = 2 ** np.arange(1, (len(self.power) - 1).bit_length())
        if len(starts) < 2:
            return 0.0
        excess, signal = (np.add.reduceat(power, starts) for power in (self.excess, self.signal))
        return float(np.sort(excess / np.maximum(signal, self.power.min()))[-2])

    def level(self) -> float:
        """Return the mean logarithm of the power, with the same weight for each octave of orders."""
        orders = np.flatnonzero(self.counts)
        return float(np.average(np.log(self.power[orders]), weights=1 / (orders + 1))) if len(orders) else np.inf

    def lead(self, other: "Mismatch", first_order: int = 0) -> float:
        """Return by how many standard errors this mismatch lies below another of the same views."""
        count = min(len(self.counts), len(other.counts))
        counts = np.minimum(self.counts[:count], other.counts[:count])
        orders = first_order + np.flatnonzero(counts[first_order:])
        if not len(orders):
            return 0.0
        own, others, weights = self.power[orders], other.power[orders], 1 / (orders + 1)
        from_noise = 4 / counts[orders]  # The logarithm of each mean of squares has a variance of 2 over its count.
        # A fault that neither geometry explains does not average out over the views, as noise does.
        from_faults = np.maximum(1 - NOISE_MARGIN * self.noise / np.minimum(own, others), 0) ** 2 / (orders + 1)
        return float(weights @ np.log(others / own) / np.sqrt(weights**2 @ (from_noise + from_faults)))


def coarsened(
    sinograms: np.ndarray, setup: RowGeometry, most: int = 4 * MOST_ORDERS
) -> tuple[np.ndarray, RowGeometry, int]:
    """Bin the cells to at most `most`. Return the binned sinograms, their geometry, and the cells in a bin."""
    width = math.ceil(sinograms.shape[-1] / most)
    if width == 1:
        return sinograms, setup, 1
    stop = sinograms.shape[-1] // width * width
    coarse = sinograms[..., :stop].reshape(-1, width) @ np.full(width, 1 / width, np.float32)
    binned_setup = setup._replace(axis=(setup.axis + 0.5) / width - 0.5, pitch=setup.pitch * width)
    return coarse.reshape(*sinograms.shape[:-1], -1), binned_setup, width


def mismatch(sinograms: np.ndarray, conditions: Conditions, noise: float | None = None) -> Mismatch:
    """Measure finite (slices, views, cells). `noise` is their `noise_variance`, if that is known already."""
    moments, counts = conditions.moments(sinograms), len(sinograms) * conditions.free
    counts[counts <= SIGMAS] = 0  # Too few degrees of freedom give no usable estimate of the power.
    energy = np.square(conditions.unexplained(moments)).sum(axis=(0, 1))
    signal = np.square(moments).sum(axis=(0, 1)) / max(math.prod(moments.shape[:2]), 1)
    power = energy / np.maximum(counts, 1) + (_ROUNDING * signal.mean() or 1.0)
    return Mismatch(power, signal, counts, noise_variance(sinograms) if noise is None else noise)


def sum_variation(views: np.ndarray) -> float:
    """Return sqrt(var(sum over the cells) / sum of var(cell)) of (views, ..., cells), with var over the views.

    This is order 0, for views whose angles are not yet known. It is about one for noise, and far less for a sinogram.
    """
    variation = views.var(axis=0).sum()
    is_moving = variation > _ROUNDING * (views**2).mean()
    return float(np.sqrt(views.sum(axis=-1).var(axis=0).sum() / variation)) if is_moving else np.inf


def mismatch_of(sinograms: np.ndarray, setup: RowGeometry, ignores_still: bool = False) -> Mismatch:
    """Return the mismatch of (slices, views, cells) of any size."""
    coarse, setup, _ = coarsened(sinograms, setup)
    return mismatch(coarse, Conditions(setup, coarse.shape[-1], ignores_still))
