"""FBP along any path: the method of Feldkamp, Davis and Kress, with each view's own vectors.

A view is filtered along the direction in which its source moves, and weighted by how fast it does. So on a circle this
is FDK, and for laminography it is FDK times the cosine of the lean. docs/paths.md has the formula and its limits.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from learnfbp.fbp_plans.levelling import Levelling
from learnfbp.fbp_plans.redundancy import Sweep, ray_weights
from learnfbp.fbp_plans.volume import VolumePlan
from learnfbp.geometry import MAX_DETECTORS, Orbit, VectorGeometry, fit_orbit
from learnfbp.operators import Piece, apply_along, apply_operator, fading_rows, groups, ray_table, vector_rays

_WIDE = 1e4  # A cell this many times wider than the image's shadow has the same weight all over the shadow.
_COPIES = 8  # Copies of a group of views that shearing and filtering hold at once.
_LEAST_COVER = 0.5  # The normalisation by a voxel's coverage stops at this share of the coverage on the axis.


def _shares_of_the_lines(geometry: VectorGeometry, orbit: Orbit) -> Tensor:
    """Return the redundancy weights (views, cells) of the fans that are most like the path."""
    by_offset, sweeps = geometry.views_by_offset(), []
    for views in by_offset:
        axis = (orbit.asides[views].quantile(0.5) + (geometry.detectors - 1) / 2).clamp(-MAX_DETECTORS, MAX_DETECTORS)
        pitch = orbit.pitches[views].quantile(0.5)
        sweeps.append(Sweep(geometry.plane.take_views(views), orbit.angles[views], axis, pitch))
    return torch.cat(ray_weights(sweeps))[np.concatenate(by_offset).argsort()]


class VectorPlan(VolumePlan):
    """For a source that moves along the detector's rows.

    On a helical path, a voxel is seen by only some views. Those are then averaged, with weights that fade towards
    the first and the last row.

    `vectors` are the geometry's own as a tensor, which may need a gradient.
    """

    geometry: VectorGeometry

    def __init__(
        self,
        geometry: VectorGeometry,
        vectors: Tensor,
        interpolation: str,
        angular_interpolation: bool,
        pad_edges: bool,
    ) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        orbit, longest_lag = fit_orbit(vectors, geometry.parallel), self.length // 2 - 1
        # Views with other offsets need more cells, as far as the FFT has room for them.
        more = math.ceil(np.ptp([np.median(geometry.orbit.asides[views]) for views in geometry.views_by_offset()]))
        self._first = min(self._first, 0, max(self._first - more, self._cells - 1 - longest_lag))
        self._last = max(self._last, self._cells - 1, min(self._last + more, longest_lag))
        cells = range(self._first - self._margin, self._last + 1 - self._margin)
        self._rays, self._table = vector_rays(geometry, interpolation, cells), ray_table(geometry, vectors, cells.start)
        self._shares, self._motions, self._parts = _shares_of_the_lines(geometry, orbit), orbit.motions, vectors
        self._views, self._fades_out = slice(None), geometry.is_offset or more > 0
        self._fading = fading_rows(geometry.rows)[:, None, None] if geometry.is_helical else None

    def _weights(self, like: Tensor) -> Tensor:
        """Return (rows, views, cells): each ray's share, times the speed of the source across it, over its length."""
        geometry, shares = self.geometry, self._shares[self._views]
        along_cells, _, along_rays = self._motions[self._views, :, None].unbind(1)
        if geometry.parallel:
            return (shares * along_cells.abs()).to(like)
        source, centre, cell_step, row_step = self._parts[self._views].unflatten(1, (4, 1, 3)).unbind(1)
        cells, rows = (
            torch.arange(count, dtype=torch.float64) - (count - 1) / 2 for count in (geometry.detectors, geometry.rows)
        )
        middle, rows = centre - source + cells[:, None] * cell_step, rows[self._rows, None, None].to(like)
        squares = [
            (one * other).sum(-1).to(like)
            for one, other in ((middle, middle), (middle, 2 * row_step), (row_step, row_step))
        ]
        return (shares * (along_cells - cells * along_rays).abs()).to(like) / (
            squares[0] + rows * (squares[1] + rows * squares[2])
        ).sqrt()

    def weighted(self, sinogram: Tensor) -> Tensor:
        weighted = sinogram * self._weights(sinogram)
        weighted = weighted if self._fading is None else weighted * self._fading[self._rows].to(sinogram)
        return self._padded(weighted, self._shares[self._views] if self._fades_out else None)

    def _counting_rays(self) -> tuple[Tensor, Any, Tensor]:
        """Return data, rays and their table, whose back-projection is each voxel's share of the views."""
        assert self._fading is not None
        shares = self._shares.mean(1, keepdim=True) / self._shares.mean(1).sum()
        # A voxel counts as seen however far to the side it falls, so each row is one very wide cell.
        vectors = self._parts * torch.from_numpy(np.repeat([1, 1, _WIDE * self.geometry.reach, 1], 3))
        wide = self.geometry.replace(vectors=vectors.detach(), detectors=1)
        rays = vector_rays(wide, "linear", range(1))._replace(by_distance=False)
        return self._fading * shares, rays, ray_table(wide, vectors)

    @property
    def _least_cover(self) -> float:
        assert self._fading is not None
        return _LEAST_COVER * float(self._fading.mean()) * self.at_a_voxel.views / self.geometry.views

    def _cover(self, slices: range, most_values: float) -> Tensor:
        """Return the share of all views' weight that each voxel of some slices gets."""
        data, rays, _ = self._counting_rays()
        cover = torch.zeros(len(slices), *self.geometry.plane.image_shape, dtype=torch.float64)
        for rows, (views,), own in rays.pieces(slices, most_values):
            cover += apply_operator(data[rows.start : rows.stop, views.start : views.stop], own, False)
        return cover.clamp(min=self._least_cover)

    @cached_property
    def _whole_cover(self) -> Tensor:
        with torch.inference_mode(False):  # A later call may need it for a gradient.
            return apply_along(*self._counting_rays(), is_forward=False).clamp(min=self._least_cover)

    def back_project(self, filtered: Tensor) -> Tensor:
        if not self._back_projects:
            return filtered
        volume = apply_along(filtered, self._rays, self._table, is_forward=False)
        return volume if self._fading is None else volume / self._whole_cover.to(volume)

    def slab(self, slices: range, read: Callable[[Piece], Tensor], most_values: float, device: torch.device) -> Tensor:
        volume = super().slab(slices, read, most_values, device)
        return volume if self._fading is None else volume.div_(self._cover(slices, most_values).to(volume))

    def for_views(self, views: range) -> Self:
        """Return a plan that filters only some of the views."""
        part = copy.copy(self)
        part._views = slice(views.start, views.stop)
        return part


class SlantedPlan(VolumePlan):
    """For a source that moves across the detector's rows. Each view is sheared until it moves along them.

    A window that all rows share acts along that motion. Any other acts on the detector's own rows, before the shear.
    """

    geometry: VectorGeometry

    def __init__(
        self,
        geometry: VectorGeometry,
        vectors: Tensor,
        interpolation: str,
        angular_interpolation: bool,
        pad_edges: bool,
    ) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        self._levelling = Levelling(geometry, vectors, pad_edges)
        self._level = VectorPlan(self._levelling.geometry, self._levelling.vectors, **self.options)
        self._window = torch.ones(1, len(self.frequencies), dtype=torch.float64)  # For after the shear.
        places = torch.linspace(0, len(self.frequencies) - 1, len(self._level.frequencies), dtype=torch.float64)
        self._below = places.long().clamp(max=len(self.frequencies) - 2)
        self._beyond = places - self._below

    @property
    def filtered_shape(self) -> tuple[int, ...]:
        return self.geometry.plane.sinogram_shape

    def for_second_pass(self, window: Tensor) -> Self:
        plan = copy.copy(self)
        plan._window = window
        return plan

    def __call__(self, sinogram: Tensor, window: Tensor) -> Tensor:
        if window.ndim == 2 and self._back_projects:
            return self.for_second_pass(window).back_project(sinogram)
        return super().__call__(sinogram, window)

    def under_each(self, sinogram: Tensor, windows: Tensor) -> Tensor:
        return torch.stack([self(sinogram, window[None, None]) for window in windows], dim=-3)

    def filtered(self, sinogram: Tensor, window: Tensor) -> Tensor:
        return self.from_spectra(self.spectra(sinogram) * window.to(sinogram))

    def from_spectra(self, spectra: Tensor) -> Tensor:
        """Return the windowed views without the ramp, which is applied after the shear."""
        return torch.fft.irfft(spectra, self.length)[..., self._margin : self._cells - self._margin]

    def _ramp_filtered(self, sinogram: Tensor, views: range) -> Tensor:
        window = (self._window if len(self._window) == 1 else self._window[views.start : views.stop]).to(sinogram)
        window = torch.lerp(window[:, self._below], window[:, self._below + 1], self._beyond.to(window))
        return self._level.for_views(views).filtered(self._levelling(sinogram, views), window)

    def back_project(self, filtered: Tensor) -> Tensor:
        if not self._back_projects:
            return filtered
        return self._level.back_project(self._ramp_filtered(filtered, range(self.geometry.views)))

    def pieces(self, slices: range, most_values: float) -> list[Piece]:
        """Return the pieces with all their rows, which the shear needs."""
        return [piece._replace(rows=range(self.geometry.rows)) for piece in self._level.pieces(slices, most_values)]

    def slab(self, slices: range, read: Callable[[Piece], Tensor], most_values: float, device: torch.device) -> Tensor:
        def level(piece: Piece) -> Tensor:
            rows, (views,), _ = piece
            parts = [
                self._ramp_filtered(read(Piece(range(self.geometry.rows), [some], None)).to(device), some)[
                    rows.start : rows.stop
                ].clone()
                for some in groups(views, self.geometry.rows * self.geometry.detectors * _COPIES, most_values)
            ]
            return torch.cat(parts, dim=1)

        return self._level.slab(slices, level, most_values, device)


def vector_plan(
    geometry: VectorGeometry,
    interpolation: str,
    angular_interpolation: bool,
    pad_edges: bool,
    vectors: Tensor | None = None,
) -> VolumePlan:
    """Return the plan that suits the direction in which the source moves. Gradients reach any `vectors`."""
    kind = SlantedPlan if Levelling.is_needed(geometry) else VectorPlan
    vectors = torch.from_numpy(geometry.vectors()) if vectors is None else vectors.to("cpu", torch.float64)
    return kind(geometry, vectors, interpolation, angular_interpolation, pad_edges)
