"""Judge guesses about the angles by the mismatch that each leaves."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.
import torch

from learnfbp.estimation import is_truncated
from learnfbp.scans.alignment.axis import estimate_axis, is_sure
from learnfbp.scans.alignment.orbit import OFFSET, is_full_circle
from learnfbp.scans.alignment.refined_axis import refined_axis
from learnfbp.scans.mismatch import (
    EDGE_ORDERS,
    MOST_ORDERS,
    Conditions,
    Mismatch,
    Setup,
    Support,
    coarsened,
    harmonic_basis,
    mismatch,
    support,
)
from learnfbp.scans.noise import CLEARLY, noise_variance
from learnfbp.scans.resampling import shifted_views, slices_of_most_variance

_MIRRORED = 0.2  # Opposite views leave less than this share of what moves unexplained, and unrelated ones a half.
_SAMPLING = 1e-3  # This share of the power of a wide sample may be mismatch from how its edges are sampled.
_SEARCH_STEP = 1.04  # From one arc to the next. The lowest orders fit about as well within this factor.


class Guess(NamedTuple):
    """Some angles with the axis that suits them, their mismatch, and the views for which that holds."""

    setup: Setup
    mismatch: Mismatch
    views: np.ndarray


def _centres_of_mass(sinograms: np.ndarray) -> np.ndarray | None:
    """Return how far each view's centre of mass lies from the middle cell, or None if the views have no steady mass."""
    total = sinograms.sum(0, dtype=np.float64)
    masses, cells = total.sum(1), total.shape[1]
    if not np.abs(masses).min() > np.abs(masses).max() / 2:
        return None
    return np.clip(total @ (np.arange(cells) - (cells - 1) / 2) / masses, -cells / 2, cells / 2)


class Judge:
    """Judges angles for some (slices, views, cells). `pitch` is that of a fan, or zero."""

    def __init__(self, sample: np.ndarray, pitch: float) -> None:
        self.views, setup, _ = coarsened(
            slices_of_most_variance(sample), Setup(np.empty(0), 0.0, pitch), 2 * MOST_ORDERS
        )
        self._pitch, self._cells = setup.pitch, self.views.shape[-1]
        self._is_wide = is_truncated(torch.from_numpy(self.views))
        self.noise = noise_variance(self.views)
        self._offsets = None if self._is_wide or pitch else _centres_of_mass(self.views)
        # With its centre of mass in the middle, each view is that of a still object, however the sample has moved.
        self._centred = None if self._offsets is None else shifted_views(self.views, -self._offsets)

    def _conditions(self, setup: Setup, orders: int = 4 * EDGE_ORDERS) -> Conditions:
        return Conditions(setup, self._cells, ignores_still=True, orders=orders)

    def _mismatch(self, conditions: Conditions) -> Mismatch:
        """That of a wide sample is given as a share of the power that moves."""
        found = mismatch(self.views, conditions, self.noise)
        if not self._is_wide or not len(conditions.angles):
            return found
        # Only the cells near the axis count, and an axis at which they show little must not win by that.
        moving = conditions.moments(self.views)[..., :EDGE_ORDERS].var(axis=1).mean() + found.power.min()
        return found._replace(power=found.power / moving + _SAMPLING, noise=found.noise / moving)

    def _axis(self, setup: Setup, is_thorough: bool) -> float:
        if self._offsets is not None and not is_thorough:
            swing = np.column_stack([np.ones_like(setup.angles), np.cos(setup.angles), np.sin(setup.angles)])
            return float(np.clip(setup.axis + np.linalg.lstsq(swing, self._offsets)[0][0], 0, self._cells - 1))
        found = estimate_axis(self.views, setup.angles, self._pitch)
        if is_thorough and self._centred is None and not is_sure(found, self._cells):
            found = refined_axis(self.views, setup, found, ignores_still=True)
        # A narrow overlap has little mismatch under any angles, and only a full circle makes sense of one.
        is_offset = self._is_wide and abs(found.axis - setup.axis) > OFFSET * self._cells
        if not np.isfinite(found.error) or (is_offset and not is_full_circle(setup.angles)):
            return setup.axis
        return found.axis

    def __call__(self, angles: np.ndarray, is_thorough: bool = False) -> Guess:
        """Find the axis for some angles, and measure the mismatch. The sample may have stood still, or moved."""
        middle = (self._cells - 1) / 2
        setup = Setup(angles, middle, self._pitch, self._is_wide)
        setup = setup._replace(axis=self._axis(setup, is_thorough))
        still = Guess(setup, self._mismatch(self._conditions(setup)), self.views)
        if self._centred is None:
            return still
        setup = setup._replace(axis=middle)
        found = mismatch(self._centred, self._conditions(setup), self.noise)
        # The swing of the centre is evidence too, and counts once. Far above the noise, it only shows that it moved.
        found.power[1] = min(still.mismatch.power[1], CLEARLY**2 * found.power[2:].mean())
        return Guess(setup, found, self._centred) if found.level() < still.mismatch.level() else still

    def mirrors(self, guess: Guess) -> bool:
        """Tell whether the opposite views of a full circle explain most of what moves, once any jitter is gone."""
        conditions = self._conditions(guess.setup, EDGE_ORDERS)
        moments, unexplained = conditions.moments(guess.views), mismatch(guess.views, conditions, self.noise).power
        if guess.setup.is_wide:  # The slow swing of a large, round sample fits any arc.
            swing = harmonic_basis(conditions.angles, 2, is_odd=True)
            moments = moments - swing @ (swing.T @ moments)
        return bool(unexplained[2:].sum() < _MIRRORED * moments[..., 2:].var(axis=1).mean(0).sum())

    @property
    def steadied(self) -> np.ndarray:
        """The views, without any jitter as far as that can be done."""
        return self.views if self._centred is None else self._centred

    def best_span(self, places: np.ndarray, least: float, most: float, axis: float) -> tuple[float, Guess]:
        """Return the angle, from `least` to `most`, for which `places` times it have the least mismatch.

        The coarse search takes the `axis` of another guess, where the centres of mass do not give one quickly.
        """

        def level(span: float) -> float:
            return min(self(span * places).mismatch.level(), float(np.finfo(np.float32).max))

        def rough_level(span: float) -> float:
            if self._centred is not None:
                return level(span)
            conditions = self._conditions(Setup(span * places, axis, self._pitch, self._is_wide), EDGE_ORDERS)
            return self._mismatch(conditions).level()

        spans = np.geomspace(least, most, 2 + int(np.log(most / least) / np.log(_SEARCH_STEP)))
        best = int(np.argmin([rough_level(span) for span in spans]))
        bounds = sorted(spans[[max(best - 1, 0), min(best + 1, len(spans) - 1)]])
        span = scipy.optimize.minimize_scalar(level, bounds=bounds, options={"xatol": np.radians(0.05)}).x
        return float(span), self(span * places)

    def towards(self, guess: Guess, angles: np.ndarray) -> Support:
        """Return how far the truth lies from a guess towards some angles that differ little from it."""
        other = guess.setup._replace(angles=angles)
        conditions = [self._conditions(setup, MOST_ORDERS) for setup in (guess.setup, other)]
        first, second = (one.violation(guess.views) for one in conditions)
        views = min(first.shape[1], second.shape[1])  # Those of a fan can differ by one.
        first, second = first[:, :views], second[:, :views]
        # The axis suits the guess, so what a move of the axis could do as well is no evidence.
        move = conditions[0].unexplained(conditions[0].slopes(conditions[0].moments(guess.views)))[:, :views]
        first, second = (one - move * np.vdot(one, move) / (np.vdot(move, move) or 1) for one in (first, second))
        return support(first, second - first, np.minimum(conditions[0].free, conditions[1].free))
