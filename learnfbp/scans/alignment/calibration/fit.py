"""Fit the panel's numbers by the method of Gauss and Newton, and keep those that the views clearly ask for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.calibration.overview import Overview
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Linearised, Residual
from learnfbp.scans.noise import CLEARLY, NOISE_DOUBT
from learnfbp.system.checks import InputError

# A change counts if it moves the edge of the image by this many cells, and by this share of a bin. Less than that share
# is within what coarse voxels get wrong.
VISIBLE, _RESOLVED = 0.25, 0.04
_MOST_ROUNDS = 7
_MOST_STEP = 2  # Bins in one round. The slopes hold no further.
_MOST_GAIN = 3  # No step is lengthened by a larger factor.
PROGRESS = 0.95  # The fit ends when a round leaves more than this share of the misfit.
_WIDEST_OPENING = 3  # No round changes the opening by a larger factor.
_MOST_TURN = np.radians(20)  # Of a roll or a yaw that is fitted.


class Fit(NamedTuple):
    """The result.

    Attributes:
        panel: With the numbers that are kept.
        changed: Their names.
        misfit: The share of what moves in the views that is still not explained.
        axis_error: In cells.
        suspect: Of the numbers that were left, the one that the views ask for most.
    """

    panel: Panel
    changed: frozenset[str]
    misfit: float
    axis_error: float
    suspect: str


class _Numbers:
    """Counts each number in the cells by which it moves the edge of the image, from the `nominal` panel on."""

    def __init__(self, nominal: Panel, names: Sequence[str], overview: Overview) -> None:
        self._nominal, self.names = nominal, list(names)
        self._reach = overview.middle[0] + abs(nominal.axis - overview.middle[0])
        powers = (
            np.abs(nominal._replace(slide=1).drift(overview.angles)),
            np.abs(nominal._replace(sway=1).drift(overview.angles)),
        )
        self._units = {
            "middle_row": nominal.distance / self._reach / nominal.aspect,
            "roll": 1 / self._reach,
            "yaw": nominal.distance / self._reach**2,
            "slide": 1 / (powers[0].max() or 1),
            "sway": 1 / (powers[1].max() or 1),
        }

    def panel(self, shifts: np.ndarray) -> Panel:
        changes = {
            name: getattr(self._nominal, name) + shift * self._units.get(name, 1)
            for name, shift in zip(self.names, shifts, strict=False)
        }
        if "distance" in changes:  # The views change evenly with the opening, which is one over it.
            opening = 1 / self._nominal.distance + shifts[self.names.index("distance")] / self._reach**2
            changes["distance"] = 1 / opening if opening > 0 else np.inf
        return self._nominal._replace(**{name: float(value) for name, value in changes.items()})

    def changed(self, shifts: np.ndarray) -> frozenset[str]:
        return frozenset(name for name, shift in zip(self.names, shifts, strict=True) if shift and name != "axis")

    def bounded(self, shifts: np.ndarray, step: np.ndarray, most: float) -> np.ndarray:
        """Shorten a step to what the slopes can tell."""
        step = step * min(1, most / (np.abs(step).max() or 1))
        while self.panel(shifts + step).distance > _WIDEST_OPENING * self.panel(shifts).distance:
            step = step / 2
        return step


def _solved(line: Linearised, shifts: np.ndarray, free: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the best shifts with all but the `free` ones at zero, and their errors. Each view is one witness."""
    slopes, best, errors = line.slopes[[*free, -1]], np.zeros(len(shifts)), np.zeros(len(shifts))
    rest = line.rest + np.tensordot(shifts, line.slopes[:-1], 1)
    slopes = (
        slopes / (sizes := np.sqrt(np.square(slopes).sum((1, 2, 3))) + np.finfo(np.float32).tiny)[:, None, None, None]
    )
    inverse = np.linalg.pinv(np.tensordot(slopes, slopes, ((1, 2, 3), (1, 2, 3))))
    found = inverse @ np.tensordot(slopes, rest, 3)
    pulls = inverse @ np.einsum("nrvc,rvc->nv", slopes, rest - np.tensordot(found, slopes, 1))
    best[free], errors[free] = (found / sizes)[:-1], (np.linalg.norm(pulls, axis=1) / sizes)[:-1]
    return best, errors


def _asked_for(
    line: Linearised, shifts: np.ndarray, always: list[int], least: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Leave out the weakest number until all are clear. Also return the last that was left out."""
    doubted, last = [index for index in range(len(shifts)) if index not in always], -1
    while True:
        best, errors = _solved(line, shifts, always + doubted)
        strengths = np.abs(best) / np.maximum(CLEARLY * NOISE_DOUBT * errors, least)
        if not doubted or strengths[weakest := min(doubted, key=strengths.__getitem__)] >= 1:
            return best, errors, last
        doubted.remove(last := weakest)


def _lengthened(step: np.ndarray, before: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """While the volume is far from right, steps come out too short. The last one shows by how much.

    That one was proposed as `before`, and `taken` in the end. The secant rule lengthens the number that moves most.
    """
    longer, most = step.copy(), np.abs(step).argmax()
    shortened = (before[most] - step[most]) / (taken[most] or np.inf)
    longer[most] /= np.clip(shortened, 1 / _MOST_GAIN, 1) if taken[most] else 1
    return longer


def fit_panel(overview: Overview, nominal: Panel, names: Sequence[str]) -> Fit:
    """Fit the numbers with some `names`. The axis, if it is among them, is free throughout."""
    residual, numbers = Residual(overview), _Numbers(nominal, names, overview)
    least, nudge = max(VISIBLE, _RESOLVED * overview.bin[0]), _RESOLVED * overview.bin[0]
    always, shifts = [index for index, name in enumerate(names) if name == "axis"], np.zeros(len(names))
    fits, last_step, plain = list[Fit](), None, None
    for _ in range(_MOST_ROUNDS):
        nearby = [numbers.panel(shifts + one) for one in nudge * np.eye(len(names))]
        try:
            line = residual.linearised(numbers.panel(shifts), nearby)
        except InputError:  # The step has led to a panel that cannot be.
            break
        line = line._replace(slopes=line.slopes / nudge)
        wanted, errors, suspect = _asked_for(line, shifts, always, least)
        here = Fit(numbers.panel(shifts), numbers.changed(shifts), line.misfit, float(errors[always].sum()), "")
        here = here._replace(suspect=names[suspect]) if suspect >= 0 else here
        if fits and line.misfit > PROGRESS * fits[-1].misfit:
            if plain is not None:  # The lengthened step went too far.
                shifts, last_step, plain = plain, None, None
                continue
            # A number that explains so little may only make up for the coarse voxels.
            return here if here.misfit < fits[-1].misfit and here.changed <= fits[-1].changed else fits[-1]
        proposed = wanted - shifts
        is_last = np.abs(proposed).max() < least / 2
        step = _lengthened(proposed, *last_step) if last_step and not is_last else proposed
        step, short = (numbers.bounded(shifts, one, _MOST_STEP * overview.bin[0]) for one in (step, proposed))
        plain = np.where(wanted == 0, 0, shifts + short) if np.abs(step - short).max() > least else None
        shifts, last_step = np.where(wanted == 0, 0, shifts + step), (proposed, step)
        fits.append(here)
        if is_last:
            return here._replace(panel=numbers.panel(shifts), changed=numbers.changed(shifts))
        if max(abs((panel := numbers.panel(shifts)).roll - nominal.roll), abs(panel.yaw - nominal.yaw)) > _MOST_TURN:
            break
    return fits[-1] if fits else Fit(nominal, frozenset(), np.nan, np.inf, "")
