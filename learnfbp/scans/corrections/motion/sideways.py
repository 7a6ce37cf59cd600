"""Sideways motion: find the shift of each view that leaves the least mismatch, in all trial slices together.

A shift that is the same in all views only moves the axis, and one that swings as a sine only moves the image. No data
can tell those from a sample that stands still, so they are left out.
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
    Setup,
    coarsened,
    mismatch,
    polished_axis,
)
from learnfbp.scans.noise import CLEARLY, NOISE_DOUBT, noise_variance
from learnfbp.scans.resampling import FEWEST_CELLS, FEWEST_VIEWS, shifted, shifted_views, slices_of_most_variance
from learnfbp.solvers import conjugate_gradients

_MOST_ITERATIONS, _TOLERANCE = 50, 1e-3  # Of conjugate gradients, in each round.


class _Fit:
    """One step of Gauss and Newton: the shifts that lower the mismatch of some views most, to first order.

    Attributes:
        variance: What noise gives to the shift of one view.
    """

    def __init__(self, views: np.ndarray, conditions: Conditions, noise: float, first_order: int = 0) -> None:
        self._conditions, moments, found = conditions, conditions.moments(views), mismatch(views, conditions, noise)
        # An order counts by how little is left in it, and only as far as it shows the object and not noise.
        shown = np.maximum(1 - NOISE_DOUBT * noise / np.maximum(found.signal, found.power), 0)
        self._weights = np.where(found.counts > 0, shown / np.maximum(found.power, noise), 0)
        self._weights[:first_order] = 0
        self._shifting = conditions.shifting(views, moments)
        self._pull = -self._shifting.transposed(conditions.unexplained(moments) * self._weights)
        information = self._shifting.transposed(self._shifting.forward(np.ones(views.shape[1])) * self._weights)
        self.variance = 1 / max(float(np.median(information)), views.shape[-1] ** -2)

    def rough_shifts(self) -> np.ndarray:
        """Return the shift that each view asks for by itself. That is quick, and too small for a slow drift."""
        return self._pull * self.variance

    def improved(self, shifts: np.ndarray, likely: float) -> np.ndarray:
        """Add to the `shifts` that the views have had already. Where they say little, the size `likely` holds."""

        def normal_matrix(step: Tensor) -> Tensor:
            rest = self._conditions.unexplained(self._shifting.forward(step.numpy()))
            return torch.from_numpy(self._shifting.transposed(rest * self._weights)) + step / likely**2

        right_side = torch.from_numpy(self._pull - shifts / likely**2)
        for last in islice(conjugate_gradients(normal_matrix, right_side), _MOST_ITERATIONS):
            if last.residual.norm() <= _TOLERANCE * right_side.norm():
                break
        return shifts + last.solution.numpy()


def _edges_wander(fit: _Fit, width: int) -> bool:
    """Tell quickly whether a full fit is worth its time. A cell of the fit is `width` cells of the detector."""
    shifts = denoised(fit.rough_shifts(), NOISE_DOUBT * fit.variance)
    return bool(width * np.abs(shifts - shifts.mean()).max() >= NEGLIGIBLE_SHIFT)


def find_shifts(sinograms: np.ndarray, setup: Setup) -> np.ndarray | None:
    """Return how many cells each view lies too far along the detector, or None unless the data clearly says so."""
    sinograms, setup, width = coarsened(sinograms, setup)
    noise, cells = noise_variance(sinograms), sinograms.shape[-1]
    # The shifts must do better than the best axis alone. What is left of the stripes must not pass for motion.
    axis = polished_axis(slices_of_most_variance(sinograms), setup, 4 * EDGE_ORDERS, ignores_still=True).share
    setup = setup._replace(axis=axis)
    stages = [Conditions(setup, cells, True, orders) for orders in (EDGE_ORDERS, 4 * EDGE_ORDERS, MOST_ORDERS)]
    before = mismatch(sinograms, stages[-1], noise)
    # The centre of mass is order 1. It is a witness only if the sums, which no shift changes, are steadier than it.
    centre_wanders = before.power[1] > NOISE_DOUBT * max(before.power[0], noise)
    if not (centre_wanders or _edges_wander(_Fit(sinograms, stages[-1], noise, EDGE_ORDERS), width)):
        return None

    views, shifts, likely = sinograms, np.zeros(len(setup.angles)), float(cells)
    for conditions in stages:  # Low orders reach far, and high ones are exact.
        for _ in range(ROUNDS):
            fit, earlier = _Fit(views, conditions, noise), shifts
            shifts = fit.improved(shifts, likely)
            views = shifted_views(sinograms, -shifts)
            likely = max(np.sqrt(NOISE_DOUBT * np.mean(shifts**2)), NEGLIGIBLE_SHIFT)
            if width * np.abs(shifts - earlier).max() < NEGLIGIBLE_SHIFT:
                break
    # Any shifts can steady the centre, so the orders above it must agree. If in doubt, only those of the edges count.
    after, first = mismatch(views, stages[-1], noise), 2 if centre_wanders else EDGE_ORDERS
    # They must explain most of the mismatch, too. So many shifts explain a part of any other fault.
    is_better = after.lead(before, first) > CLEARLY and after.excess[first:].sum() <= before.excess[first:].sum() / 2
    shifts = width * without_swing(denoised(without_swing(shifts, setup.angles), fit.variance), setup.angles)
    return shifts if is_better and shifts.std() >= NEGLIGIBLE_SHIFT else None


@dataclass(frozen=True, eq=False)
class SidewaysShifts(Operation):
    """Moves each view back by the `cells` that it lies too far on."""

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
