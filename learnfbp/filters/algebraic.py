"""Filters that imitate algebraic reconstruction, after Pelt and Batenburg (2014 and 2015).

Both are defined for pixels as wide as the cells, in units of one cell. So both work on such a grid of their own,
whatever image is asked for in the end.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan, make_plan
from learnfbp.filters.value import Filter, FixedFilter, ScanFilter
from learnfbp.geometry import Geometry, ParallelGeometry
from learnfbp.operators import BackProjection, Radon
from learnfbp.system.checks import InputError, real_number, whole_number
from learnfbp.system.progress import track


def _parallel(plan: FBPPlan, name: str) -> Geometry:
    if plan.geometry.has_source:
        raise InputError(f"{name} is defined for parallel rays only. Use auto on a fan or a cone.")
    return plan.geometry


def _doubling_bins(lags: int) -> Tensor:
    """Return indicators (bins, lags) of the lags 0, 1, 2, 3, 4-5, 6-9, 10-17 and so on."""
    index = torch.arange(lags)
    bins = torch.where(index < 4, index, 3 + torch.log2((index - 2.0).clamp(min=1)).long())
    return torch.nn.functional.one_hot(bins).T.double()


@dataclass(frozen=True)
class MinimumResidual(ScanFilter):
    """MR-FBP: the filter that minimises |g - A FBP(g)|^2 + |smoothing * differences of FBP(g)|^2.

    Attributes:
        smoothing: The weight of the image's horizontal and vertical differences. Above zero, this is MR-FBP-GM.
    """

    smoothing: float = 0.0

    def __post_init__(self) -> None:
        real_number("smoothing", self.smoothing, least=0)

    def fit(self, sinogram: Tensor, plan: FBPPlan, clean: Tensor | None) -> Filter:
        geometry = _parallel(plan, "mr-fbp")
        radius = min(geometry.axis, geometry.detectors - 1 - geometry.axis) + 0.5
        if radius < 1:
            raise InputError("mr-fbp needs the rotation axis on the detector. Check the axis, or use auto.")
        grid = geometry.replace(image_size=math.ceil(2 * radius), pixel_size=1.0, detector_spacing=1.0)
        inner, radon = make_plan(grid, plan.interpolation), Radon(grid)
        x, y = grid.pixel_positions()
        seen_by_all = torch.from_numpy(x**2 + y**2 <= radius**2)

        bins = _doubling_bins(geometry.detectors)
        images = inner(sinogram, inner.window_of(bins)[:, None]) * seen_by_all
        columns = radon(images).flatten(1).double()
        normal = columns @ columns.T
        for dimension in (-1, -2):
            differences = images.diff(dim=dimension).flatten(1).double()
            normal += self.smoothing**2 * differences @ differences.T
        # Wide bins give far larger images than narrow ones, so the equations are scaled before they are solved.
        scale = normal.diagonal().sqrt().clamp(min=1e-150)
        right_side = columns @ sinogram.flatten().double() / scale
        heights = torch.linalg.pinv(normal / scale / scale[:, None], hermitian=True) @ right_side / scale
        return Filter.on(plan, plan.window_of(heights @ bins))

    def __str__(self) -> str:
        return f"mr-fbp-gm:{self.smoothing}" if self.smoothing else "mr-fbp"


@lru_cache(maxsize=16)
def _landweber_kernels(angles: tuple[float, ...], size: int, cells: int, iterations: int) -> Tensor:
    # Two points of the image can be its whole width apart. On a grid of the image's own size, the kernel would end
    # at half of that, and shift the values of a large object. The step stays stable: A^T A is below views * width.
    width, step = 2 * size - 1, 1 / (len(angles) * max(cells, size))
    grid = ParallelGeometry(width, angles, pixel_size=1.0)
    radon, back = Radon(grid), BackProjection(grid)
    term, total = torch.zeros(width, width), torch.zeros(width, width)
    term[size - 1, size - 1] = 1
    for _ in track(range(iterations), "SIRT-FBP kernels"):
        total += term
        term = term - step * back(radon(term))
    return step * radon(total)[:, grid.detectors // 2 :].double()


@dataclass(frozen=True)
class Sirt(FixedFilter):
    """SIRT-FBP: one filter a view that imitates Landweber steps of size 1 / (views * cells).

    Attributes:
        iterations: The number of steps. More give a sharper and noisier image.
    """

    iterations: int = 200

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, most=100_000)

    def sample(self, plan: FBPPlan) -> Tensor:
        geometry = _parallel(plan, "sirt-fbp")
        size = max(1, round(geometry.width / geometry.detector_spacing))
        kernels = _landweber_kernels(geometry.angles, size, geometry.detectors, self.iterations)
        return plan.window_of(kernels / torch.from_numpy(geometry.view_weights())[:, None])

    def __str__(self) -> str:
        return f"sirt-fbp:{self.iterations}"
