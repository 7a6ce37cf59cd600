"""The base of the plans whose rays pass through several slices."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from learnfbp.fbp_plans.fan import FanPlan
from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.geometry import ConeGeometry, Geometry
from learnfbp.operators import Piece, apply_operator
from learnfbp.system.checks import InputError


def tilt_cosines(cone: ConeGeometry) -> Tensor:
    """Return (rows, 1, cells): the cosine of each ray's angle to the source's plane, on a level detector."""
    row_pitch = cone.row_spacing / math.cos(cone.roll) / cone.source_detector
    slopes = (np.arange(cone.rows)[:, None] - cone.middle_row) * row_pitch
    slopes = slopes * (np.ones(cone.detectors) if cone.curved else np.cos(cone.plane.fan_angles()))
    return torch.from_numpy((1 + slopes**2) ** -0.5)[:, None]


class VolumePlan(FBPPlan):
    """Maps (..., rows, views, cells) to (..., slices, N, N). A window may differ from row to row.

    A scan that does not fit in the memory goes through in two passes. The first filters some rows at a time, with
    `part` and `without_back_projection`. The second makes one `slab` at a time.
    """

    _rays: Any  # The table for the back-projection.
    _back_projects = True

    def __init__(self, geometry: Geometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        plane: Any = geometry.plane
        self._fan = FanPlan(plane, interpolation, angular_interpolation, pad_edges)
        self._fan.at_a_voxel = self.at_a_voxel
        self._rows = slice(None)

    @property
    def plane(self) -> FBPPlan:
        return self._fan

    @property
    def filtered_shape(self) -> tuple[int, ...]:
        """The views and the cells of a row after the first pass."""
        return self._rays.sinogram_shape[1:]

    def for_rows(self, count: int) -> FBPPlan:
        raise InputError("A bank learns from a few rows, and on this path those give no slice. Use model=loop or fbp.")

    def part(self, rows: range) -> Self:
        """Return the plan that filters only these `rows`. The detector must not be rolled."""
        part = copy.copy(self)
        part._rows = slice(rows.start, rows.stop)
        return part

    def without_back_projection(self) -> Self:
        """Return a plan whose results are the filtered views. A slab back-projects them later."""
        plan = copy.copy(self)
        plan._back_projects = False
        return plan

    def for_second_pass(self, window: Tensor) -> Self | None:
        """Return a plan whose `slab` applies the `window` itself, or None if the first pass does the filtering."""
        return None

    def back_project(self, filtered: Tensor) -> Tensor:
        return apply_operator(filtered, self._rays, forward=False) if self._back_projects else filtered

    def pieces(self, slices: range, most_values: float) -> list[Piece]:
        """Return the parts of the filtered scan that some slices need."""
        return self._rays.pieces(slices, most_values)

    def slab_copies(self, device: torch.device) -> int:
        """Return how many times `slab` holds its slices in the memory."""
        return 2

    def slab(self, slices: range, read: Callable[[Piece], Tensor], most_values: float, device: torch.device) -> Any:
        """Back-project some slices without gradients, into an indexable result. `read` returns a piece's views."""
        volume = torch.zeros(len(slices), *self.geometry.plane.image_shape, device=device)
        for piece in self.pieces(slices, most_values):
            volume += apply_operator(read(piece).to(device), piece.rays, forward=False)
        return volume

    def under_each(self, sinogram: Tensor, windows: Tensor) -> Tensor:
        return torch.stack([self(sinogram, window[None]) for window in windows], dim=-3)
