"""The Radon transform and its transpose as modules."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from learnfbp.checks import InputError
from learnfbp.geometry import ConeGeometry, Geometry, check_geometry
from learnfbp.operators.autograd import apply_operator, check_tensor
from learnfbp.operators.backends import Table, compute, make_table
from learnfbp.operators.roll import Roll
from learnfbp.precision import full_precision


class _Operator(nn.Module):
    def __init__(self, geometry: Geometry, interpolation: str = "exact") -> None:
        super().__init__()
        self.geometry = check_geometry(geometry)
        self.interpolation = interpolation
        self._roll = Roll(geometry) if isinstance(geometry, ConeGeometry) and geometry.roll else None
        # Not a buffer: it must stay in float64 on the CPU when the module is cast or moved.
        self._table = make_table(geometry, interpolation, self._roll.margins if self._roll else (0, 0))

    def _through(self, operator: Callable[[Tensor, Table, bool], Tensor], source: Tensor) -> Tensor:
        if isinstance(self, Radon):
            check_tensor(source, self.geometry.image_shape, "image")
            level = operator(source, self._table, True)
            return self._roll.rolled(level) if self._roll else level
        check_tensor(source, self.geometry.sinogram_shape, "sinogram")
        return operator(self._roll.transposed(source) if self._roll else source, self._table, False)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.interpolation}"


class Radon(_Operator):
    """Line integrals of an image: (..., N, N) to (..., views, cells), in image values times length.

    On a cone, it maps volumes (..., slices, N, N) to (..., rows, views, cells), and is always linear between slices.

    Args:
        geometry: The rays.
        interpolation: `exact` integrates through square pixels. `nearest`, `linear` and `cubic` interpolate the image
            within each row or column that a ray crosses; `linear` is Joseph's method. `fourier` takes the image as
            band-limited, and costs N^2 log N.

    Example:
        >>> import torch
        >>> from learnfbp import ParallelGeometry
        >>> radon = Radon(ParallelGeometry(image_size=4, angles=2, detectors=4))
        >>> radon(torch.ones(4, 4))
        tensor([[1., 1., 1., 1.],
                [1., 1., 1., 1.]])
    """

    @full_precision
    def forward(self, image: Tensor) -> Tensor:
        return self._through(apply_operator, image)


class BackProjection(_Operator):
    """The plain transpose of `Radon` with the same arguments: (..., views, cells) to (..., N, N)."""

    @full_precision
    def forward(self, sinogram: Tensor) -> Tensor:
        return self._through(apply_operator, sinogram)


def _on_backend(backend: str, source: Tensor, table: Table, forward: bool) -> Tensor:
    item, made = (table.image_shape, table.sinogram_shape) if forward else (table.sinogram_shape, table.image_shape)
    batch, shape = source.reshape(-1, *item), (*source.shape[: -len(item)], *made)
    return compute(batch, table, forward, backend).reshape(shape) if len(batch) else source.new_zeros(shape)


@full_precision
def portable_call(module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply a module in plain torch operations, as on a device without Triton, even on the CPU."""
    return module._through(partial(_on_backend, "portable"), source)


@full_precision
def triton_call(module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply a module through the Triton kernels, without gradients. On the CPU they run, slowly, in its interpreter.

    As on a GPU, a kernel that is missing or fails its self-check gives a warning, and the portable path is used.
    """
    if module.interpolation == "fourier":
        raise InputError("`fourier` has no Triton kernel. Use portable_call, or another interpolation.")
    return module._through(partial(_on_backend, "triton"), source.detach() if isinstance(source, Tensor) else source)
