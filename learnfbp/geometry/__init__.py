"""Where the rays are."""

from typing import Any

from learnfbp.geometry.base import MAX_DETECTORS, MAX_IMAGE_SIZE, MAX_VIEWS, SAME_ANGLE, Geometry
from learnfbp.geometry.base import check_geometry as check_geometry
from learnfbp.geometry.base import length as length
from learnfbp.geometry.base import refuse_cone as refuse_cone
from learnfbp.geometry.cone import ConeGeometry
from learnfbp.geometry.fan import MAX_HALF_FAN as MAX_HALF_FAN
from learnfbp.geometry.fan import FanGeometry
from learnfbp.geometry.fan import checked_distances as checked_distances
from learnfbp.geometry.parallel import ParallelGeometry

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "MAX_DETECTORS",
    "MAX_IMAGE_SIZE",
    "MAX_VIEWS",
    "SAME_ANGLE",
    "ConeGeometry",
    "FanGeometry",
    "Geometry",
    "ParallelGeometry",
    "geometry_from",
]


def geometry_from(values: dict[str, Any]) -> Geometry:
    """Return the geometry whose `to_dict` gave `values`."""
    if "rows" in values:
        return ConeGeometry(**values)
    return FanGeometry(**values) if "source_axis" in values else ParallelGeometry(**values)
