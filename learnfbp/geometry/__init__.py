"""Where the rays are."""

import math
from collections.abc import Callable
from typing import Any

from learnfbp.geometry.astra import from_astra
from learnfbp.geometry.base import OFFSET as OFFSET
from learnfbp.geometry.base import Geometry
from learnfbp.geometry.base import check_geometry as check_geometry
from learnfbp.geometry.base import refuse_cone as refuse_cone
from learnfbp.geometry.cone import MAX_LEAN as MAX_LEAN
from learnfbp.geometry.cone import MAX_ROLL as MAX_ROLL
from learnfbp.geometry.cone import ConeGeometry
from learnfbp.geometry.directions import SAME_ANGLE
from learnfbp.geometry.directions import Directions as Directions
from learnfbp.geometry.fan import FanGeometry
from learnfbp.geometry.fan import checked_distances as checked_distances
from learnfbp.geometry.limits import MAX_DETECTORS, MAX_IMAGE_SIZE, MAX_VIEWS
from learnfbp.geometry.limits import length as length
from learnfbp.geometry.orbit import Orbit as Orbit
from learnfbp.geometry.orbit import fit_orbit as fit_orbit
from learnfbp.geometry.parallel import ParallelGeometry
from learnfbp.geometry.vectors import VectorGeometry
from learnfbp.system.checks import one_of, real_number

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
    "VectorGeometry",
    "from_astra",
    "geometry_from",
    "laminography",
]


_CLASSES: dict[str, Callable[..., Geometry]] = {
    "parallel": ParallelGeometry,
    "fan": FanGeometry,
    "cone": ConeGeometry,
    "helix": ConeGeometry,
    "vectors": VectorGeometry,
}
_KIND_BY_KEY = {"vectors": "vectors", "rows": "cone", "source_axis": "fan"}


def geometry_from(values: dict[str, Any], kind: str | None = None) -> Geometry:
    """Return the geometry whose `to_dict` gave `values`. Without its `kind`, as in older files, the keys tell that.

    Args:
        values: The arguments of its class.
        kind: Its attribute `kind`, such as `parallel` or `cone`.

    Returns:
        A geometry that equals the one which gave the values.
    """
    kind = kind or next((told for key, told in _KIND_BY_KEY.items() if key in values), "parallel")
    return _CLASSES[one_of("kind of geometry", kind, _CLASSES)](**values)


def laminography(lean: float, **cone: Any) -> VectorGeometry:
    """Return the `ConeGeometry` with the arguments `cone`, seen from `lean` degrees below.

    Args:
        lean: The angle in degrees from which the source looks up at the object.
        **cone: The arguments of `ConeGeometry`.

    Returns:
        The vectors of that path.
    """
    return ConeGeometry(**cone).leaned(math.radians(real_number("lean", lean)))
