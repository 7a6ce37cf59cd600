"""The computation of filtered back projection, for any window."""

from learnfbp.checks import one_of
from learnfbp.filtering.direct import DirectPlan
from learnfbp.filtering.fan import FanPlan
from learnfbp.filtering.fourier import FourierPlan
from learnfbp.filtering.plan import FBPPlan
from learnfbp.filtering.speed import faster_interpolation as faster_interpolation
from learnfbp.geometry import FanGeometry, Geometry
from learnfbp.operators import INTERPOLATIONS

# The public names. The others above are offered to the package's own layers.
__all__ = ["FBPPlan", "make_plan"]


def make_plan(
    geometry: Geometry,
    interpolation: str = "linear",
    angular_interpolation: bool = False,
    pad_edges: bool = False,
) -> FBPPlan:
    """Return the plan for the arguments of an `FBP`."""
    one_of("interpolation", interpolation, INTERPOLATIONS)
    if isinstance(geometry, FanGeometry):
        return FanPlan(geometry, interpolation, angular_interpolation, pad_edges)
    kind = FourierPlan if interpolation == "fourier" else DirectPlan
    return kind(geometry, interpolation, angular_interpolation, pad_edges)
