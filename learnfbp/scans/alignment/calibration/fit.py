"""Fit a path's parameters by Gauss-Newton, and keep only the significant changes.

Each parameter is scaled to a shift: the cells by which its change from the nominal value moves the image's edge.

A volume can mimic most of the effect of some parameters, such as the opening. Their slopes then hold mainly the part
that conjugate gradients have not yet fitted, and their steps come out many times too short. So the longest step is
lengthened, by the secant rule.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.scans.alignment.calibration.residual import Path, Residual
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS
from learnfbp.system.checks import InputError

# A change counts if it moves the image's edge by `VISIBLE` cells, and by `_RESOLVED` bins, the error of coarse voxels.
VISIBLE, _RESOLVED, _RESOLVED_AXIS = 0.25, 0.04, 0.05
UNEXPLAINED = 0.05  # From this misfit on, the scan gets a warning.
_MOST_ROUNDS = 7
_MOST_STEP = 2  # In bins, for one round. The linearisation holds no further.
_SAME_SLOPES = 0.5  # In bins. Within this distance of where the slopes were computed, they are used again.
_MOST_GROWTH = 3  # The factor by which a step is lengthened grows by at most this from round to round.
_PROGRESS = 0.95  # A misfit is clearly lower than another below this share of it. Coarse voxels explain less.


class Parameters(Protocol):
    """Some numbers that describe a path. The one that is named `axis` is never dropped.

    Attributes:
        significance: The standard errors from which a change is tried.
    """

    names: Sequence[str]
    significance: float

    def path(self, shifts: np.ndarray) -> Path:
        """Return the path with one shift for each name. Raise InputError if no scanner can have it."""


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        shifts: For each parameter. Those that are not significant are zero.
        changed: The names of the parameters that changed, without the axis.
        misfit: The share of the views' variance that is still unexplained.
        axis_error: The standard error of the axis, in cells.
        suspect: The unchanged parameter that came closest to significance.
        bin: The cells in one of the bins that were fitted.
    """

    shifts: np.ndarray
    changed: frozenset[str]
    misfit: float
    axis_error: float
    suspect: str
    bin: float

    def has_moved_the_axis(self, cells: float) -> bool:
        """Tell whether the fitted axis clearly differs from one that lies so many cells beside it."""
        return abs(cells) > max(VISIBLE, SIGMAS * NOISE_MARGIN * self.axis_error, _RESOLVED_AXIS * self.bin)


class _Linearised(NamedTuple):
    """The weighted residual, and its derivative by each parameter with the volume refitted."""

    rest: np.ndarray
    slopes: np.ndarray


def _solved(linearised: _Linearised, shifts: np.ndarray, free: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares shifts, zero unless `free`, and their standard errors, clustered by view."""
    slopes, best, errors = linearised.slopes[[*free, -1]], np.zeros(len(shifts)), np.zeros(len(shifts))
    rest = linearised.rest + np.tensordot(shifts, linearised.slopes[:-1], 1)
    sizes = np.sqrt(np.square(slopes).sum((1, 2, 3))) + np.finfo(np.float32).tiny
    slopes = slopes / sizes[:, None, None, None]
    inverse = np.linalg.pinv(np.tensordot(slopes, slopes, ((1, 2, 3), (1, 2, 3))))
    found = inverse @ np.tensordot(slopes, rest, 3)
    pulls = inverse @ np.einsum("nrvc,rvc->nv", slopes, rest - np.tensordot(found, slopes, 1))
    best[free], errors[free] = (found / sizes)[:-1], (np.linalg.norm(pulls, axis=1) / sizes)[:-1]
    return best, errors


def _significant_shifts(
    linearised: _Linearised, shifts: np.ndarray, always: list[int], least: float, significance: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Drop the least significant parameter until all are significant. Return shifts, errors and the last dropped."""
    candidates, last = [index for index in range(len(shifts)) if index not in always], -1
    while True:
        best, errors = _solved(linearised, shifts, always + candidates)
        strengths = np.abs(best) / np.maximum(significance * errors, least)
        if not candidates or strengths[weakest := min(candidates, key=strengths.__getitem__)] >= 1:
            return best, errors, last
        candidates.remove(last := weakest)


def _lengthened(step: np.ndarray, before: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Lengthen the largest component of a step by the secant rule.

    `before` is the step that the previous round proposed, and `taken` is the step that it took.
    """
    longer, most = step.copy(), np.abs(step).argmax()
    if taken[most] * before[most] > 0:
        least = min(1, before[most] / taken[most]) / _MOST_GROWTH
        longer[most] /= np.clip((before[most] - step[most]) / taken[most], least, 1)
    return longer


def is_clearly_less(misfit: float, other: float) -> bool:
    """Tell whether `misfit` is below `other` by more than the error of coarse voxels."""
    return misfit < _PROGRESS * other


def likeliest(misfits: Sequence[float]) -> int:
    """Return the place of the lowest misfit if it is clearly below the first, and else 0."""
    return int(np.argmin(misfits)) if is_clearly_less(min(misfits), misfits[0]) else 0


def _misfit_at(residual: Residual, parameters: Parameters, shifts: np.ndarray) -> float:
    """Return the misfit for some shifts, or infinity if they are impossible."""
    try:
        return residual.misfit(parameters.path(shifts))
    except InputError:
        return math.inf


def _changed(names: Sequence[str], shifts: np.ndarray) -> frozenset[str]:
    return frozenset(name for name, shift in zip(names, shifts, strict=True) if shift and name != "axis")


def _descended(residual: Residual, parameters: Parameters, shifts: np.ndarray, bin: float) -> Fit:
    """Take steps of Gauss-Newton until they vanish, or the misfit rises."""
    names, least, nudge = parameters.names, max(VISIBLE, _RESOLVED * bin), _RESOLVED * bin
    always = [index for index, name in enumerate(names) if name == "axis"]
    best, last_step, unlengthened = Fit(0 * shifts, frozenset(), math.nan, math.inf, "", bin), None, None
    slopes, sloped_at = np.empty(0), np.full(len(names), np.inf)
    for _ in range(_MOST_ROUNDS):
        try:
            rest = residual.rest(path := parameters.path(shifts))
            misfit = float(np.square(rest).sum())
            if np.abs(shifts - sloped_at).max() > _SAME_SLOPES * bin and not misfit > best.misfit:
                nearby = [parameters.path(shifts + one) for one in nudge * np.eye(len(names))]
                slopes, sloped_at = residual.slopes(path, nearby) / nudge, shifts
        except InputError:  # The step has led to an impossible geometry.
            break
        if misfit > best.misfit:
            if unlengthened is None:
                break
            shifts, last_step, unlengthened = unlengthened, None, None
            continue
        wanted, errors, suspect = _significant_shifts(
            _Linearised(rest, slopes), shifts, always, least, parameters.significance
        )
        found = misfit, float(errors[always].sum()), names[suspect] if suspect >= 0 else ""
        best, proposed = Fit(shifts, _changed(names, shifts), *found, bin), wanted - shifts
        step = _lengthened(proposed, *last_step) if last_step else proposed
        if np.abs(step).max() < least / 2:
            return best._replace(shifts=wanted, changed=_changed(names, wanted))
        step, short = (one * min(1, _MOST_STEP * bin / np.abs(one).max()) for one in (step, proposed))
        unlengthened = np.where(wanted == 0, 0, shifts + short) if np.abs(step - short).max() > least else None
        shifts, last_step = np.where(wanted == 0, 0, shifts + step), (proposed, step)
    return best


def _without_the_needless(found: Fit, residual: Residual, parameters: Parameters) -> Fit:
    """Reset each parameter that gains little. It may only make up for the coarse voxels, or for another's error."""
    names, shifts, misfit = parameters.names, found.shifts, found.misfit
    for index in np.argsort(np.abs(shifts)):
        if names[index] in found.changed:
            without = np.where(np.arange(len(shifts)) == index, 0, shifts)
            if not is_clearly_less(misfit, other := float(np.square(residual.rest(parameters.path(without))).sum())):
                shifts, misfit = without, other
    return found._replace(shifts=shifts, changed=_changed(names, shifts))


def fit(binned: BinnedViews, parameters: Parameters, slips: Sequence[np.ndarray] = ()) -> Fit:
    """Fit the parameters, from their nominal values or from the likeliest of the shifts `slips`."""
    residual, starts, bin = Residual(binned), [np.zeros(len(parameters.names)), *slips], float(binned.bin[0])
    chosen = likeliest([_misfit_at(residual, parameters, one) for one in starts]) if slips else 0
    found = _descended(residual, parameters, starts[chosen], bin)
    if chosen:  # The slip may only mimic another fault.
        found = min(_descended(residual, parameters, starts[0], bin), found, key=lambda one: one.misfit)
    return _without_the_needless(found, residual, parameters)
