"""Sideways motion: find the shift of each view that leaves the least mismatch, in all trial slices together.

A constant shift only moves the axis, and a shift a cos(angle) + b sin(angle) only moves the image. No data can tell
either from a still sample, so both are left out.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.motion.smoothing import NEGLIGIBLE_SHIFT, denoised, without_swing
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import (
    EDGE_ORDERS,
    MOST_ORDERS,
    ROUNDS,
    Conditions,
    RowGeometry,
    coarsened,
    fit_axis,
    mismatch,
)
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS, noise_variance
from learnfbp.scans.resampling import FEWEST_CELLS, FEWEST_VIEWS, shifted, shifted_views, slices_of_most_variance
from learnfbp.solvers import conjugate_gradients

_MOST_ITERATIONS, _TOLERANCE = 50, 1e-3  # Of conjugate gradients, in each round.


class _GaussNewtonStep:
    """One Gauss-Newton step: the shifts of the views that minimise the linearised mismatch.

    Attributes:
        variance: The variance that noise gives the shift of one view.
    """

    def __init__(self, views: np.ndarray, conditions: Conditions, noise: float, first_order: int = 0) -> None:
        self._conditions, moments, found = conditions, conditions.moments(views), mismatch(views, conditions, noise)
        # Weight each order by its inverse residual power, times its share of signal.
        shown = np.maximum(1 - NOISE_MARGIN * noise / np.maximum(found.signal, found.power), 0)
        self._weights = np.where(found.counts > 0, shown / np.maximum(found.power, noise), 0)
        self._weights[:first_order] = 0
        self._shifting = conditions.shifting(views, moments)
        self._pull = -self._shifting.transposed(conditions.unexplained(moments) * self._weights)
        information = self._shifting.transposed(self._shifting.forward(np.ones(views.shape[1])) * self._weights)
        self.variance = 1 / max(float(np.median(information)), views.shape[-1] ** -2)

    def rough_shifts(self) -> np.ndarray:
        """Estimate each view's shift with the others held fixed. That is quick, but underestimates a slow drift."""
        return self._pull * self.variance

    def improved(self, shifts: np.ndarray, likely: float) -> np.ndarray:
        """Return `shifts` plus this step, under a Gaussian prior on the total with standard deviation `likely`."""

        def normal_matrix(step: Tensor) -> Tensor:
            rest = self._conditions.unexplained(self._shifting.forward(step.numpy()))
            return torch.from_numpy(self._shifting.transposed(rest * self._weights)) + step / likely**2

        right_side = torch.from_numpy(self._pull - shifts / likely**2)
        for last in islice(conjugate_gradients(normal_matrix, right_side), _MOST_ITERATIONS):
            if last.residual.norm() <= _TOLERANCE * right_side.norm():
                break
        return shifts + last.solution.numpy()


def _edges_wander(fit: _GaussNewtonStep, width: int) -> bool:
    """Tell quickly whether a full fit is worth its time. A cell of the fit is `width` cells of the detector."""
    shifts = denoised(fit.rough_shifts(), NOISE_MARGIN * fit.variance)
    return bool(width * np.abs(shifts - shifts.mean()).max() >= NEGLIGIBLE_SHIFT)


def find_shifts(sinograms: np.ndarray, setup: RowGeometry) -> np.ndarray | None:
    """Return each view's shift towards higher cells, or None unless the shifts are significant."""
    sinograms, setup, width = coarsened(sinograms, setup)
    noise, cells = noise_variance(sinograms), sinograms.shape[-1]
    # The shifts must beat the best axis alone. Static patterns are ignored, so that stripes do not pass for motion.
    axis = fit_axis(slices_of_most_variance(sinograms), setup, 4 * EDGE_ORDERS, ignores_still=True).value
    setup = setup._replace(axis=axis)
    stages = [Conditions(setup, cells, True, orders) for orders in (EDGE_ORDERS, 4 * EDGE_ORDERS, MOST_ORDERS)]
    before = mismatch(sinograms, stages[-1], noise)
    # Order 1, the centre of mass, shows motion only if it is less consistent than order 0, which no shift changes.
    centre_wanders = before.power[1] > NOISE_MARGIN * max(before.power[0], noise)
    if not (centre_wanders or _edges_wander(_GaussNewtonStep(sinograms, stages[-1], noise, EDGE_ORDERS), width)):
        return None

    views, shifts, likely = sinograms, np.zeros(len(setup.angles)), float(cells)
    for conditions in stages:  # Low orders capture large shifts, and high orders are precise.
        for _ in range(ROUNDS):
            fit, earlier = _GaussNewtonStep(views, conditions, noise), shifts
            shifts = fit.improved(shifts, likely)
            views = shifted_views(sinograms, -shifts)
            likely = max(np.sqrt(NOISE_MARGIN * np.mean(shifts**2)), NEGLIGIBLE_SHIFT)
            if width * np.abs(shifts - earlier).max() < NEGLIGIBLE_SHIFT:
                break
    # Any shifts can fix the centre of mass, so higher orders must improve too: from 2, or else from `EDGE_ORDERS`.
    after, first = mismatch(views, stages[-1], noise), 2 if centre_wanders else EDGE_ORDERS
    # The shifts must also halve the excess mismatch, since so many parameters explain a part of any fault.
    is_better = after.lead(before, first) > SIGMAS and after.excess[first:].sum() <= before.excess[first:].sum() / 2
    shifts = width * without_swing(denoised(without_swing(shifts, setup.angles), fit.variance), setup.angles)
    return shifts if is_better and shifts.std() >= NEGLIGIBLE_SHIFT else None


@dataclass(frozen=True, eq=False)
class SidewaysShifts(Operation):
    """Undoes each view's shift towards higher cells, which is `cells`."""

    cells: np.ndarray

    def apply(self, block: Block) -> Block:
        return block._replace(values=shifted_views(block.values, -self.cells))


def decide(trial: Trial) -> Step:
    """Measure the shifts, which all slices share."""
    assert trial.rays is not None
    sample, axis = trial.sample, trial.rays.axis
    if sample.values.shape[1] < FEWEST_VIEWS or sample.values.shape[2] < FEWEST_CELLS:
        return Step("too few views or cells to tell it from the object")
    if not trial.rays.is_sure:
        return Step("not judged, since the axis is not known")
    sinograms = sample.values
    if axis.slope:
        pairs = zip(sample.values, sample.slices, strict=True)
        sinograms = np.stack([shifted(sinogram, axis.cell - axis.at(number)) for sinogram, number in pairs])
    shifts = find_shifts(sinograms, trial.rays.setup)
    if shifts is None or (trial.refutes_shifts and trial.refutes_shifts(shifts)):
        return Step("none sideways")
    note = f"undid sideways shifts of {shifts.std():.2g} cells, and up to {np.abs(shifts).max():.2g}"
    return Step(note, SidewaysShifts(shifts), shifts={"sideways, in cells": shifts})
