"""The one place that chooses how an operator is computed.

A geometry and an interpolation give a table of rays: a named tuple of tensors and plain values, with `size` and
`sinogram_shape`. Each kind of table has two back ends, one for the CPU and a portable one in plain torch operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from learnfbp.geometry import ParallelGeometry
from learnfbp.operators import portable
from learnfbp.operators.footprints import Footprints, make_footprints
from learnfbp.operators.kernels import direct

Table = Footprints


class Backend(NamedTuple):
    """A projection and its transpose. Each takes a batch with three dimensions, and the table."""

    forward: Callable[[Tensor, Any], Tensor]
    transpose: Callable[[Tensor, Any], Tensor]


class Method(NamedTuple):
    """The name of the torch operator for one kind of table, and its back ends."""

    name: str
    on_cpu: Backend
    portable: Backend


METHODS: dict[type, Method] = {
    Footprints: Method(
        "radon", Backend(direct.project, direct.back_project), Backend(portable.project, portable.back_project)
    ),
}


def make_table(geometry: ParallelGeometry, interpolation: str) -> Table:
    """Return the table for line integrals."""
    return make_footprints(geometry, interpolation)


def compute(batch: Tensor, table: Table, forward: bool, portably: bool = False) -> Tensor:
    """Project (`forward`) or back-project a batch, on the back end for its device."""
    method = METHODS[type(table)]
    backend = method.portable if portably or batch.device.type != "cpu" else method.on_cpu
    return (backend.forward if forward else backend.transpose)(batch, table)
