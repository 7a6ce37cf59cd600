"""Fit the panel's parameters by Gauss-Newton, and keep only the significant changes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Linearised, Residual
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS
from learnfbp.system.checks import InputError

# A change counts if it moves the image's edge by `VISIBLE` cells, and by `_RESOLVED` bins, the error of coarse voxels.
VISIBLE, _RESOLVED = 0.25, 0.04
_MOST_ROUNDS = 7
_MOST_STEP = 2  # In bins, for one round. The linearisation holds no further.
_MOST_GAIN = 3  # No step is lengthened by a larger factor.
PROGRESS = 0.95  # The fit ends when a round leaves more than this share of the misfit.
_WIDEST_OPENING = 3  # No round changes the opening by a larger factor.
_MOST_TURN = np.radians(20)  # The fit stops at a larger roll or yaw.


class PanelFit(NamedTuple):
    """The result of `fit_panel`.

    Attributes:
        panel: The panel with the significant changes.
        changed: The names of the parameters that changed.
        misfit: The share of the views' variance that is still unexplained.
        axis_error: The standard error of the axis, in cells.
        suspect: The unchanged parameter that came closest to significance.
    """

    panel: Panel
    changed: frozenset[str]
    misfit: float
    axis_error: float
    suspect: str


class _Parameters:
    """Scales each parameter to a shift: the cells by which its change from `nominal` moves the image's edge."""

    def __init__(self, nominal: Panel, names: Sequence[str], binned: BinnedViews) -> None:
        self._nominal, self.names = nominal, list(names)
        self._reach = binned.middle[0] + abs(nominal.axis - binned.middle[0])
        slide = np.abs(nominal._replace(slide=1).drift(binned.angles)).max()
        sway = np.abs(nominal._replace(sway=1).drift(binned.angles)).max()
        self._units = {
            "middle_row": nominal.distance / self._reach / nominal.aspect,
            "roll": 1 / self._reach,
            "yaw": nominal.distance / self._reach**2,
            "slide": 1 / (slide or 1),
            "sway": 1 / (sway or 1),
        }

    def panel(self, shifts: np.ndarray) -> Panel:
        changes = {
            name: getattr(self._nominal, name) + shift * self._units.get(name, 1)
            for name, shift in zip(self.names, shifts, strict=False)
        }
        if "distance" in changes:  # The views are nearly linear in the opening, 1 / distance.
            opening = 1 / self._nominal.distance + shifts[self.names.index("distance")] / self._reach**2
            changes["distance"] = 1 / opening if opening > 0 else np.inf
        return self._nominal._replace(**{name: float(value) for name, value in changes.items()})

    def changed(self, shifts: np.ndarray) -> frozenset[str]:
        return frozenset(name for name, shift in zip(self.names, shifts, strict=True) if shift and name != "axis")

    def bounded(self, shifts: np.ndarray, step: np.ndarray, most: float) -> np.ndarray:
        """Shorten a step to at most `most` cells, and to a change of the opening by `_WIDEST_OPENING`."""
        step = step * min(1, most / (np.abs(step).max() or 1))
        while self.panel(shifts + step).distance > _WIDEST_OPENING * self.panel(shifts).distance:
            step = step / 2
        return step


def _solved(linearised: Linearised, shifts: np.ndarray, free: list[int]) -> tuple[np.ndarray, np.ndarray]:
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
    linearised: Linearised, shifts: np.ndarray, always: list[int], least: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Drop the least significant parameter until all are significant. Return shifts, errors and the last dropped."""
    candidates, last = [index for index in range(len(shifts)) if index not in always], -1
    while True:
        best, errors = _solved(linearised, shifts, always + candidates)
        strengths = np.abs(best) / np.maximum(SIGMAS * NOISE_MARGIN * errors, least)
        if not candidates or strengths[weakest := min(candidates, key=strengths.__getitem__)] >= 1:
            return best, errors, last
        candidates.remove(last := weakest)


def _lengthened(step: np.ndarray, before: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Lengthen the largest component of a step by the secant rule, since early steps come out too short.

    `before` is the step that the previous round proposed, and `taken` is the step that it took.
    """
    longer, most = step.copy(), np.abs(step).argmax()
    shortened = (before[most] - step[most]) / (taken[most] or np.inf)
    longer[most] /= np.clip(shortened, 1 / _MOST_GAIN, 1) if taken[most] else 1
    return longer


def fit_panel(binned: BinnedViews, nominal: Panel, names: Sequence[str]) -> PanelFit:
    """Fit the parameters `names`, starting from `nominal`. The axis, if it is among them, is never dropped."""
    residual, parameters = Residual(binned), _Parameters(nominal, names, binned)
    least, nudge = max(VISIBLE, _RESOLVED * binned.bin[0]), _RESOLVED * binned.bin[0]
    always, shifts = [index for index, name in enumerate(names) if name == "axis"], np.zeros(len(names))
    fits, last_step, unlengthened = list[PanelFit](), None, None
    for _ in range(_MOST_ROUNDS):
        nearby = [parameters.panel(shifts + one) for one in nudge * np.eye(len(names))]
        try:
            linearised = residual.linearised(parameters.panel(shifts), nearby)
        except InputError:  # The step has led to an impossible geometry.
            break
        linearised = linearised._replace(slopes=linearised.slopes / nudge)
        wanted, errors, suspect = _significant_shifts(linearised, shifts, always, least)
        here = PanelFit(
            parameters.panel(shifts), parameters.changed(shifts), linearised.misfit, float(errors[always].sum()), ""
        )
        here = here._replace(suspect=names[suspect]) if suspect >= 0 else here
        if fits and linearised.misfit > PROGRESS * fits[-1].misfit:
            if unlengthened is not None:  # The lengthened step went too far.
                shifts, last_step, unlengthened = unlengthened, None, None
                continue
            # A new parameter that gains so little may only compensate for the coarse voxels.
            return here if here.misfit < fits[-1].misfit and here.changed <= fits[-1].changed else fits[-1]
        proposed = wanted - shifts
        is_last = np.abs(proposed).max() < least / 2
        step = _lengthened(proposed, *last_step) if last_step and not is_last else proposed
        step, short = (parameters.bounded(shifts, one, _MOST_STEP * binned.bin[0]) for one in (step, proposed))
        unlengthened = np.where(wanted == 0, 0, shifts + short) if np.abs(step - short).max() > least else None
        shifts, last_step = np.where(wanted == 0, 0, shifts + step), (proposed, step)
        fits.append(here)
        if is_last:
            return here._replace(panel=parameters.panel(shifts), changed=parameters.changed(shifts))
        if max(abs((panel := parameters.panel(shifts)).roll - nominal.roll), abs(panel.yaw - nominal.yaw)) > _MOST_TURN:
            break
    return fits[-1] if fits else PanelFit(nominal, frozenset(), np.nan, np.inf, "")
