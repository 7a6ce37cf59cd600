"""A coarse copy of a scan, on which the faults of a tube are fitted and dense parts are found in bounded memory."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import ConeGeometry, FanGeometry, Geometry, ParallelGeometry
from learnfbp.models import FBP, ChambollePock, InMemory
from learnfbp.operators import Radon
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.averaging import Averaging
from learnfbp.scans.opening.scan import Scan
from learnfbp.system.checks import LearnFBPWarning
from learnfbp.system.progress import track
from learnfbp.validation import field_of_view

_MOST_CELLS, _MOST_OF_A_CONE = 256, 160  # Across the coarse detector, and along either side of a cone's.
_MOST_WITH_FEW_VIEWS = 128  # The image then comes from total variation, which takes many passes.
_ROWS_AT_ONCE = 8
_ITERATIONS, _PENALTY = 60, 2.0  # Of total variation. Its weight is for noise of so many pixels of a typical value.


def rays_in_cells(scan: Scan, rays: Rays) -> Geometry:
    """Return the rays of a circular scan, with one cell at the axis as the unit of length."""
    (rows, _, cells), axis = scan.shape, rays.axis.cell
    if not rays.pitch:
        return _spanning(ParallelGeometry(1, rays.angles, cells, 1.0, axis=axis))
    source = 1 / rays.pitch  # The detector is moved to the axis.
    if not scan.cone:
        return _spanning(FanGeometry(1, rays.angles, cells, source, source, 1.0, 1.0, axis))
    heights = 1, scan.middle_row, scan.cone.row_spacing
    cone = ConeGeometry(1, rays.angles, cells, rows, source, source, 1.0, 1.0, axis, *heights, curved=scan.cone.curved)
    return _spanning(cone)


def _spanning(rays: Any) -> Geometry:
    """Give the rays an image that spans their detector, with pixels as wide as their cells."""
    pixel = rays.axis_spacing
    size = max(1, math.floor(min(2 * rays.seen_radius + pixel, rays.largest_width - pixel) / pixel))
    geometry = rays.replace(image_size=size, pixel_size=pixel)
    return geometry.replace(slices=geometry.spanning_slices()) if geometry.couples_slices else geometry


def binning_for(fine: Geometry) -> int:
    """Return how many cells become one."""
    widest = max(fine.detectors, math.prod(fine.sinogram_shape[:-2]))
    factor = math.ceil(widest / (_MOST_OF_A_CONE if fine.couples_slices else _MOST_CELLS))
    is_dense = _spanning(fine.with_wider_cells(factor)).sampling == "dense"
    return factor if is_dense else math.ceil(widest / _MOST_WITH_FEW_VIEWS)


def interpolated(values: Tensor, places: np.ndarray, dimension: int) -> Tensor:
    """Read one dimension at fractional `places`, linearly. Beyond its ends, it keeps their values."""
    last = values.shape[dimension] - 1
    places = np.clip(places, 0, last)
    below = np.floor(places).astype(int)
    low, high = (values.index_select(dimension, torch.from_numpy(one)) for one in (below, np.minimum(below + 1, last)))
    shape = [-1 if index == dimension else 1 for index in range(values.ndim)]
    return torch.lerp(low, high, torch.from_numpy(places - below).to(values).reshape(shape))


class Coarse:
    """Maps the rows of the rays `fine` to those of `geometry` and back. Its views are sorted by their angles.

    Attributes:
        fbp, radon: The operators on `geometry`.
        seen: The field of view.
        is_sparse: Whether the views are few, or miss a wedge.
    """

    def __init__(self, fine: Geometry, factor: int | None = None) -> None:
        self._fine, self._factor = fine, factor or binning_for(fine)
        self._averaging = Averaging(fine, self._factor)
        geometry, self._order = _spanning(self._averaging.geometry), np.argsort(fine.angles, kind="stable")

        # Views are averaged while the rim of the image moves by about one pixel.
        angles = np.array(fine.angles)[self._order]
        together = max(1, round(2 * fine.views / (geometry.image_size * (fine.arc or math.tau))))
        is_first = np.diff(angles, prepend=-np.inf) > together * fine.arc / fine.views  # After a gap.
        self._firsts = np.flatnonzero(is_first | (np.arange(fine.views) % together == 0))
        self._counts = np.diff(self._firsts, append=fine.views)
        self.geometry = geometry.replace(angles=np.add.reduceat(angles, self._firsts) / self._counts)
        with catch_warnings(action="ignore", category=LearnFBPWarning):  # Missing views are told elsewhere.
            self.fbp = FBP(self.geometry, "hann")
        self.radon, self.seen = Radon(self.geometry, "linear"), field_of_view(self.geometry)
        self.is_sparse = self.geometry.sampling != "dense"

    def of_views(self, values: Tensor) -> Tensor:
        """Sort and average the views of (rows, views, any cells)."""
        sums = np.add.reduceat(values.numpy()[:, self._order], self._firsts, axis=1)
        return torch.from_numpy(sums / self._counts[:, None].astype(np.float32))

    def of_slices(self, sinograms: Tensor) -> Tensor:
        """Return the coarse copy of some sinograms of a fan or a parallel beam."""
        return self.of_views(self._averaging.narrowed(sinograms))

    def of_cone(self, read: Callable[[int, int], Tensor]) -> Tensor:
        """Return the coarse copy of a whole cone, which is read a few rows at a time."""
        count, step = self.geometry.sinogram_shape[0], max(1, _ROWS_AT_ONCE // self._factor)
        starts = track(range(0, count, step), "Looking for dense parts")
        return torch.cat([self.of_views(self._averaging.rows(read, one, min(one + step, count))) for one in starts])

    @cached_property
    def row_step(self) -> float:
        """The fine rows in one coarse row of a cone."""
        return self.geometry.ray_slopes()[1] / self._fine.ray_slopes()[1]

    def fine_rows(self) -> np.ndarray:
        """Return the place of each coarse row of a cone among the fine ones."""
        count = self.geometry.sinogram_shape[0]
        return (np.arange(count) - (count - 1) / 2) * self.row_step + (self._fine.sinogram_shape[0] - 1) / 2

    def enlarged(self, values: Tensor, rows: np.ndarray) -> Tensor:
        """Interpolate coarse rows to the fine `rows`. Of a cone, `values` has all rows, and else just those."""
        if self._fine.couples_slices:
            values = interpolated(values, (rows - self.fine_rows()[0]) / self.row_step, 0)
        views = np.interp(self._fine.angles, self.geometry.angles, np.arange(self.geometry.views))
        cells = (np.arange(self._fine.detectors) - self._fine.axis) / self._factor + self.geometry.axis
        return interpolated(interpolated(values, views, 1), cells, 2)

    @cached_property
    def _variation(self) -> ChambollePock:
        return ChambollePock(self.geometry, "linear", _ITERATIONS, across_slices=False)

    def image(self, rows: Tensor) -> Tensor:
        """Return an image (slices, N, N) in which materials can be told apart, also from few views."""
        image, geometry = self.fbp(rows), self.geometry
        if self.is_sparse:
            largest = rows.amax() if geometry.couples_slices else rows.amax((1, 2), keepdim=True)
            weights = _PENALTY * largest.abs() / geometry.width * geometry.pixel_size**2 * math.sqrt(geometry.views)
            space = InMemory(len(rows), len(image))
            image = self._variation.iterate(space, rows, image, weights, torch.ones(len(image), 1, 1))
        return image * self.seen
