"""The error map of a scan's model, as a model that is streamed like any other."""

import math
from typing import NoReturn

from torch import Tensor

from learnfbp.fbp_plans import make_plan
from learnfbp.geometry import Geometry
from learnfbp.models import Reconstructor, Stages, WithNeighbours, uncertainty, why_no_error_map
from learnfbp.system.checks import InputError, require_memory

_REACH = 8  # The slices on each side that a model across slices gets. One that reads further has a smaller error.
_BYTES_A_VALUE = 400  # For each voxel and sample of a cone, which is held whole.


def check_error_map(geometry: Geometry) -> None:
    """Refuse a scan whose error cannot be estimated."""
    if reason := why_no_error_map(geometry):
        raise InputError(f"There is no error map, since {reason}. Leave out --error-map.")
    if geometry.couples_slices:
        values = math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape)
        require_memory(_BYTES_A_VALUE * values, "The error map of a cone", "Pass --bin, or leave out --error-map.")


class ErrorMap(Reconstructor):
    """Maps sinograms to the estimated standard deviation of the error of a `model`."""

    kind = "error-map"

    def __init__(self, model: Reconstructor) -> None:
        super().__init__(model.geometry)
        check_error_map(model.geometry)
        self.model = model

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        return uncertainty(self.model, sinogram, geometry)[1]

    def stages(self) -> Stages | None:
        is_stack = self.model.across_slices and not self.geometry.couples_slices
        return WithNeighbours(self, make_plan(self.geometry), _REACH) if is_stack else None

    def _contents(self) -> NoReturn:
        raise InputError("An error map is no filter, and cannot be saved as one.")
