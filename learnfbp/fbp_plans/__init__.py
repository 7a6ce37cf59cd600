"""How an FBP is computed. A plan holds everything that does not depend on the filter: weights, FFT size and rays."""

from collections.abc import Callable
from typing import Any

from learnfbp.fbp_plans.cone import ConePlan
from learnfbp.fbp_plans.direct import DirectPlan
from learnfbp.fbp_plans.fan import FanPlan
from learnfbp.fbp_plans.fourier import FourierPlan
from learnfbp.fbp_plans.helix import HelixPlan
from learnfbp.fbp_plans.plan import FBPPlan
from learnfbp.fbp_plans.plan import ram_lak_kernel as ram_lak_kernel
from learnfbp.fbp_plans.speed import faster_interpolation as faster_interpolation
from learnfbp.fbp_plans.vectors import vector_plan as vector_plan
from learnfbp.fbp_plans.volume import VolumePlan as VolumePlan
from learnfbp.geometry import Geometry
from learnfbp.operators import INTERPOLATIONS
from learnfbp.system.checks import one_of

# The public names. The others above are offered to the package's own layers.
__all__ = ["FBPPlan", "make_plan"]


def _parallel_plan(geometry: Geometry, interpolation: str, angular_interpolation: bool, pad_edges: bool) -> FBPPlan:
    kind = FourierPlan if interpolation == "fourier" else DirectPlan
    return kind(geometry, interpolation, angular_interpolation, pad_edges)


# From each kind of geometry to its FBP.
_PLANS: dict[str, Callable[[Any, str, bool, bool], FBPPlan]] = {
    "parallel": _parallel_plan,
    "fan": FanPlan,
    "cone": ConePlan,
    "helix": HelixPlan,
    "vectors": vector_plan,
}


def make_plan(
    geometry: Geometry, interpolation: str = "linear", angular_interpolation: bool = False, pad_edges: bool = False
) -> FBPPlan:
    """Return the plan for the arguments of an `FBP`."""
    one_of("interpolation", interpolation, INTERPOLATIONS)
    return _PLANS[geometry.kind](geometry, interpolation, angular_interpolation, pad_edges)
