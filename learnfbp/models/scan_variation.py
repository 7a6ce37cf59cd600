"""Total variation for a measured scan, with a weight that follows from its noise."""

import math
from typing import Any, Self

import numpy as np
import torch

from learnfbp.checks import real_number
from learnfbp.geometry import Geometry
from learnfbp.models.iteration import Facts, Iterative, Solver
from learnfbp.models.variation import TotalVariation
from learnfbp.models.workspace import Stack, Workspace
from learnfbp.storage import FilterFile

# The weight is a multiple of the noise that back-projection brings to a pixel. Without noise, there are still streaks
# to remove, so the noise counts as at least that which the share `_LEAST_NOISE` of a value adds over one pixel.
_WEIGHT, _WEIGHT_ACROSS, _LEAST_NOISE = 1.2, 0.7, 0.3
_ITERATIONS = {"dense": 40, "sparse": 80, "limited": 150}


def weight_for(geometry: Geometry, facts: Facts, across_slices: bool) -> float:
    """Return the weight of the penalty."""
    noise = math.hypot(facts.noise, _LEAST_NOISE * facts.value * geometry.pixel_size)
    rays = geometry.at_a_voxel.views * geometry.pixel_size / geometry.axis_spacing  # Those that cross one pixel.
    if geometry.couples_slices:
        rays *= geometry.pixel_size / geometry.axis_spacing
    return (_WEIGHT_ACROSS if across_slices else _WEIGHT) * noise * geometry.pixel_size * math.sqrt(rays)


class _Minimiser(Solver):
    def __init__(
        self, geometry: Geometry, facts: Facts, interpolation: str, across_slices: bool, weight: float
    ) -> None:
        super().__init__(geometry, facts, interpolation, across_slices)
        iterations = _ITERATIONS[geometry.sampling]
        self._variation = TotalVariation(geometry, weight, interpolation, iterations, across_slices=across_slices)
        self.reach = iterations * across_slices

    @torch.no_grad()
    def iterate(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        weight = torch.tensor(self._variation.weight)
        targets, positives = self.targets(space, rows, start), self.positive_slices(space, rows, start)
        return self._variation.iterate(space, targets, start, weight, positives)


class ScanVariation(Iterative):
    """`TotalVariation` from `auto`, after the detector's blur is undone. Values stay above zero if the scan's do.

    Args:
        geometry: The rays.
        weight: That of `TotalVariation`. By default it follows from each scan's noise.
        across_slices: Take the last leading dimension as the slices of a volume, and the variation in three directions.
        interpolation: As for `FBP`. By default it is the faster of `linear` and `fourier`.
        pad_edges: Whether the object is wider than the detector. By default that is judged from each scan.
    """

    kind = "tv"

    def __init__(
        self,
        geometry: Geometry,
        weight: float | None = None,
        across_slices: bool = False,
        *,
        interpolation: str | None = None,
        pad_edges: bool | None = None,
    ) -> None:
        super().__init__(geometry, "tv", across_slices, interpolation, pad_edges)
        self.weight = None if weight is None else real_number("The weight", weight, least=0)
        self._last: tuple[Facts, Solver] | None = None

    def _weight(self, facts: Facts) -> float:
        return weight_for(self.geometry, facts, self.across_slices) if self.weight is None else self.weight

    def _new_solver(self, geometry: Geometry, facts: Facts, interpolation: str) -> Solver:
        last = self._last  # Finding the step takes some projections, so the slices of a stack share one solver.
        if last is None or last[0] != facts:
            self._last = last = (
                facts,
                _Minimiser(geometry, facts, interpolation, self.across_slices, self._weight(facts)),
            )
        return last[1]

    def in_words(self) -> str:
        weight = self._weight(self.facts or Facts())
        return f"Total variation: the weight is {weight:.3g}. A higher one, as in tv:{2 * weight:.3g}, smooths more."

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return self._options() | {"weight": self.weight}, {}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry) -> Self:
        return cls(geometry, **file.options)
