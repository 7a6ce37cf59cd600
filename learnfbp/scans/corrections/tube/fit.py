"""Fit the weights of the correction's terms, so that the main material comes out even, and the air empty.

FBP is linear, so the corrected image is the weighted sum of the terms' images. The main material and the air are cut
out of the present image, the weights are fitted to them by reweighted least squares, and both steps are repeated.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.scans.corrections.tube.coarse import Coarse
from learnfbp.scans.corrections.tube.regions import Regions, least_squares, main_level
from learnfbp.scans.corrections.tube.scatter import without_scatter
from learnfbp.scans.corrections.tube.terms import (
    WINDOW,
    DenseParts,
    Weights,
    corrected,
    dense_images,
    dense_terms,
    main_terms,
    metal_terms,
    smoothed,
    weighted_sum,
)

_ROUNDS, _MOST_STEPS = 3, 7  # Of cutting and fitting, and of Gauss-Newton steps in the scatter.
_SETTLED = 0.01  # The scatter has settled once a step changes its weights by less than this.
_STREAKS = 0.15  # How much a fine streak counts against a broad one.
_STEP = 0.01  # Of the line integral, for a finite difference.
_DARKEST, _MOST_REMOVED = 0.999, 0.5  # A quantile of the rays, and a share of their transmission.


class _Term(NamedTuple):
    group: str
    values: Tensor
    lowest: float = -np.inf


class Fit(NamedTuple):
    """A fitted correction.

    Attributes:
        weights: Of the materials' terms.
        level: The value of the main material, once the scatter is removed.
        before, after: The unevenness of the main material without and with the correction.
        image: The corrected image, in which the main material is 1.
        longest: The largest projections of the dense parts and of the metal that it has seen.
        scatter: The weights of the scatter and then its offset, if it was fitted.
    """

    weights: Weights
    level: float
    before: float
    after: float
    image: Tensor
    scatter: tuple[float, ...] = ()
    longest: tuple[float, ...] = ()


def _longest(parts: DenseParts | None) -> tuple[float, ...]:
    return tuple(float(one.max()) for one in parts or ())


class Problem:
    """Some coarse rows, to which corrections are fitted.

    Attributes:
        image: The uncorrected image.
        level: The value of its main material.
        thickest: The largest line integral of the usual view.
        has_dense, has_metal: Whether the image shows such matter.
    """

    def __init__(self, coarse: Coarse, lines: Tensor) -> None:
        self.coarse, self.lines, self.image = coarse, lines, coarse.image(lines)
        self.level, self.thickest = main_level(self.image), float(lines.amax((0, 2)).median())
        images = dense_images(smoothed(self.image), self.level)
        self.has_dense, self.has_metal = (bool(one.max() > WINDOW * self.level) for one in images)
        self._is_metal = images.metal > 0

    @cached_property
    def parts(self) -> DenseParts:
        """The projections of the uncorrected image's dense parts."""
        return DenseParts(*map(self.coarse.radon, dense_images(self.image, self.level)))

    def _parts(self, image: Tensor, level: float, groups: Collection[str]) -> DenseParts | None:
        return DenseParts(*map(self.coarse.radon, dense_images(image, level))) if "dense" in groups else None

    def _terms(self, lines: Tensor, parts: DenseParts | None, groups: Collection[str]) -> list[_Term]:
        terms = [_Term("lines", lines, 0.0)]
        terms += [_Term("main", one, 0.0) for one in main_terms(lines, self.thickest)] if "main" in groups else []
        terms += [_Term("dense", one) for one in dense_terms(lines, parts)] if parts else []
        if parts and "metal" not in groups:  # This explains the dense parts' aliasing, and its weight is dropped.
            terms += [_Term("aliasing", parts.dense)]
        elif parts:
            terms += [_Term("metal", one) for one in metal_terms(lines, parts)]
        return terms

    def _keeping_the_metal(self, names: list[str], images: Tensor) -> np.ndarray:
        """Return the matrix from the fitted numbers to the weights of the terms.

        Left free, the fit would erase the metal to be rid of its streaks. So its first term is no unknown. It makes up
        for what the others change in the metal's value.
        """
        matrix = np.eye(len(names))
        if "metal" not in names or not self._is_metal.any():
            return matrix
        own, values = names.index("metal"), images[:, self._is_metal].mean(1).double().numpy()
        matrix[own, 1:] -= values[1:] / (values[own] or 1.0)
        matrix[own, own] = 0
        return matrix

    def _roughness(self, names: list[str], images: Tensor) -> np.ndarray:
        """Return the products of the fine streaks that the terms of dense parts and metal add beside the metal."""
        if "metal" not in names:
            return np.zeros((len(names), len(names)))
        is_own = torch.tensor([name in ("dense", "metal") for name in names])
        streaks = torch.stack([(one - smoothed(one))[self.coarse.seen & ~self._is_metal] for one in images]).double()
        return ((streaks @ streaks.T) * is_own * is_own[:, None]).numpy() * _STREAKS

    def _solved(self, terms: list[_Term], level: float, image: Tensor, rounds: int) -> Fit | None:
        """Cut and fit in turns, starting from an `image`. The `scatter` of the result is the fitted step in it."""
        names, sinograms = [term.group for term in terms], torch.stack([term.values for term in terms]) / level
        images, fit = self.coarse.fbp(sinograms), None
        matrix = self._keeping_the_metal(names, images)
        unknown = matrix.any(0)
        matrix, lowest = matrix[:, unknown], np.array([term.lowest for term in terms])[unknown]
        roughness = matrix.T @ self._roughness(names, images) @ matrix
        for _ in range(rounds):
            if not (regions := Regions(self.coarse, image)).are_enough:
                return None
            columns = np.stack(list(map(regions.means, images)), 1) @ matrix
            found = matrix @ least_squares(columns, regions, lowest, roughness) * np.not_equal(names, "aliasing")
            if not found[0] > 0:
                return None
            groups = defaultdict[str, tuple[float, ...]](tuple)
            for name, weight in zip(names, (found / found[0]).tolist(), strict=True):
                groups[name] += (weight,)
            image = weighted_sum(found.tolist(), list(sinograms if self.coarse.is_sparse else images))
            image = self.coarse.image(image) if self.coarse.is_sparse else image
            weights = Weights(groups["main"], groups["dense"], groups["metal"])
            fit = Fit(
                weights, level, regions.unevenness(self.image), regions.unevenness(image), image, groups["scatter"]
            )
        return fit

    def fit(self, groups: Collection[str], rounds: int = _ROUNDS) -> Fit | None:
        """Fit some of the groups `main`, `dense` and `metal`. Return None if no material has an inner part."""
        if not min(self.level, self.thickest) > 0:
            return None
        parts = self.parts if "dense" in groups else None
        fit = self._solved(self._terms(self.lines, parts, groups), self.level, self.image, rounds)
        return fit and fit._replace(longest=_longest(parts))

    def with_scatter(self, start: Fit, groups: Collection[str], fields: Sequence[Tensor]) -> Fit | None:
        """Fit the scatter too, by Gauss-Newton steps. `fields` are the scatter under each Gaussian."""
        fit: Fit | None = start
        scatter, is_last = np.zeros(len(fields) + 1), False
        for number in range(_MOST_STEPS):
            assert fit
            lines = without_scatter(self.lines, weighted_sum(scatter[:-1].tolist(), fields), scatter[-1])
            image = self.coarse.image(lines) if number else self.image
            level = main_level(image) or self.level
            parts, is_last = self._parts(image, level, groups), is_last or number == _MOST_STEPS - 1
            steps = [] if is_last else self._slopes(lines, parts, fit.weights, scatter, fields)
            fit = self._solved([*self._terms(lines, parts, groups), *steps], level, fit.image, 1)
            if fit is None or is_last:
                break
            is_last = np.abs(fit.scatter[:-1]).sum() < _SETTLED
            scatter = scatter + self._allowed_share(scatter, fit.scatter, fields) * np.array(fit.scatter)
        return fit and fit._replace(scatter=tuple(scatter.tolist()), longest=_longest(parts))

    def _slopes(
        self, lines: Tensor, parts: DenseParts | None, weights: Weights, scatter: np.ndarray, fields: Sequence[Tensor]
    ) -> list[_Term]:
        """Return the derivatives of the corrected lines by each weight of the scatter, and by its offset."""
        here, near = (corrected(lines + step, parts, weights, self.thickest) for step in (0, _STEP))
        slope, gains = (near - here) / _STEP, (lines - scatter[-1]).exp()
        each = zip(fields, scatter[:-1], strict=True)
        return [*(_Term("scatter", slope * gains * field, -weight) for field, weight in each), _Term("scatter", slope)]

    def _allowed_share(self, scatter: np.ndarray, step: Sequence[float], fields: Sequence[Tensor]) -> float:
        """Return the share of a step that removes at most half of what is left of the darkest rays."""
        left = (-self.lines).exp() - weighted_sum(scatter[:-1].tolist(), fields)
        removed = weighted_sum(step[:-1], fields)[left > 0] / left[left > 0]
        most = float(np.quantile(removed, _DARKEST))
        return min(1.0, _MOST_REMOVED / most) if most > 0 else 1.0
