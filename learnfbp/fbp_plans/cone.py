"""FBP of a cone beam: the method of Feldkamp, Davis and Kress (1984).

Each row is weighted and filtered as a fan that is tilted out of the source's plane, and back-projected along its rays.
That is exact in that plane, and for objects that do not change along the axis. Otherwise its error grows with the tilt.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.fbp_plans.volume import VolumePlan, tilt_cosines
from learnfbp.geometry import ConeGeometry
from learnfbp.operators import Piece, TiledSlab, cone_rays, roll_of
from learnfbp.system.checks import LearnFBPWarning


class ConePlan(VolumePlan):
    """For a source on a circle."""

    geometry: ConeGeometry

    def __init__(
        self, geometry: ConeGeometry, interpolation: str, angular_interpolation: bool, pad_edges: bool
    ) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        self._rays = cone_rays(geometry, interpolation, self._fan.filtered_cells)
        self._roll, self._tilts, self.ramp = roll_of(geometry), tilt_cosines(geometry), self._fan.ramp

    def for_rows(self, count: int) -> FBPPlan:
        """Return the plan of `count` rows centred on the source's plane, with the slices that they cover fully."""
        level = self.geometry.replace(rows=count, middle_row=None, roll=0.0, slices=self.geometry.slices)
        with warnings.catch_warnings(action="ignore", category=LearnFBPWarning):  # This plan has warned already.
            return ConePlan(level.replace(slices=max(1, len(level.seen_slices()))), **self.options)

    def weighted(self, sinogram: Tensor) -> Tensor:
        level = self._roll.levelled(sinogram) if self._roll else sinogram
        return self._fan.weighted(level * self._tilts[self._rows].to(sinogram))

    def slab_copies(self, device: torch.device) -> int:
        return 1 if device.type == "cpu" else super().slab_copies(device)

    def slab(self, slices: range, read: Callable[[Piece], Tensor], most_values: float, device: torch.device) -> Any:
        if device.type != "cpu":
            return super().slab(slices, read, most_values, device)
        slab = TiledSlab(len(slices), self.geometry.image_size)
        for piece in self.pieces(slices, most_values):
            slab.add(read(piece), piece.rays)
        return slab
