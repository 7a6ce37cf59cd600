"""Beam hardening. A tube's soft photons are absorbed first, so a thick part attenuates less than its thickness says.

A line integral q becomes q + a q^2, which keeps the value of a thin piece. An object that is not round has other
thicknesses in each view, so a wrong coefficient a leaves a mismatch. For a round object every a is consistent, and
cupping cannot be told from a dense rim.
"""

from dataclasses import dataclass

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import EDGE_ORDERS, Conditions, RowGeometry, fit_coefficient, mismatch
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.resampling import slices_of_most_variance

# Bounds on a * (the largest q). Less is within the sampling error, and more is photon starvation.
_LEAST_CHANGE, _MOST_CHANGE = 0.02, 1.0


def find_coefficient(sinograms: np.ndarray, setup: RowGeometry, order: np.ndarray | slice) -> float | None:
    """Return the coefficient a, or None unless it is significant. `order` sorts the views by their angles."""
    sinograms, setup = slices_of_most_variance(sinograms)[:, order], setup._replace(angles=setup.angles[order])
    conditions = Conditions(setup, sinograms.shape[-1], ignores_still=True, orders=4 * EDGE_ORDERS)
    thickest = float(np.quantile(sinograms.max(-1), 0.9))
    if not thickest > 0:
        return None
    lines = sinograms / np.float32(thickest)
    moments, squares = conditions.moments(lines), conditions.moments(lines**2)
    violation, change = conditions.unexplained(moments), conditions.unexplained(squares)

    # A negative coefficient would win by shrinking the noise. So the neighbouring views serve as the instrument.
    found = fit_coefficient(violation[:, 1:-1], change[:, 1:-1], conditions.free, (change[:, :-2] + change[:, 2:]) / 2)
    share = found.value
    if not (found.is_clear and _LEAST_CHANGE <= share <= _MOST_CHANGE):
        return None
    # Compare the mismatches at equal contrast. The test fails if the mismatch mostly has another cause.
    corrected = lines + np.float32(share) * lines**2
    corrected *= np.float32(np.sqrt(np.sum(moments**2) / np.sum((moments + share * squares) ** 2)))
    is_better = mismatch(corrected, conditions).lead(mismatch(lines, conditions)) > SIGMAS
    return share / thickest if is_better else None


@dataclass(frozen=True, eq=False)
class Hardening(Operation):
    """Turns each line integral q into q + coefficient q^2."""

    coefficient: float
    holds_for_series = True

    def apply(self, block: Block) -> Block:
        return block._replace(values=block.values * (1 + np.float32(self.coefficient) * block.values))


def _step(coefficient: float, origin: str) -> Step:
    note = f"each line integral q becomes q {coefficient:+.3g} q^2, {origin}"
    return Step(note, Hardening(coefficient) if coefficient else None)


def given_only(trial: Trial) -> Step:
    """A coefficient of the user's is applied even if the search is skipped."""
    return Step("") if trial.hardening is None else _step(trial.hardening, "as given")


def decide(trial: Trial) -> Step:
    """Fit one coefficient to the trial slices of most variance."""
    assert trial.rays is not None
    if trial.hardening is not None:
        return given_only(trial)
    # A wide object has no exact conditions, and without air nothing shows where the line integral is zero.
    coefficient = None
    if not trial.rays.is_wide:
        coefficient = find_coefficient(trial.sample.values, trial.rays.setup, trial.view_order())
    return _step(coefficient, "which the views ask for") if coefficient else Step("none that the views can show")
