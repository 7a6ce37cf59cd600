"""The one place that chooses how an operator is computed.

A geometry and an interpolation give a table of rays: a named tuple of tensors and plain values, with `image_shape` and
`sinogram_shape`. Each kind of table has a back end for the CPU, and a portable one in plain torch operations. All but
the Fourier rays have one in Triton too, for NVIDIA's and AMD's GPUs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from learnfbp.checks import one_of
from learnfbp.geometry import ConeGeometry, FanGeometry, Geometry
from learnfbp.operators.cone import ConeRays, cone_rays
from learnfbp.operators.fan import FanRays, fan_rays
from learnfbp.operators.footprints import INTERPOLATIONS, Footprints, make_footprints
from learnfbp.operators.fourier import FourierRays, fourier_rays
from learnfbp.operators.kernels import cone, direct, fan, gridding
from learnfbp.operators.portable import cone as portable_cone
from learnfbp.operators.portable import fan as portable_fan
from learnfbp.operators.portable import fourier as portable_fourier
from learnfbp.operators.portable import parallel as portable_parallel
from learnfbp.operators.triton.guard import guarded

Table = Footprints | FourierRays | FanRays | ConeRays


class Backend(NamedTuple):
    """A projection and its transpose. Each takes a batch with one leading dimension, and the table."""

    forward: Callable[[Tensor, Any], Tensor]
    transpose: Callable[[Tensor, Any], Tensor]


class Method(NamedTuple):
    """The name of the torch operator for one kind of table, and its back ends."""

    name: str
    on_cpu: Backend
    portable: Backend


METHODS: dict[type, Method] = {
    Footprints: Method(
        "radon",
        Backend(direct.project, direct.back_project),
        Backend(portable_parallel.project, portable_parallel.back_project),
    ),
    FourierRays: Method(
        "fourier",
        Backend(gridding.project, gridding.back_project),
        Backend(portable_fourier.project, portable_fourier.back_project),
    ),
    FanRays: Method(
        "fan", Backend(fan.project, fan.back_project), Backend(portable_fan.project, portable_fan.back_project)
    ),
    ConeRays: Method(
        "cone", Backend(cone.project, cone.back_project), Backend(portable_cone.project, portable_cone.back_project)
    ),
}


def make_table(geometry: Geometry, interpolation: str, margins: tuple[int, int] = (0, 0)) -> Table:
    """Return the table for line integrals. A cone's detector is level, and has `margins`."""
    one_of("interpolation", interpolation, INTERPOLATIONS)
    if isinstance(geometry, ConeGeometry):
        return cone_rays(geometry, interpolation, margins=margins)
    if isinstance(geometry, FanGeometry):
        return fan_rays(geometry, interpolation)
    return fourier_rays(geometry) if interpolation == "fourier" else make_footprints(geometry, interpolation)


def compute(batch: Tensor, table: Table, forward: bool, backend: str | None = None) -> Tensor:
    """Project (`forward`) or back-project a batch: on the back end for its device, or on `portable` or `triton`."""
    method = METHODS[type(table)]
    backend = backend or {"cpu": "numba", "cuda": "triton"}.get(batch.device.type, "portable")
    functions = method.on_cpu if backend == "numba" else method.portable
    function = functions.forward if forward else functions.transpose
    if backend == "triton" and not isinstance(table, FourierRays):
        return guarded(batch, table, forward, function)
    return function(batch, table)
