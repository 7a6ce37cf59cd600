"""FBP of parallel rays by back-projecting each filtered view over the pixels."""

import torch
from torch import Tensor

from learnfbp.fbp_plans.angular import AngularQuadrature
from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.geometry import Geometry
from learnfbp.operators import apply_operator, weighted_footprints
from learnfbp.system.checks import require_memory


class DirectPlan(FBPPlan):
    """Interpolates between the cells, and if asked between the views too."""

    def __init__(self, geometry: Geometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        self._quadrature = AngularQuadrature(geometry) if angular_interpolation else None
        angles = self._quadrature.angles if self._quadrature else geometry.angles
        weights = torch.from_numpy(self._quadrature.arcs if self._quadrature else geometry.view_weights())
        cells = self._last - self._first + 1
        require_memory(8 * len(angles) * cells, "The filtered sinogram", "Use fewer views, or a smaller image.")
        # A box jumps between nodes of the quadrature, so it is integrated along each arc in closed form.
        swept = angular_interpolation and interpolation == "nearest"
        footprints = weighted_footprints(geometry, interpolation, angles, weights, swept)
        self._footprints = footprints._replace(cells=cells, axis=self._axis - self._first)

    def back_project(self, filtered: Tensor) -> Tensor:
        if self._quadrature:
            filtered = self._quadrature(filtered)
        return apply_operator(filtered, self._footprints, forward=False)
