"""FBP of a fan beam: weight the rays, filter each view at the spacing on the axis, and back-project along the fan."""

import math

import torch
from torch import Tensor

from learnfbp.fbp_plans.plan import FBPPlan, ram_lak_kernel
from learnfbp.fbp_plans.redundancy import Sweep, ray_weights
from learnfbp.geometry import FanGeometry
from learnfbp.operators import apply_operator, fan_rays
from learnfbp.system.checks import InputError, require_memory

_WIDEST_LAG = math.radians(150)  # No two rays lie further apart. The factor below would be infinite at 180.


class FanPlan(FBPPlan):
    """Section 3.4 of Kak and Slaney, for a flat or a curved detector."""

    geometry: FanGeometry

    def __init__(self, geometry: FanGeometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        if angular_interpolation:
            raise InputError("angular_interpolation does not apply to a fan or a cone. Leave it out.")
        self.filtered_cells = cells = range(self._first - self._margin, self._last + 1 - self._margin)
        self._rays = fan_rays(geometry, interpolation, cells)
        require_memory(
            48 * geometry.views * len(cells), "The filtered sinogram", "Use fewer views, or a smaller image."
        )
        self._weights = self.weights_at(None)
        self._fades_out = geometry.is_offset and not len(Sweep(geometry).arcs.starts)
        if geometry.curved:  # The distance between two rays grows as the sine of their angle, and not as the angle.
            angles = (torch.arange(len(self.ramp), dtype=torch.float64) * self._rays.pitch).clamp(max=_WIDEST_LAG)
            self.ramp = self._response(ram_lak_kernel(len(angles)) / torch.sinc(angles / math.pi) ** 2)

    def weights_at(self, angles: Tensor | None) -> Tensor:
        sweep = Sweep(self.geometry, angles)
        return ray_weights([sweep])[0] * sweep.fan_angles.cos()

    def weighted(self, sinogram: Tensor) -> Tensor:
        return self._padded(sinogram * self._weights.to(sinogram), self._weights if self._fades_out else None)

    def back_project(self, filtered: Tensor) -> Tensor:
        return apply_operator(filtered, self._rays, forward=False)
