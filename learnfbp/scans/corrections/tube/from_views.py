"""Hardening as the views themselves show it, with one coefficient and no assumption about the sample.

A line integral q becomes q + a q^2, which keeps the value of a thin piece. An object that is not round has other
thicknesses in each view, so a wrong coefficient a leaves a mismatch. For a round object every a is consistent.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.mismatch import EDGE_ORDERS, Conditions, RowGeometry, fit_coefficient, mismatch
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.resampling import slices_of_most_variance

# Bounds on a * (the largest q). Less is within the sampling error, and more is photon starvation.
_LEAST_CHANGE, _MOST_CHANGE = 0.02, 1.0
_STANDARD_ERRORS = 2


class ViewsShow(NamedTuple):
    """What the views say of hardening.

    Attributes:
        is_clear: Whether they clearly have a fault that grows with the thickness.
        coefficient: The a that mends it, or 0 if there is none or one term does not suffice.
        at_most: The largest share by which hardening may have lowered the thickest ray.
    """

    is_clear: bool = False
    coefficient: float = 0.0
    at_most: float = math.inf


def _conditions(setup: RowGeometry, cells: int, order: np.ndarray | slice) -> Conditions:
    return Conditions(setup._replace(angles=setup.angles[order]), cells, ignores_still=True, orders=4 * EDGE_ORDERS)


def is_more_consistent(lines: np.ndarray, others: np.ndarray, setup: RowGeometry, order: np.ndarray | slice) -> bool:
    """Tell whether some sinograms clearly have less mismatch than `others`, at equal contrast."""
    conditions = _conditions(setup, lines.shape[-1], order)
    scaled = [one[:, order] / np.float32(np.linalg.norm(conditions.moments(one[:, order]))) for one in (lines, others)]
    return mismatch(scaled[0], conditions).lead(mismatch(scaled[1], conditions)) > SIGMAS


def what_views_show(sinograms: np.ndarray, setup: RowGeometry, order: np.ndarray | slice) -> ViewsShow:
    """Fit the coefficient to the slices of most variance. `order` sorts the views by their angles."""
    sinograms = slices_of_most_variance(sinograms)[:, order]
    thickest = float(np.quantile(sinograms.max(-1), 0.9))
    # A wide object has no exact conditions, and without air nothing shows where the line integral is zero.
    if setup.is_wide or not thickest > 0:
        return ViewsShow()
    conditions = _conditions(setup, sinograms.shape[-1], order)
    lines = sinograms / np.float32(thickest)
    moments, squares = conditions.moments(lines), conditions.moments(lines**2)
    violation, change = conditions.unexplained(moments), conditions.unexplained(squares)

    # A negative coefficient would win by shrinking the noise. So the neighbouring views serve as the instrument.
    found = fit_coefficient(violation[:, 1:-1], change[:, 1:-1], conditions.free, (change[:, :-2] + change[:, 2:]) / 2)
    share = found.value
    # A negative share is no hardening. It only flattens the peak of a shadow with another fault, and so clears nothing.
    at_most = max(_LEAST_CHANGE, abs(share) + _STANDARD_ERRORS * found.error)
    if not (found.is_clear and share >= _LEAST_CHANGE):
        return ViewsShow(at_most=at_most)
    if share > _MOST_CHANGE:
        return ViewsShow(is_clear=True)
    # Compare the mismatches at equal contrast. The test fails if the mismatch mostly has another cause.
    corrected = lines + np.float32(share) * lines**2
    corrected *= np.float32(np.sqrt(np.sum(moments**2) / np.sum((moments + share * squares) ** 2)))
    is_better = mismatch(corrected, conditions).lead(mismatch(lines, conditions)) > SIGMAS
    return ViewsShow(True, share / thickest if is_better else 0.0, at_most)


@dataclass(frozen=True, eq=False)
class Hardening(Operation):
    """Turns each line integral q into q + coefficient q^2."""

    coefficient: float
    holds_for_series = True

    def apply(self, block: Block) -> Block:
        return block._replace(values=block.values * (1 + np.float32(self.coefficient) * block.values))

    def shown_as(self) -> dict[str, Operation]:
        return {"hardening": self}
