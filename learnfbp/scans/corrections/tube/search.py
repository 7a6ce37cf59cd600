"""Search a scan's rows for hardening, metal and scatter, and weigh the evidence for each.

Flattening an image is right only if the sample is of a few even materials. The fit shows that by its own success: it
takes most of the unevenness out of such a sample, and hardly any out of a chest or a walnut.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.estimation import is_truncated, noise_law
from learnfbp.geometry import OFFSET, Geometry
from learnfbp.scans.alignment.orbit import is_full_circle
from learnfbp.scans.corrections.step import Trial
from learnfbp.scans.corrections.tube.bridging import bridge_for
from learnfbp.scans.corrections.tube.coarse import Coarse, binning_for, rays_in_cells
from learnfbp.scans.corrections.tube.fit import Fit, Problem
from learnfbp.scans.corrections.tube.materials import Materials
from learnfbp.scans.corrections.tube.scatter import WIDTHS, Scatter, ScatterField, on_cells
from learnfbp.scans.corrections.tube.terms import Weights
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.resampling import binned, slices_of_most_variance, spread_over

# The shares of the unevenness that may be left. A first try must reach the first, and a fit that is applied the second.
_PROMISING, _EXPLAINED = 0.85, 0.6
_BETTER = 0.85  # The same for a group of terms that is added to a fit, or for the metal's terms alone.
_LEAST_GAIN = 0.003  # Of the unevenness. Less is not worth a change of the values.
_EVEN = 0.015  # A main material with less unevenness has no fault to speak of.
_STARVED = 0.04  # The variance of a line integral from 25 photons. Metal that leaves fewer blocks its rays.
_DARKEST = 7.0  # So does metal with a larger line integral, since no detector is linear to a thousandth.
_PHOTONS = 15.0  # Larger line integrals are no logarithms of counts.
_PEAK_VIEWS, _PEAK_CELLS, _PEAK_WIDTH = 4, 256, 4.0  # The densest row is sought in so many frames, binned so far.
_SLAB = 4  # The whole slices that a cone's fit gets.


class Found(NamedTuple):
    """The corrections that the evidence supports.

    Attributes:
        fit: The fit that gave them.
        is_even: Whether the main material is even without them.
        has_metal: Whether the rows that were searched show metal.
        is_of_few_materials: Whether the fit has explained the unevenness. If not, only the metal is corrected.
    """

    scatter: Scatter | None = None
    materials: Materials | None = None
    fit: Fit | None = None
    is_even: bool = False
    has_metal: bool = False
    is_of_few_materials: bool = False


class _Rows(NamedTuple):
    """Some rows as a `problem`, their places in the scan, and the densest of them at full resolution."""

    problem: Problem
    places: np.ndarray
    darkest: Tensor


def _densest_row(trial: Trial) -> int:
    """Return the row whose shadow has the sharpest peak, which is where any metal lies."""
    frames = rough_projections(trial.scan, trial.sample.views[spread_over(len(trial.sample.views), _PEAK_VIEWS)])
    frames = scipy.ndimage.median_filter(binned(frames, _PEAK_CELLS, 2), (1, 1, 3))  # Zingers go.
    peaks = (frames - scipy.ndimage.gaussian_filter1d(frames, _PEAK_WIDTH)).max(2)
    return int(np.sort(peaks.argmax(1))[_PEAK_VIEWS // 2])


def _as_slices(trial: Trial, rays: Geometry) -> _Rows:
    """Take the trial row of most variance and the densest row, each as the sinogram of one slice."""
    sample = trial.sample
    fullest = int(sample.values[:, :: max(1, len(sample.views) // _PEAK_VIEWS)].var(axis=(1, 2)).argmax())
    rows = {int(sample.slices[fullest]): sample.values[fullest]}
    if len(sample.slices) < trial.scan.shape[0]:
        densest = _densest_row(trial)
        rows[densest] = trial.read(densest, densest + 1).values[0]
    elif len(sample.slices) > 1:
        densest = int(sample.values.max(2).mean(1).argmax())
        rows[densest] = sample.values[densest]
    coarse, lines = Coarse(rays.plane), torch.from_numpy(np.stack(list(rows.values())))
    return _Rows(Problem(coarse, coarse.of_slices(lines)), np.array(list(rows)), lines[-1])


def _as_slab(trial: Trial, cone: Any, slices: _Rows) -> _Rows:
    """Take a slab around the row with the longest ray through dense parts. Off the plane, they cross several rows."""
    factor, (dense, metal) = binning_for(cone), slices.problem.parts
    slab, rows = cone.slab(_SLAB * factor, int(slices.places[int((dense + metal).amax((1, 2)).argmax())]))
    coarse = Coarse(slab, factor)
    lines = coarse.of_cone(lambda start, stop: torch.from_numpy(trial.read(rows[0] + start, rows[0] + stop).values))
    return _Rows(Problem(coarse, lines), rows[0] + coarse.fine_rows(), slices.darkest)


def is_wide(trial: Trial) -> bool:
    """Tell whether the sample leaves the field of view. That of an offset fan on a full circle ends at its far side."""
    assert trial.rays
    if not (trial.rays.is_wide and trial.rays.pitch and is_full_circle(trial.rays.angles)):
        return trial.rays.is_wide
    values = torch.from_numpy(slices_of_most_variance(trial.sample.values))
    offset = 2 * trial.rays.axis.cell / (values.shape[-1] - 1) - 1
    far_side_first = values if offset > 0 else values.flip(-1)
    return abs(offset) < OFFSET or is_truncated(torch.cat([far_side_first, far_side_first.flip(-1)], -1))


def _is_blocked(row: Tensor, rays: Geometry) -> bool:
    law = noise_law(row, rays, growth=1.0)
    return law.at_most > _STARVED or law.most > _DARKEST


def _leaves(fit: Fit | None, share: float, before: float | None = None) -> bool:
    """Tell whether a fit leaves at most a `share` of the unevenness, which by default is that without any fit."""
    if fit is None:
        return False
    before = fit.before if before is None else before
    return fit.after < min(share * before, before - _LEAST_GAIN)


def _scatter_fields(trial: Trial, rows: _Rows) -> list[Tensor]:
    field, coarse = ScatterField(trial.read, trial.scan), rows.problem.coarse
    return [on_cells(coarse.of_views(field.at(rows.places, width)), coarse.geometry.detectors) for width in WIDTHS]


def _of_all_materials(trial: Trial, rows: _Rows, problem: Problem, wanted: Collection[str]) -> Fit | None:
    """Fit all terms that are `wanted`, and keep the scatter if it helps. Return the fit if the evidence supports it."""
    groups = {"main"} if "hardening" in wanted else set()
    groups |= {"dense"} if problem.has_dense and "hardening" in wanted else set()
    groups |= {"dense", "metal"} if problem.has_metal and "metal" in wanted else set()
    fit = problem.fit(groups)
    if fit and "scatter" in wanted:
        fuller = problem.with_scatter(fit, groups, _scatter_fields(trial, rows))
        fit = fuller if _leaves(fuller, _BETTER, fit.after) else fit
    return fit if _leaves(fit, _EXPLAINED) else None


def search(trial: Trial, wanted: Collection[str]) -> Found:
    """Return the supported corrections among those `wanted`, which are some of `hardening`, `metal` and `scatter`."""
    assert trial.rays
    if np.abs(trial.sample.values).max() > _PHOTONS:
        return Found()
    rays = rays_in_cells(trial.scan, trial.rays)
    rows, may_flatten = _as_slices(trial, rays), bool({"hardening", "scatter"} & set(wanted)) and not is_wide(trial)
    first = rows.problem.fit({"main", "dense"} if rows.problem.has_dense else {"main"}, 1) if may_flatten else None
    is_even, is_promising = bool(first and first.before < _EVEN), _leaves(first, _PROMISING)
    if not (is_promising or rows.problem.has_metal):
        return Found(is_even=is_even)
    if rays.couples_slices and rows.problem.has_dense:
        rows = _as_slab(trial, rays, rows)

    problem, has_metal = rows.problem, rows.problem.has_metal
    level, bridges = problem.level, has_metal and "metal" in wanted and _is_blocked(rows.darkest, rays)
    if bridges:
        problem = Problem(problem.coarse, bridge_for(problem.coarse, problem.lines, level).without_metal(problem.lines))
    whole = fit = _of_all_materials(trial, rows, problem, wanted) if may_flatten else None
    if not whole and has_metal and "metal" in wanted and not bridges:
        fit = alone if _leaves(alone := problem.fit({"dense", "metal"}), _BETTER) else None
    weights, level, longest = (fit.weights, fit.level, fit.longest) if fit else (Weights(), level, ())
    row = round(float(rows.places[len(rows.places) // 2]))
    materials = (
        Materials(rays, weights, problem.thickest, level, longest, bridges, row) if any(weights) or bridges else None
    )
    scatter = Scatter(fit.scatter[:-1], fit.scatter[-1]) if fit and fit.scatter else None
    return Found(scatter, materials, fit, is_even, has_metal, bool(whole))
