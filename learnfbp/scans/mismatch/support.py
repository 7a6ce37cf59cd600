"""How far the mismatch supports a proposed change."""

from typing import NamedTuple

import numpy as np

from learnfbp.scans.mismatch.conditions import Conditions, Setup
from learnfbp.scans.noise import CLEARLY

ROUNDS = 3  # Of any fit whose weights or slopes depend on its result. More change nothing that matters.


class Support(NamedTuple):
    """The share of a proposed change that lowers the mismatch most, and the standard error of that share."""

    share: float
    error: float

    @property
    def is_clear(self) -> bool:
        """Whether the data clearly asks for some of the change."""
        return self.share > CLEARLY * self.error

    @property
    def kept(self) -> float:
        """The share to keep of a change that has evidence of its own: all that the mismatch does not speak against."""
        return float(np.clip(self.share + self.error, 0, 1))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("svo,svo->o", first, second)


def support(violation: np.ndarray, change: np.ndarray, free: np.ndarray, witness: np.ndarray | None = None) -> Support:
    """Judge a change by what it would add to the violation. Both are (slices, views, orders).

    Each order counts by how small its mismatch would be, so an order that another fault spoils has little say. An
    order whose entry in `free` is zero has none. A change that shares the violation's noise needs a `witness`: the
    same change with a noise of its own, which statistics calls an instrument.
    """
    own, shared, added = _dot(violation, violation), _dot(violation, change), _dot(change, change)
    asked, offered, loud = shared, added, added
    if witness is not None:
        asked, offered, loud = _dot(violation, witness), _dot(change, witness), _dot(witness, witness)
    counts = np.maximum(len(violation) * free - CLEARLY, 0)  # A very few numbers do not tell their own size.
    share = 0.0
    for _ in range(ROUNDS):
        left = own + 2 * share * shared + share**2 * added
        weights = np.divide(counts, left, out=np.zeros_like(left), where=left > 0)
        information = weights @ offered
        if not information > 0:
            return Support(0.0, np.inf)
        share = -(weights @ asked) / information
    # Noise gives the first error. The second is from how the orders disagree, which other faults make them do.
    errors = np.sqrt(weights @ loud), np.linalg.norm(weights * (asked + share * offered))
    return Support(float(share), float(max(errors) / information))


def polished_axis(sinograms: np.ndarray, setup: Setup, orders: int, ignores_still: bool = False) -> Support:
    """Return the cell, near that of `setup`, with the least mismatch in so many orders, and its standard error."""
    cells, found = sinograms.shape[-1], Support(setup.axis, np.inf)
    for _ in range(ROUNDS**2):
        conditions = Conditions(setup._replace(axis=found.share), cells, ignores_still, orders)
        moments = conditions.moments(sinograms)
        violation, change = (conditions.unexplained(one) for one in (moments, conditions.slopes(moments)))
        step = support(violation, change, conditions.free)
        found = Support(float(np.clip(found.share + step.share, 0, cells - 1)), step.error)
        if abs(step.share) < step.error / CLEARLY:
            break
    return found
