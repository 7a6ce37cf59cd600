"""The Radon transform and its transpose as modules."""

from torch import Tensor, nn

from learnfbp.geometry import Geometry
from learnfbp.operators.autograd import apply_operator, check_tensor
from learnfbp.operators.backends import compute, make_table
from learnfbp.precision import full_precision


class _Operator(nn.Module):
    def __init__(self, geometry: Geometry, interpolation: str = "exact") -> None:
        super().__init__()
        self.geometry = geometry
        self.interpolation = interpolation
        # Not a buffer: it must stay in float64 on the CPU when the module is cast or moved.
        self._table = make_table(geometry, interpolation)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.interpolation}"


class Radon(_Operator):
    """Line integrals of an image: (..., N, N) to (..., views, cells), in image values times length.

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
        check_tensor(image, self.geometry.image_shape, "image")
        return apply_operator(image, self._table, forward=True)


class BackProjection(_Operator):
    """The plain transpose of `Radon` with the same arguments: (..., views, cells) to (..., N, N)."""

    @full_precision
    def forward(self, sinogram: Tensor) -> Tensor:
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        return apply_operator(sinogram, self._table, forward=False)


@full_precision
def portable_call(module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply a module to a batch as it would be on a GPU, in plain torch operations, even on the CPU."""
    return compute(source, module._table, forward=isinstance(module, Radon), portably=True)
