"""How large the mismatch of some views is, and how far it supports a proposed change."""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.scans.mismatch.conditions import MOST_ORDERS, Conditions, Setup
from learnfbp.scans.noise import noise_variance

CLEARLY = 4  # Evidence counts from this many standard errors. Chance reaches that once in 30,000 trials.


class Mismatch(NamedTuple):
    """The mismatch of some sinograms. All are powers of one number, in the square of the sinograms' unit.

    Attributes:
        power: For each order, what no object explains.
        signal: For each order, the whole power of the views.
        counts: For each order, how many independent numbers `power` is the mean of.
        noise: The part of `power` that noise explains, to within a factor of about two.
    """

    power: np.ndarray
    signal: np.ndarray
    counts: np.ndarray
    noise: float


def coarsened(sinograms: np.ndarray, setup: Setup) -> tuple[np.ndarray, Setup, int]:
    """Bin the cells of a large detector as far as the conditions allow. Return the new rays and the bins' width too."""
    width = math.ceil(sinograms.shape[-1] / (4 * MOST_ORDERS))
    stop = sinograms.shape[-1] // width * width
    coarse = sum(sinograms[..., start:stop:width] for start in range(width)) / np.float32(width)
    return coarse, setup._replace(axis=(setup.axis + 0.5) / width - 0.5, pitch=setup.pitch * width), width


def mismatch(sinograms: np.ndarray, conditions: Conditions) -> Mismatch:
    """Measure finite (slices, views, cells). Orders that the views cannot test are left out."""
    moments, counts = conditions.moments(sinograms), len(sinograms) * conditions.free
    energy, tested = np.square(conditions.unexplained(moments)).sum(axis=(0, 1)), counts > 0
    signal = np.square(moments).sum(axis=(0, 1)) / max(math.prod(moments.shape[:2]), 1)
    return Mismatch(energy[tested] / counts[tested], signal[tested], counts[tested], noise_variance(sinograms))


class Support(NamedTuple):
    """The share of a proposed change that lowers the mismatch most, and the standard error of that share."""

    share: float
    error: float

    @property
    def is_clear(self) -> bool:
        """Whether the data clearly asks for some of the change."""
        return self.share > CLEARLY * self.error


def support(violation: np.ndarray, change: np.ndarray, free: np.ndarray) -> Support:
    """Judge a change by what it would add to the violation. Both are (slices, views, orders).

    Each order counts by how small its mismatch would be, so an order that another fault spoils has little say.
    """
    own, shared, added = ((one * other).sum(axis=(0, 1)) for one, other in _pairs(violation, change))
    counts, share, information = np.maximum(len(violation) * free, 1), 0.0, 0.0
    for _ in range(3):
        left = own + 2 * share * shared + share**2 * added
        weights = np.divide(counts, left, out=np.zeros_like(left), where=left > 0)
        if not (information := weights @ added) > 0:
            return Support(0.0, np.inf)
        share = -(weights @ shared) / information
    return Support(float(share), float(information**-0.5))


def _pairs(first: np.ndarray, second: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(first, first), (first, second), (second, second)]
