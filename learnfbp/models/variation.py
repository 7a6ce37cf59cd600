"""Total variation: an iterative reconstruction that learns nothing, as a baseline for the others."""

import math
import sys
from typing import Any, Self

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Number
from learnfbp.models.chambolle_pock import ChambollePock
from learnfbp.models.fbp import FBP
from learnfbp.models.iteration import OUTSIDE, Iterative, ScanStatistics, Solver, depths_and_heights
from learnfbp.models.workspace import InMemory, Stack, Workspace
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile
from learnfbp.system.checks import flag, real_number, whole_number
from learnfbp.system.precision import full_precision

# The default weight is a multiple of the noise that back-projection brings to a pixel. Even a noise-free scan has
# streaks to remove, so _LEAST_NOISE * (typical value) * (pixel size) is added to the noise in quadrature.
_WEIGHT, _WEIGHT_ACROSS, _LEAST_NOISE = 1.2, 0.7, 0.3
_ITERATIONS = {"dense": 40, "sparse": 80, "limited": 150}
_PLAIN_ITERATIONS = 50


def weight_for(geometry: Geometry, statistics: ScanStatistics, across_slices: bool) -> float:
    """Return the weight of the penalty."""
    noise = math.hypot(statistics.noise, _LEAST_NOISE * statistics.value * geometry.pixel_size)
    rays = geometry.at_a_voxel.views * geometry.pixel_size / geometry.axis_spacing  # Those that cross one pixel.
    if geometry.couples_slices:
        rays *= geometry.pixel_size / geometry.axis_spacing
    return (_WEIGHT_ACROSS if across_slices else _WEIGHT) * noise * geometry.pixel_size * math.sqrt(rays)


class _Minimiser(Solver):
    def __init__(
        self, method: ChambollePock, statistics: ScanStatistics, weight: float, nonnegative: bool | None
    ) -> None:
        super().__init__(method.geometry, statistics, method.radon.interpolation, method.across_slices)
        self._method, self._weight, self._nonnegative = method, weight, nonnegative
        self.reach = method.iterations * method.across_slices

    def _positive_slices(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        """Return (slices, 1, 1), with 1 for each slice that is constrained to be nonnegative, and else 0.

        The scan's statistics come from one row, so every row is checked for negative line integrals. In a cone, one
        such row lifts the constraint from all slices.
        """
        is_positive = self.statistics.is_positive if self._nonnegative is None else self._nonnegative
        if is_positive and self._nonnegative is None:
            depths, heights = space.each(lambda some: depths_and_heights(some, self.variances(some)), rows)
            if not self.geometry.couples_slices:
                return space.each(lambda depth, height: [(depth <= OUTSIDE * height).to(depth)], depths, heights)[0]
            is_positive = space.largest(depths) <= OUTSIDE * space.largest(heights)
        return space.each(lambda images: [images.new_full((len(images), 1, 1), is_positive)], start)[0]

    @torch.no_grad()
    def iterate(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        targets, positives = self.targets(space, rows, start), self._positive_slices(space, rows, start)
        return self._method.iterate(space, targets, start, torch.tensor(self._weight), positives)


class TotalVariation(Iterative):
    """The image x that minimises |A x - g|^2 / 2 + weight * sum |grad x|, for the Radon transform A and scan g.

    It runs the primal-dual method of Chambolle and Pock from an FBP. No gradient passes through.

    Without a weight, it adapts to each scan. It takes the weight from the scan's noise, undoes the detector's blur,
    widens the grid for an object that leaves the image, and keeps values above zero if the line integrals are.
    With a weight, it solves the problem above as it stands, unless `adapts` is true.

    Args:
        geometry: The rays.
        weight: Of the penalty.
        interpolation: That of `Radon`. By default `exact`, or the faster of `linear` and `fourier` if it adapts.
        iterations: By default 50. If it adapts, they are 40, 80 with few views, and 150 with a wedge.
        nonnegative: Whether values are kept above zero. By default they are not, unless it adapts.
        across_slices: Take the last leading dimension as the slices of a volume, or a cone's rows, and penalise the
            differences between slices too.
        adapts: Measure each scan even though the weight is given, as the name `tv:WEIGHT` does.
        pad_edges: If it adapts, whether the object is wider than the detector. By default that is measured too.
    """

    kind = "tv"
    number = Number("WEIGHT", float, 0, sys.float_info.max)

    def __init__(
        self,
        geometry: Geometry,
        weight: float | None = None,
        interpolation: str | None = None,
        iterations: int | None = None,
        nonnegative: bool | None = None,
        across_slices: bool = False,
        *,
        adapts: bool = False,
        pad_edges: bool | None = None,
    ) -> None:
        adapts = flag("adapts", adapts) or weight is None
        if not adapts:
            interpolation = interpolation or "exact"
            iterations = _PLAIN_ITERATIONS if iterations is None else iterations
            nonnegative = False if nonnegative is None else nonnegative
        weight = None if weight is None else real_number("weight", weight, least=0)
        method = "tv" if adapts else f"tv, weight {weight:.3g}"
        super().__init__(geometry, method, across_slices, interpolation, pad_edges)
        self.weight, self.adapts = weight, adapts
        self.iterations = None if iterations is None else whole_number("iterations", iterations)
        self.nonnegative = None if nonnegative is None else flag("nonnegative", nonnegative)
        self._last_method: ChambollePock | None = None

    @classmethod
    def named(cls, text: str, geometry: Geometry, **options: Any) -> Self:
        return super().named(text, geometry, **options, adapts=True)

    def _method_on(self, geometry: Geometry, interpolation: str) -> ChambollePock:
        """Reuse the last solver for the same geometry, since its step sizes cost a power iteration."""
        last = self._last_method
        if last is None or last.geometry != geometry:
            iterations = self.iterations or _ITERATIONS[geometry.sampling]
            self._last_method = last = ChambollePock(geometry, interpolation, iterations, self.across_slices)
        return last

    def _weight_for(self, statistics: ScanStatistics) -> float:
        return weight_for(self.geometry, statistics, self.across_slices) if self.weight is None else self.weight

    def _new_solver(self, geometry: Geometry, statistics: ScanStatistics, interpolation: str) -> Solver:
        return _Minimiser(
            self._method_on(geometry, interpolation), statistics, self._weight_for(statistics), self.nonnegative
        )

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        if self.adapts or self.statistics:
            return super().forward(sinogram, geometry)
        return self.with_views(geometry).solve(sinogram, torch.tensor(self.weight))

    @full_precision
    @torch.no_grad()
    def solve(self, sinogram: Tensor, weights: Tensor) -> Tensor:
        """Minimise without adapting to the scan, for several `weights`. Their shape broadcasts against the batch's."""
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        geometry, items = self.geometry, len(self.geometry.sinogram_shape)
        batch = torch.broadcast_shapes(sinogram.shape[:-items], weights.shape)
        scans = sinogram.expand(*batch, *geometry.sinogram_shape)
        if scans.numel() == 0:
            return sinogram.new_zeros(*batch, *geometry.image_shape)
        is_volume = scans.ndim > 2 and (self.across_slices or geometry.couples_slices)
        rows, interpolation = scans.shape[-3] if is_volume else 1, self._interpolation_on(geometry)
        start = FBP(geometry, "hann", interpolation)(sinogram).expand(*batch, *geometry.image_shape)
        each = weights.to(sinogram).reshape(*weights.shape, *[1] * items).expand(*start.shape[:-2], 1, 1)
        positives = torch.full_like(each, bool(self.nonnegative))
        stacks = (one.reshape(-1, *one.shape[-2:]) for one in (scans, start, each, positives))
        space = InMemory(rows, geometry.slices_from(rows))
        return self._method_on(geometry, interpolation).iterate(space, *stacks).reshape(start.shape)

    def in_words(self) -> str:
        weight = self._weight_for(self.statistics or ScanStatistics())
        return f"Total variation: the weight is {weight:.3g}. A higher one, as in tv:{2 * weight:.3g}, smooths more."

    def _options(self) -> dict[str, Any]:
        own = {"weight": self.weight, "iterations": self.iterations, "nonnegative": self.nonnegative}
        return super()._options() | own | {"adapts": self.adapts}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        options: dict[str, Any] = {"adapts": True} | file.options  # In format 5, all of them adapt.
        return cls(geometry, **options)
