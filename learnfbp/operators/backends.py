"""The one place that chooses how an operator is computed.

A geometry and an interpolation give a table of rays: a named tuple of tensors and plain values, with `image_shape` and
`sinogram_shape`. Each kind of table has a back end for the CPU, and a portable one in plain torch operations. Those
that say `suits_triton` have one in Triton too, for NVIDIA's and AMD's GPUs.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, cast

from torch import Tensor

from learnfbp.geometry import ConeGeometry, Geometry
from learnfbp.operators.cone import ConeRays, cone_rays
from learnfbp.operators.fan import FanRays, fan_rays
from learnfbp.operators.footprints import INTERPOLATIONS, Footprints, make_footprints
from learnfbp.operators.fourier import FourierRays, fourier_rays
from learnfbp.operators.helix import HelixRays
from learnfbp.operators.kernels import cone, direct, fan, gridding, helix, vectors
from learnfbp.operators.portable import cone as portable_cone
from learnfbp.operators.portable import fan as portable_fan
from learnfbp.operators.portable import fourier as portable_fourier
from learnfbp.operators.portable import helix as portable_helix
from learnfbp.operators.portable import parallel as portable_parallel
from learnfbp.operators.portable import vectors as portable_vectors
from learnfbp.operators.roll import roll_of
from learnfbp.operators.triton.guard import guarded
from learnfbp.operators.triton.layout import Direct
from learnfbp.operators.vectors import VectorRays, vector_rays
from learnfbp.system.checks import one_of

Table = Footprints | FourierRays | FanRays | ConeRays | HelixRays | VectorRays


class Method(NamedTuple):
    """The name of the torch operator for one kind of table, and its back ends.

    Each is a module with `project` and `back_project`, which take a batch with one leading dimension, and the table.
    """

    name: str
    on_cpu: ModuleType
    portable: ModuleType


METHODS: dict[type, Method] = {
    Footprints: Method("radon", direct, portable_parallel),
    FourierRays: Method("fourier", gridding, portable_fourier),
    FanRays: Method("fan", fan, portable_fan),
    ConeRays: Method("cone", cone, portable_cone),
    HelixRays: Method("helix", helix, portable_helix),
    VectorRays: Method("vectors", vectors, portable_vectors),
}


def _parallel_rays(geometry: Geometry, interpolation: str) -> Table:
    return fourier_rays(geometry) if interpolation == "fourier" else make_footprints(geometry, interpolation)


def _level_cone_rays(geometry: ConeGeometry, interpolation: str) -> Table:
    return cone_rays(geometry, interpolation, margins=roll.margins if (roll := roll_of(geometry)) else (0, 0))


# From each kind of geometry to its table for line integrals.
RAYS: dict[str, Callable[[Any, str], Table]] = {
    "parallel": _parallel_rays,
    "fan": fan_rays,
    "cone": _level_cone_rays,
    "helix": _level_cone_rays,
    "vectors": vector_rays,
}


def make_table(geometry: Geometry, interpolation: str) -> Table:
    """Return the table for line integrals. For a rolled detector, it describes the level detector of its `Roll`."""
    return RAYS[geometry.kind](geometry, one_of("interpolation", interpolation, INTERPOLATIONS))


def compute(batch: Tensor, table: Table, forward: bool, backend: str | None = None) -> Tensor:
    """Project (`forward`) or back-project a batch: on the back end for its device, or on `portable` or `triton`."""
    method = METHODS[type(table)]
    backend = backend or {"cpu": "numba", "cuda": "triton"}.get(batch.device.type, "portable")
    functions = method.on_cpu if backend == "numba" else method.portable
    function = functions.project if forward else functions.back_project
    if backend == "triton" and table.suits_triton:
        return guarded(batch, cast(Direct, table), forward, function)
    return function(batch, table)
