"""Fit the multiple of a proposed change that minimises the mismatch, with its standard error."""

from typing import NamedTuple

import numpy as np

from learnfbp.scans.mismatch.conditions import Conditions, RowGeometry
from learnfbp.scans.noise import SIGMAS

ROUNDS = 3  # Iterations of any fit whose weights or slopes depend on its result. More hardly change it.


class Coefficient(NamedTuple):
    """A fitted coefficient and its standard error. For a proposed change, 1 means all of it and 0 means none."""

    value: float
    error: float

    @property
    def is_clear(self) -> bool:
        """Whether the coefficient is significantly above zero."""
        return self.value > SIGMAS * self.error

    @property
    def kept(self) -> float:
        """The share to apply of a change that has other evidence: value + error, clipped to [0, 1]."""
        return float(np.clip(self.value + self.error, 0, 1))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("svo,svo->o", first, second)


def fit_coefficient(
    violation: np.ndarray, change: np.ndarray, free: np.ndarray, instrument: np.ndarray | None = None
) -> Coefficient:
    """Return the t that minimises |violation + t * change|^2. Both arrays are (slices, views, orders).

    Each order is weighted by its inverse residual variance, so an order that another fault spoils counts little. `free`
    has each order's degrees of freedom. If `change` shares the violation's noise, give an `instrument`: the same change
    with independent noise.
    """
    own, shared, added = _dot(violation, violation), _dot(violation, change), _dot(change, change)
    asked, offered, loud = shared, added, added
    if instrument is not None:
        asked, offered, loud = _dot(violation, instrument), _dot(change, instrument), _dot(instrument, instrument)
    counts = np.maximum(len(violation) * free - SIGMAS, 0)  # Too few degrees of freedom give no usable variance.
    share = 0.0
    for _ in range(ROUNDS):
        left = own + 2 * share * shared + share**2 * added
        weights = np.divide(counts, left, out=np.zeros_like(left), where=left > 0)
        information = weights @ offered
        if not information > 0:
            return Coefficient(0.0, np.inf)
        share = -(weights @ asked) / information
    # Take the larger standard error: that from noise, or that from the scatter between orders, which faults raise.
    errors = np.sqrt(weights @ loud), np.linalg.norm(weights * (asked + share * offered))
    return Coefficient(float(share), float(max(errors) / information))


def fit_axis(sinograms: np.ndarray, setup: RowGeometry, orders: int, ignores_still: bool = False) -> Coefficient:
    """Return the axis near `setup.axis` that minimises the mismatch of `orders` orders, with its standard error."""
    cells, found = sinograms.shape[-1], Coefficient(setup.axis, np.inf)
    for _ in range(ROUNDS**2):
        conditions = Conditions(setup._replace(axis=found.value), cells, ignores_still, orders)
        moments = conditions.moments(sinograms)
        violation, change = (conditions.unexplained(one) for one in (moments, conditions.slopes(moments)))
        step = fit_coefficient(violation, change, conditions.free)
        found = Coefficient(float(np.clip(found.value + step.value, 0, cells - 1)), step.error)
        if abs(step.value) < step.error / SIGMAS:
            break
    return found
