"""Remove the stripes of one slice, as far as the mismatch supports that."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import groupby

import numpy as np

from learnfbp.scans.corrections.rings.sharp import Stripe, sharp_stripes
from learnfbp.scans.corrections.rings.weak import weak_stripes
from learnfbp.scans.mismatch import Asymmetry, Coefficient, Conditions, Mirror, RowGeometry, fit_coefficient
from learnfbp.scans.resampling import binned

GROUPS = 24  # The searches look at the means of this many groups of views, in the order of their angles.
LEAST_ARC = np.radians(90)  # Over less, too much of the object stands still.
_LEVEL_CELLS = 8  # A wider stripe must also show over so many cells beside each of its jumps.


def _asymmetry_over(lag: int, profile: np.ndarray, added: np.ndarray, axis: float) -> Coefficient:
    """Return the share of a stripe that the asymmetry shows, in second differences over `lag` cells."""
    seen, proposed = (one[2 * lag :] - 2 * one[lag:-lag] + one[: -2 * lag] for one in (profile, added))
    shares, errors = Mirror(np.array([axis - lag]), len(seen)).regress(seen[None], proposed[None], lag)
    return Coefficient(float(shares[0]), float(errors[0]))


def _conditions(setup: RowGeometry, axis: float, cells: int) -> Conditions:
    return Conditions(setup._replace(axis=axis), cells, ignores_still=True)


class StripeRemover:
    """Removes stripes from the sinograms of one scan. `order` sorts their views by their angles."""

    def __init__(self, setup: RowGeometry, order: np.ndarray | slice) -> None:
        self._setup, self._order = setup._replace(angles=setup.angles[order]), order
        self._asymmetry = Asymmetry(self._setup.angles)
        times = np.empty(len(setup.angles), np.float32)
        times[order] = (np.arange(len(times)) + 0.5) / len(times)
        self._drifting = np.cos(np.pi * times)[:, None]
        # A fan's conditions are slow to build, so slices share them while their axes agree to a tenth of a cell.
        self._conditions_at = lru_cache(1)(partial(_conditions, self._setup))

    def remove_sharp(self, sinogram: np.ndarray, axis: float) -> int:
        """Subtract the sharp stripes, and count them."""
        ordered = sinogram[self._order]
        groups = binned(ordered, GROUPS, 0).astype(np.float64)
        proposed = sharp_stripes(ordered, groups, axis)
        lasting = [stripe for stripe in proposed if not stripe.is_partial]
        passing = [stripe for stripe in proposed if stripe.is_partial]
        kept = self._verified_lasting(ordered, lasting, axis) + self._verified_partial(ordered, passing, axis)
        for stripe in kept:
            sinogram[self._order, stripe.cells] -= stripe.values
        return len(kept)

    def _verified_lasting(self, sinogram: np.ndarray, stripes: list[Stripe], axis: float) -> list[Stripe]:
        """Keep the stripes in all views that the asymmetry confirms. Second differences ignore an uneven beam."""
        profile = self._asymmetry.profile(sinogram) if stripes else None
        if profile is None:
            return [stripe for stripe in stripes if not stripe.required_score]
        kept = []
        for stripe in stripes:
            added = np.zeros_like(profile)
            added[stripe.cells] = stripe.values[[0, -1]].mean(0)
            found = _asymmetry_over(1, profile, added, axis)
            is_confirmed = found.value > max(1 / 2, stripe.required_score * found.error)
            if stripe.cells.stop - stripe.cells.start > _LEVEL_CELLS:  # Two odd cells have jumps that cancel, too.
                level = _asymmetry_over(_LEVEL_CELLS, profile, added, axis)
                is_confirmed &= level.value > max(1 / 2, stripe.required_score * level.error)
            if is_confirmed or (found.kept > 1 / 2 and not stripe.required_score):
                kept.append(stripe)
        return kept

    def _verified_partial(self, sinogram: np.ndarray, stripes: list[Stripe], axis: float) -> list[Stripe]:
        """Keep the partial stripes whose removal lowers the mismatch. A wire that dwells at a cell causes none."""
        if not stripes:
            return []
        conditions, changes = self._conditions_at(round(axis, 1), sinogram.shape[1]), []
        for stripe in stripes:
            change = np.zeros_like(sinogram)
            change[:, stripe.cells] = -stripe.values
            changes.append(conditions.violation(change[None]))
        violation, kept = conditions.violation(sinogram[None]), []
        rest = violation + sum(changes)
        for stripe, change in zip(stripes, changes, strict=True):
            # Test the stripe with the others removed, since they act as noise. Test it alone too: once one wall of a
            # tube is removed as a stripe, the mismatch favours removing the other wall.
            alone, last = (fit_coefficient(before, change, conditions.free) for before in (violation, rest - change))
            if last.is_clear and min(alone.value, last.value) > 1 / 2:
                kept.append(stripe)
        return kept

    def _summary(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the means of the groups of views, and below them the asymmetry profile if there is one."""
        ordered = sinogram[self._order]
        groups, profile = binned(ordered, GROUPS, 0).astype(np.float64), self._asymmetry.profile(ordered)
        return groups if profile is None else np.vstack([groups, profile])

    def _weak_in(self, summaries: Mapping[int, np.ndarray], numbers: Sequence[int], axes: np.ndarray) -> np.ndarray:
        """Return the still and the drifting stripes of some slices, as (slices, 2, cells).

        An object continues from row to row, and a detector's faults mostly do not. So a slice minus the mean of its
        neighbourhood has most of the stripes and little of the object. That difference and the mean are searched
        separately.
        """
        parts, owners, scales = [], [], []
        for index, number in enumerate(numbers):
            near = [summaries[other] for other in (number, number - 1, number + 1) if other in summaries]
            mean = np.mean(near, axis=0)
            scales.append(np.abs(mean[:GROUPS]).max() or 1.0)
            for part in (mean, near[0] - mean) if len(near) > 1 else (mean,):
                parts.append(part / scales[-1])
                owners.append(index)
        found = np.zeros((len(numbers), 2, parts[0].shape[-1]))
        np.add.at(found, owners, np.stack(weak_stripes(np.stack(parts), GROUPS, axes[owners]), axis=1))
        return (found * np.reshape(scales, (-1, 1, 1))).astype(np.float32)

    def without_weak(
        self, around: Mapping[int, np.ndarray], numbers: Sequence[int], axis_at: Callable[[int], float]
    ) -> np.ndarray:
        """Return the slices `numbers` without their weak stripes. `around` has them, and any of their neighbours."""
        summaries, stripes = {number: self._summary(around[number]) for number in around}, []
        # Slices whose axes lie between the same half cells have their mirror images in the same cells.
        for _, group in groupby(numbers, lambda one: (math.floor(2 * axis_at(one)), math.ceil(2 * axis_at(one)))):
            some = list(group)
            stripes += list(self._weak_in(summaries, some, np.array([axis_at(number) for number in some])))
        results = np.empty((len(numbers), *around[numbers[0]].shape), np.float32)
        for result, number, (still, drift) in zip(results, numbers, stripes, strict=True):
            np.subtract(around[number], still, out=result)
            if drift.any():
                result -= self._drifting * drift
        return results
