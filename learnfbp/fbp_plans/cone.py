"""FBP of a cone beam: the method of Feldkamp, Davis and Kress (1984).

Each row is weighted and filtered as a fan that is tilted out of the source's plane, and back-projected along its rays.
That is exact in that plane, and for objects that do not change along the axis. Otherwise its error grows with the tilt.
"""

import copy
import warnings
from typing import Self

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import LearnFBPWarning
from learnfbp.fbp_plans.fan import FanPlan
from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.geometry import ConeGeometry
from learnfbp.operators import Roll, add_back_projection, apply_operator, cone_rays


class ConePlan(FBPPlan):
    """Maps (..., rows, views, cells) to (..., slices, N, N). A window may differ from row to row."""

    geometry: ConeGeometry
    _back_projects = True

    def __init__(
        self, geometry: ConeGeometry, interpolation: str, angular_interpolation: bool, pad_edges: bool
    ) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        self._fan = FanPlan(geometry.plane, interpolation, angular_interpolation, pad_edges)
        self._rays = rays = cone_rays(geometry, interpolation, self._fan.filtered_cells)
        self.filtered_cells = rays.cells
        self._roll = Roll(geometry) if geometry.roll else None
        slopes = (
            (np.arange(geometry.rows)[:, None] - rays.middle_row) * rays.row_pitch * np.cos(geometry.plane.fan_angles())
        )
        self._tilts = torch.from_numpy((1 + slopes**2) ** -0.5)[:, None]  # The cosine of each ray's angle to the plane.

    @property
    def plane(self) -> FBPPlan:
        return self._fan

    def for_rows(self, count: int) -> FBPPlan:
        """The rows are taken to lie about the source's plane, and the slices are those that they show whole."""
        level = self.geometry.replace(rows=count, middle_row=None, roll=0.0, slices=self.geometry.slices)
        with warnings.catch_warnings(action="ignore", category=LearnFBPWarning):  # This plan has given them.
            return ConePlan(level.replace(slices=max(1, len(level.seen_slices()))), **self.options)

    def rows_for(self, slices: range) -> range:
        """Return the rows that some slices need. They may be none."""
        return self._rays.rows_for(slices)

    def part(self, rows: range, slices: range | None = None, views: range | None = None) -> Self:
        """The detector must be level. The part back-projects some `views` of the rows to some `slices`."""
        assert self._roll is None
        part, rays = copy.copy(self), self._rays.part(slices or range(self._rays.slices), rows)
        part._tilts = self._tilts[rows.start : rows.stop]
        part._rays = rays._replace(table=rays.table[views.start : views.stop]) if views else rays
        return part

    def without_back_projection(self) -> Self:
        """Return a plan whose results are the filtered views. A slab back-projects them later."""
        plan = copy.copy(self)
        plan._back_projects = False
        return plan

    def weighted(self, sinogram: Tensor) -> Tensor:
        level = self._roll.levelled(sinogram) if self._roll else sinogram
        return self._fan.weighted(level * self._tilts.to(sinogram))

    def back_project(self, filtered: Tensor) -> Tensor:
        return apply_operator(filtered, self._rays, forward=False) if self._back_projects else filtered

    def add_back_projection(self, filtered: Tensor, volume: Tensor) -> None:
        """Add the back-projection of one scan to a volume, without gradients. `filtered` is used up."""
        if volume.is_cpu:
            add_back_projection(filtered, self._rays, volume)
        else:
            volume += self.back_project(filtered)

    def under_each(self, sinogram: Tensor, windows: Tensor) -> Tensor:
        return torch.stack([self(sinogram, window[None]) for window in windows], dim=-3)
