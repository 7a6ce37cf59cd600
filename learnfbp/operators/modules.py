"""The Radon transform and its transpose as modules."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

from torch import Tensor, nn

from learnfbp.geometry import Geometry, check_geometry
from learnfbp.operators.autograd import apply_operator, check_tensor
from learnfbp.operators.backends import Table, compute, make_table
from learnfbp.operators.orbit_gradient import apply_on_orbit, orbit_with
from learnfbp.operators.path_gradient import apply_along, path_with
from learnfbp.operators.roll import roll_of
from learnfbp.operators.vectors import ray_table, vector_rays
from learnfbp.system.checks import InputError
from learnfbp.system.precision import full_precision


class _Operator(nn.Module):
    _is_forward: ClassVar[bool]

    def __init__(self, geometry: Geometry, interpolation: str = "exact") -> None:
        super().__init__()
        self.geometry = check_geometry(geometry)
        self.interpolation = interpolation
        self._roll = roll_of(geometry)
        # Not a buffer: it must stay in float64 on the CPU when the module is cast or moved.
        self._table = make_table(geometry, interpolation)

    def _check(self, source: Tensor) -> None:
        if self._is_forward:
            check_tensor(source, self.geometry.image_shape, "image")
        else:
            check_tensor(source, self.geometry.sinogram_shape, "sinogram")

    def _through(self, operator: Callable[[Tensor, Table, bool], Tensor], source: Tensor) -> Tensor:
        self._check(source)
        if self._is_forward:
            level = operator(source, self._table, True)
            return self._roll.rolled(level) if self._roll else level
        return operator(self._roll.transposed(source) if self._roll else source, self._table, False)

    def _run(self, source: Tensor, vectors: Tensor | None, angles: Tensor | None, axis: Tensor | None) -> Tensor:
        if angles is not None or axis is not None:
            geometry = orbit_with(self.geometry, angles, axis)
            if vectors is None:  # With both, one of them does not suit the geometry, and is refused.
                operator_on = partial(type(self), interpolation=self.interpolation)
                return apply_on_orbit(operator_on, geometry, source, angles, axis, self.interpolation, self._is_forward)
        if vectors is None:
            return self._through(apply_operator, source)
        self._check(source)
        path = path_with(self.geometry, vectors)
        return apply_along(source, vector_rays(path, self.interpolation), ray_table(path, vectors), self._is_forward)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.interpolation}"


class Radon(_Operator):
    """Line integrals of an image: (..., N, N) to (..., views, cells), in image values times length.

    On a cone, it maps volumes (..., slices, N, N) to (..., rows, views, cells), and is always linear between slices.
    The same holds on a `VectorGeometry`, where both `exact` and `linear` are Joseph's method.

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

    _is_forward = True

    @full_precision
    def forward(
        self, image: Tensor, vectors: Tensor | None = None, *, angles: Tensor | None = None, axis: Tensor | None = None
    ) -> Tensor:
        """Project. The other arguments replace the geometry's own for this call, and may need a gradient.

        Args:
            image: The images or volumes.
            vectors: (views, 12), for a cone or a `VectorGeometry`.
            angles: (views,) in radians, for a parallel or a fan beam.
            axis: One number, in cells, for a parallel or a fan beam.
        """
        return self._run(image, vectors, angles, axis)


class BackProjection(_Operator):
    """The plain transpose of `Radon` with the same arguments: (..., views, cells) to (..., N, N).

    Args:
        geometry: The rays and the image.
        interpolation: As for `Radon`. With the same one, the two are exact transposes of each other.
    """

    _is_forward = False

    @full_precision
    def forward(
        self,
        sinogram: Tensor,
        vectors: Tensor | None = None,
        *,
        angles: Tensor | None = None,
        axis: Tensor | None = None,
    ) -> Tensor:
        """Back-project. `vectors`, `angles` and `axis` are as for `Radon`."""
        return self._run(sinogram, vectors, angles, axis)


def _on_backend(backend: str, source: Tensor, table: Table, forward: bool) -> Tensor:
    item, made = (table.image_shape, table.sinogram_shape) if forward else (table.sinogram_shape, table.image_shape)
    batch, shape = source.reshape(-1, *item), (*source.shape[: -len(item)], *made)
    return compute(batch, table, forward, backend).reshape(shape) if len(batch) else source.new_zeros(shape)


@full_precision
def portable_call(module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply a module in plain torch operations, as on a device without Triton, even on the CPU.

    Args:
        module: The operator.
        source: Images for `Radon`, or sinograms for `BackProjection`.

    Returns:
        What `module(source)` returns, up to rounding.
    """
    return module._through(partial(_on_backend, "portable"), source)


@full_precision
def triton_call(module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply a module through the Triton kernels, without gradients. On the CPU they run, slowly, in its interpreter.

    As on a GPU, a kernel that is missing or fails its self-check gives a warning, and the portable path is used.

    Args:
        module: The operator.
        source: Images for `Radon`, or sinograms for `BackProjection`.

    Returns:
        What `module(source)` returns, up to rounding.
    """
    if not module._table.suits_triton:
        raise InputError("`fourier`, helices, curved cones and vectors have no Triton kernel. Use portable_call.")
    return module._through(partial(_on_backend, "triton"), source.detach() if isinstance(source, Tensor) else source)
