"""Fit a path's parameters by Gauss-Newton, and keep only the significant changes.

Each parameter is scaled to a shift: the cells by which its change from the nominal value moves the image's edge.

A volume can mimic most of the effect of some parameters, such as the opening. Their slopes then hold much that
conjugate gradients have not yet fitted, and their steps come out too short. So steps are lengthened by the secant rule.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.scans.alignment.calibration.residual import Path, Residual
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS
from learnfbp.system.checks import InputError
from learnfbp.system.progress import track

# A change counts if it moves the image's edge by `VISIBLE` cells, and by `_RESOLVED` bins, the error of coarse voxels.
VISIBLE, _RESOLVED, _RESOLVED_AXIS = 0.25, 0.04, 0.05
UNEXPLAINED = 0.05  # From this misfit on, the scan gets a warning.
_MOST_ROUNDS = 7
_MOST_STEP = 2  # In bins, for one round. The linearisation holds no further.
_SAME_SLOPES = 0.5  # In bins. Within this distance of where the slopes were computed, they are used again.
_MOST_GROWTH = 3  # The factor by which a step is lengthened grows by at most this from round to round.
_NUDGE = 0.5  # In bins, to each side. A difference over a whole bin averages out the aliasing of the voxels.
_MOST_HALVINGS = 12  # Of a nudge that leads to an impossible geometry.
_PROGRESS = 0.95  # A misfit is clearly lower than another below this share of it. Coarse voxels explain less.
_EVIDENT = 0.15  # A change is not tested again if, by its slope, the misfit would be higher by this share without it.
_TINY = float(np.finfo(np.float32).tiny)


class Parameters(Protocol):
    """Some numbers that describe a path. The one that is named `axis` is never dropped.

    Attributes:
        faint: The name of one that hardly shows, and may only make up for others. It counts only if it gains the most.
    """

    names: Sequence[str]
    faint: str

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
        evident: The changed parameters whose slopes have shown in every round that they lower the misfit much.
    """

    shifts: np.ndarray
    changed: frozenset[str]
    misfit: float
    axis_error: float
    suspect: str
    bin: float
    evident: frozenset[str] = frozenset()

    def has_moved_the_axis(self, cells: float) -> bool:
        """Tell whether the fitted axis clearly differs from one that lies so many cells beside it."""
        return abs(cells) > max(VISIBLE, SIGMAS * NOISE_MARGIN * self.axis_error, _RESOLVED_AXIS * self.bin)


class _Linearised(NamedTuple):
    """The weighted residual, and its derivative by each parameter with the volume refitted."""

    rest: np.ndarray
    slopes: np.ndarray


class _Solution(NamedTuple):
    """Least-squares shifts, their standard errors, and the share by which the misfit would rise without each."""

    shifts: np.ndarray
    errors: np.ndarray
    gains: np.ndarray


def _solved(linearised: _Linearised, shifts: np.ndarray, free: list[int]) -> _Solution:
    """Solve for the shifts that are `free`, with the others at zero. The errors are clustered by view."""
    slopes, solution = linearised.slopes[[*free, -1]], _Solution(*np.zeros((3, len(shifts))))
    rest = linearised.rest + np.tensordot(shifts, linearised.slopes[:-1], 1)
    sizes = np.sqrt(np.square(slopes).sum((1, 2, 3))) + _TINY
    slopes = slopes / sizes[:, None, None, None]
    inverse = np.linalg.pinv(np.tensordot(slopes, slopes, ((1, 2, 3), (1, 2, 3))))
    found = inverse @ np.tensordot(slopes, rest, 3)
    rest = rest - np.tensordot(found, slopes, 1)
    pulls = inverse @ np.einsum("nrvc,rvc->nv", slopes, rest)
    solution.shifts[free] = (found / sizes)[:-1]
    solution.errors[free] = (np.linalg.norm(pulls, axis=1) / sizes)[:-1]
    solution.gains[free] = (found**2 / (inverse.diagonal() * np.square(rest).sum() + _TINY))[:-1]
    return solution


def _significant_shifts(
    linearised: _Linearised, shifts: np.ndarray, parameters: Parameters, least: float
) -> tuple[_Solution, str]:
    """Drop the least significant parameter until all are significant. Return the solution, and the last dropped."""
    names, last = parameters.names, ""
    always = [index for index, name in enumerate(names) if name == "axis"]
    candidates = [index for index in range(len(names)) if index not in always]
    while True:
        found = _solved(linearised, shifts, always + candidates)
        strengths = np.abs(found.shifts) / np.maximum(SIGMAS * found.errors, least)
        weak = [index for index in candidates if strengths[index] < 1]
        outdone = [
            one
            for one in candidates
            if names[one] == parameters.faint and found.gains[one] < found.gains[candidates].max()
        ]
        if not (weak or outdone):
            return found, last
        candidates.remove(weakest := min(weak or outdone, key=strengths.__getitem__))
        last = names[weakest]


def _lengthened(step: np.ndarray, before: np.ndarray, taken: np.ndarray, least: float) -> np.ndarray:
    """Lengthen by the secant rule those components of a step that go on in the same direction.

    `before` is the step that the previous round proposed, and `taken` is the step that it took.
    """
    longer = step.copy()
    for index in np.flatnonzero((np.abs(taken) > least) & (taken * before > 0) & (taken * step > 0)):
        shortest = min(1, before[index] / taken[index]) / _MOST_GROWTH
        longer[index] /= np.clip((before[index] - step[index]) / taken[index], shortest, 1)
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


def _is_axis(names: Sequence[str]) -> np.ndarray:
    return np.array(names) == "axis"


def _changed(names: Sequence[str], shifts: np.ndarray) -> frozenset[str]:
    return frozenset(name for name, shift in zip(names, shifts, strict=True) if shift and name != "axis")


def _to_each_side(parameters: Parameters, shifts: np.ndarray, nudge: np.ndarray) -> tuple[tuple[Path, Path], float]:
    """Return the paths to each side of `shifts`, and the distance between them. `nudge` is halved until both exist."""
    for _ in range(_MOST_HALVINGS):
        with suppress(InputError):
            return (parameters.path(shifts - nudge), parameters.path(shifts + nudge)), 2 * float(nudge.sum())
        nudge = nudge / 2
    raise InputError("The path is at the limit of what a scanner can have.")


def _slopes(residual: Residual, parameters: Parameters, shifts: np.ndarray, volume: Tensor, bin: float) -> np.ndarray:
    pairs, spans = zip(
        *(_to_each_side(parameters, shifts, one) for one in _NUDGE * bin * np.eye(len(shifts))), strict=True
    )
    return residual.slopes(parameters.path(shifts), volume, pairs) / np.reshape([*spans, 1], (-1, 1, 1, 1))


def _descended(residual: Residual, parameters: Parameters, shifts: np.ndarray, bin: float) -> Fit:
    """Take steps of Gauss-Newton until they vanish, or the misfit rises."""
    names, least = parameters.names, max(VISIBLE, _RESOLVED * bin)
    best, last_step, unlengthened = Fit(0 * shifts, frozenset(), math.nan, math.inf, "", bin), None, None
    slopes, sloped_at = np.empty(0), np.full(len(names), np.inf)
    for _ in track(range(_MOST_ROUNDS), "Fitting the geometry"):
        try:
            rest, volume = residual.closely_fitted(parameters.path(shifts))
            misfit, has_dropped = float(np.square(rest).sum()), bool(best.changed - _changed(names, shifts))
            has_risen = is_clearly_less(best.misfit, misfit) if has_dropped else misfit > best.misfit
            if np.abs(shifts - sloped_at).max() > _SAME_SLOPES * bin and not has_risen:
                slopes, sloped_at = _slopes(residual, parameters, shifts, volume, bin), shifts
        except InputError:  # The step has led to an impossible geometry.
            break
        if has_risen:
            if unlengthened is None:
                break
            shifts, last_step, unlengthened = unlengthened, None, None
            continue
        wanted, suspect = _significant_shifts(_Linearised(rest, slopes), shifts, parameters, least)
        evident = _changed(names, wanted.gains > _EVIDENT) - (_changed(names, shifts) - best.evident)
        found = misfit, float(wanted.errors[_is_axis(names)].sum()), suspect
        best, proposed = Fit(shifts, _changed(names, shifts), *found, bin, evident), wanted.shifts - shifts
        step = _lengthened(proposed, *last_step, least / 2) if last_step else proposed
        if np.abs(step).max() < least / 2:
            return best._replace(shifts=wanted.shifts, changed=_changed(names, wanted.shifts))
        step, short = (one * min(1, _MOST_STEP * bin / np.abs(one).max()) for one in (step, proposed))
        unlengthened = np.where(wanted.shifts == 0, 0, shifts + short) if np.abs(step - short).max() > least else None
        shifts, last_step = np.where(wanted.shifts == 0, 0, shifts + step), (proposed, step)
    return best


def _without_the_needless(found: Fit, residual: Residual, parameters: Parameters) -> Fit:
    """Reset each parameter that gains little. It may only make up for the coarse voxels, or for another's error."""
    names, shifts, misfit = parameters.names, found.shifts, found.misfit
    for index in np.argsort(np.abs(shifts)):
        if names[index] in found.changed - found.evident:
            without = np.where(np.arange(len(shifts)) == index, 0, shifts)
            other = float(np.square(residual.closely_fitted(parameters.path(without))[0]).sum())
            if not is_clearly_less(misfit, other):
                shifts, misfit = without, other
    return found._replace(shifts=shifts, changed=_changed(names, shifts))


def fit(binned: BinnedViews, parameters: Parameters, slips: Sequence[np.ndarray] = ()) -> Fit:
    """Fit the parameters from their nominal values, and again from any of the shifts `slips` that fits better."""
    residual, bin = Residual(binned), float(binned.bin[0])
    found = _descended(residual, parameters, np.zeros(len(parameters.names)), bin)
    axis = found.shifts * _is_axis(parameters.names)
    starts = [found.shifts, *(np.where(slip, slip, axis) for slip in slips)]
    if slips and (chosen := likeliest([_misfit_at(residual, parameters, one) for one in starts])):
        both = found, _descended(residual, parameters, starts[chosen], bin)
        found = both[likeliest([one.misfit for one in both])]
    return _without_the_needless(found, residual, parameters)
