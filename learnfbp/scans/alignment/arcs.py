"""Score candidate angles for a scan by the mismatch that each candidate leaves."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.
import torch

from learnfbp.estimation import is_truncated
from learnfbp.scans.alignment.axis import estimate_axis, is_sure
from learnfbp.scans.alignment.orbit import FAR_ASIDE, is_full_circle
from learnfbp.scans.alignment.refined_axis import refined_axis
from learnfbp.scans.mismatch import (
    EDGE_ORDERS,
    MOST_ORDERS,
    Coefficient,
    Conditions,
    Mismatch,
    RowGeometry,
    coarsened,
    fit_coefficient,
    harmonic_basis,
    mismatch,
)
from learnfbp.scans.noise import SIGMAS, noise_variance
from learnfbp.scans.resampling import shifted_views, slices_of_most_variance

_MIRRORED = 0.2  # Mirrored views leave less than this share of the variance unexplained, and unrelated ones half.
_SAMPLING = 1e-3  # The sampling of its edges may give a wide sample this share of its power as mismatch.
_SEARCH_STEP = 1.04  # The ratio of neighbouring arcs in the search. The lowest orders resolve no finer.


class Candidate(NamedTuple):
    """Candidate angles with their best axis, their mismatch, and the views (centred or not) that were scored."""

    setup: RowGeometry
    mismatch: Mismatch
    views: np.ndarray


def _centres_of_mass(sinograms: np.ndarray) -> np.ndarray | None:
    """Return each view's centre of mass, in cells from the middle, or None if the mass varies by a factor of 2."""
    total = sinograms.sum(0, dtype=np.float64)
    masses, cells = total.sum(1), total.shape[1]
    if not np.abs(masses).min() > np.abs(masses).max() / 2:
        return None
    return np.clip(total @ (np.arange(cells) - (cells - 1) / 2) / masses, -cells / 2, cells / 2)


class AngleScorer:
    """Scores angles for a sample (slices, views, cells). `pitch` is a fan's angle between rays, or zero."""

    def __init__(self, sample: np.ndarray, pitch: float) -> None:
        self.views, setup, _ = coarsened(
            slices_of_most_variance(sample), RowGeometry(np.empty(0), 0.0, pitch), 2 * MOST_ORDERS
        )
        self._pitch, self._cells = setup.pitch, self.views.shape[-1]
        self._is_wide = is_truncated(torch.from_numpy(self.views))
        self.noise = noise_variance(self.views)
        self._offsets = None if self._is_wide or pitch else _centres_of_mass(self.views)
        # Centring each view on its centre of mass removes any sideways motion of the sample.
        self._centred = None if self._offsets is None else shifted_views(self.views, -self._offsets)

    def _conditions(self, setup: RowGeometry, orders: int = 4 * EDGE_ORDERS) -> Conditions:
        return Conditions(setup, self._cells, ignores_still=True, orders=orders)

    def _mismatch(self, conditions: Conditions) -> Mismatch:
        """Return the mismatch. For a wide sample it is divided by the moments' variance over the views."""
        found = mismatch(self.views, conditions, self.noise)
        if not self._is_wide or not len(conditions.angles):
            return found
        # Only cells near the axis count, so an axis in a featureless region would otherwise win.
        moving = conditions.moments(self.views)[..., :EDGE_ORDERS].var(axis=1).mean() + found.power.min()
        return found._replace(power=found.power / moving + _SAMPLING, noise=found.noise / moving)

    def _axis(self, setup: RowGeometry, is_thorough: bool) -> float:
        if self._offsets is not None and not is_thorough:
            swing = np.column_stack([np.ones_like(setup.angles), np.cos(setup.angles), np.sin(setup.angles)])
            return float(np.clip(setup.axis + np.linalg.lstsq(swing, self._offsets)[0][0], 0, self._cells - 1))
        found = estimate_axis(self.views, setup.angles, self._pitch)
        if is_thorough and self._centred is None and not is_sure(found, self._cells):
            found = refined_axis(self.views, setup, found, ignores_still=True)
        # A narrow overlap has little mismatch under any angles, and an offset detector needs a full circle.
        is_far_aside = self._is_wide and abs(found.axis - setup.axis) > FAR_ASIDE * self._cells
        if not np.isfinite(found.error) or (is_far_aside and not is_full_circle(setup.angles)):
            return setup.axis
        return found.axis

    def __call__(self, angles: np.ndarray, is_thorough: bool = False) -> Candidate:
        """Find the axis for `angles`, and return the lower mismatch of the raw and the centred views."""
        middle = (self._cells - 1) / 2
        setup = RowGeometry(angles, middle, self._pitch, self._is_wide)
        setup = setup._replace(axis=self._axis(setup, is_thorough))
        still = Candidate(setup, self._mismatch(self._conditions(setup)), self.views)
        if self._centred is None:
            return still
        setup = setup._replace(axis=middle)
        found = mismatch(self._centred, self._conditions(setup), self.noise)
        # Centring removes order 1, so take that order from the raw views. Cap it, since motion inflates it.
        found.power[1] = min(still.mismatch.power[1], SIGMAS**2 * found.power[2:].mean())
        return Candidate(setup, found, self._centred) if found.level() < still.mismatch.level() else still

    def mirrors(self, guess: Candidate) -> bool:
        """Tell whether opposite views of a full circle explain most of the moments' variance over the views."""
        conditions = self._conditions(guess.setup, EDGE_ORDERS)
        moments, unexplained = conditions.moments(guess.views), mismatch(guess.views, conditions, self.noise).power
        if guess.setup.is_wide:  # A large, round sample off the axis gives a first harmonic that fits any arc.
            swing = harmonic_basis(conditions.angles, 2, is_odd=True)
            moments = moments - swing @ (swing.T @ moments)
        return bool(unexplained[2:].sum() < _MIRRORED * moments[..., 2:].var(axis=1).mean(0).sum())

    @property
    def steadied(self) -> np.ndarray:
        """The views, centred on their centres of mass if those are known, which removes jitter."""
        return self.views if self._centred is None else self._centred

    def best_span(self, places: np.ndarray, least: float, most: float, axis: float) -> tuple[float, Candidate]:
        """Return the arc s in [least, most] whose angles s * places have the least mismatch, and its candidate.

        The coarse search uses the given `axis`, unless the centres of mass give an axis cheaply.
        """

        def level(span: float) -> float:
            return min(self(span * places).mismatch.level(), float(np.finfo(np.float32).max))

        def rough_level(span: float) -> float:
            if self._centred is not None:
                return level(span)
            conditions = self._conditions(RowGeometry(span * places, axis, self._pitch, self._is_wide), EDGE_ORDERS)
            return self._mismatch(conditions).level()

        spans = np.geomspace(least, most, 2 + int(np.log(most / least) / np.log(_SEARCH_STEP)))
        best = int(np.argmin([rough_level(span) for span in spans]))
        bounds = sorted(spans[[max(best - 1, 0), min(best + 1, len(spans) - 1)]])
        span = scipy.optimize.minimize_scalar(level, bounds=bounds, options={"xatol": np.radians(0.05)}).x
        return float(span), self(span * places)

    def towards(self, guess: Candidate, angles: np.ndarray) -> Coefficient:
        """Fit t in: true angles = guessed angles + t * (angles - guessed angles). The two sets must be close."""
        other = guess.setup._replace(angles=angles)
        conditions = [self._conditions(setup, MOST_ORDERS) for setup in (guess.setup, other)]
        first, second = (one.violation(guess.views) for one in conditions)
        views = min(first.shape[1], second.shape[1])  # A fan's two sets of parallel views can differ by one view.
        first, second = first[:, :views], second[:, :views]
        # The axis was fitted to the guess, so project out the change that a shift of the axis would make.
        move = conditions[0].unexplained(conditions[0].slopes(conditions[0].moments(guess.views)))[:, :views]
        first, second = (one - move * np.vdot(one, move) / (np.vdot(move, move) or 1) for one in (first, second))
        return fit_coefficient(first, second - first, np.minimum(conditions[0].free, conditions[1].free))
