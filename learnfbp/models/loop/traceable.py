"""The loop on one geometry, in a form that `torch.export` can trace.

A program cannot branch on its data. So it measures each scan's noise and spectrum by simpler, closed formulas. It takes
the object to lie within the image, with no negative values, and undoes only a blur that its training had.
"""

import math
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import image_window
from learnfbp.geometry import Geometry
from learnfbp.models.base import Reconstructor
from learnfbp.models.iteration import Iterative, ScanStatistics
from learnfbp.models.loop.rounds import Round
from learnfbp.models.loop.unrolled import UnrolledSolver
from learnfbp.models.workspace import InMemory
from learnfbp.system.checks import InputError

_ORDER, _GAIN = 4, 70.0  # The order of the differences along the views and the cells, and their gain in power.
_LOG_OF_A_SQUARE = -1.27  # The mean logarithm of the square of a standard normal variable.
_LEAST_NOISE = 1e-5  # Of the greatest value.
_MOST_GROWTH = 12  # The logarithm of the largest ratio of two variances.
_SMOOTHING = 9  # The spectrum is averaged over so many frequencies.


def _noise_variances(rows: Tensor) -> Tensor:
    """Fit log variance = a + b g to (rows, views, cells), from differences in which little of the object is left."""
    levels = functional.avg_pool1d(rows, _ORDER + 1, 1, _ORDER // 2, count_include_pad=False)
    scale = rows.abs().amax((1, 2), keepdim=True).clamp(min=math.sqrt(torch.finfo(rows.dtype).tiny))
    changes, levels = (rows / scale).diff(_ORDER, 1).diff(_ORDER, 2) / _GAIN, levels / scale
    logarithms = (changes.square() + _LEAST_NOISE**2).log() - _LOG_OF_A_SQUARE
    inner = levels[:, _ORDER // 2 : -(_ORDER // 2), _ORDER // 2 : -(_ORDER // 2)]

    def mean(values: Tensor) -> Tensor:
        return values.mean((1, 2), keepdim=True)

    deviations = inner - mean(inner)
    growth = (mean(deviations * logarithms) / (mean(deviations.square()) + _LEAST_NOISE)).clamp(0, _MOST_GROWTH)
    return scale.square() * (mean(logarithms) + growth * (levels - mean(inner))).exp()


class _Traced(InMemory):
    def filter_back(self, plan: FBPPlan, rows: Tensor, window: Tensor) -> Tensor:
        return self.spread(lambda scans: plan(scans, window), rows)


class TraceableLoop(Reconstructor):
    """The rounds of a `loop` with these `weights`. Its slices, or its cones, are reconstructed one by one."""

    kind = "loop"

    def __init__(self, loop: Iterative, weights: Round) -> None:
        super().__init__(geometry := loop.geometry)
        if loop.across_slices or loop.pad_edges:
            raise InputError("A loop is exported only without across_slices and pad_edges. Save it again without them.")
        if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
            raise InputError(f"An exported loop measures the noise, in {LEAST_VIEWS} views of {LEAST_CELLS} cells.")
        self.weights = weights
        statistics = ScanStatistics(blur=float((loop.noise or {}).get("blur", 0.0)))
        self._solver = cast(UnrolledSolver, loop.solver(statistics))
        _ = self._solver.preconditioner  # It is computed before the tracing.

    def _start(self, space: _Traced, rows: Tensor, variances: Tensor) -> Tensor:
        """Return the FBP under the closed form of each row, whose signal is its power less its noise."""
        plan, noise = self._solver.start.plan, variances.mean((1, 2))[:, None, None]
        spectra = torch.view_as_real(torch.fft.rfft(rows, plan.plane.length))
        power = spectra.square().sum(-1).mean(1, keepdim=True) / rows.shape[-1]
        power = functional.avg_pool1d(power, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
        windows = image_window((power - noise).clamp(min=0), noise, plan.plane, 0.0).to(rows)
        return space.spread(lambda scans: plan(scans, windows.unflatten(0, scans.shape[:2])), rows)

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct a batch of scans."""
        solver, own = self._solver, self.geometry
        count = math.prod(own.sinogram_shape[:-2])
        space, depth = _Traced(count, solver.geometry.slices_from(count)), own.slices_from(count)
        rows = solver.cleaned(sinogram.reshape(-1, *own.sinogram_shape[-2:]))
        variances = _noise_variances(rows)
        images = solver.rounds_from(space, self._start(space, rows, variances), rows, variances)
        volumes, first = images.unflatten(0, (-1, solver.geometry.slices_from(count))), solver.first_slice(own)
        return volumes[:, first : first + depth].reshape(-1, *own.image_shape)
