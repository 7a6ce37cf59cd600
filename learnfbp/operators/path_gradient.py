"""The gradient of line integrals, and of FBP's back-projection, with respect to the vectors of their views.

Both operators lead to the same sum, <data, Radon(volume)>. A ray crosses the plane k at `start + k * step`, and its
integral is its gain times the sum of the volume there. The CPU's kernel sums the volume's slopes along each ray, which
gives the derivatives by the start and by the step. Autograd takes them on to the vectors.
"""

from typing import Any

import torch
from torch import Tensor

from learnfbp.geometry import Geometry, VectorGeometry
from learnfbp.operators.autograd import apply_operator
from learnfbp.operators.kernels.shadow_gradient import matrix_gradients
from learnfbp.operators.kernels.vectors import ray_sums
from learnfbp.operators.portable.vectors import crossings, gains_along
from learnfbp.operators.vectors import VectorRays
from learnfbp.system.checks import InputError

_RAYS_AT_ONCE = 2**17  # So that autograd's temporaries stay in the cache.


def path_with(geometry: Geometry, vectors: Tensor) -> VectorGeometry:
    """Return the volume and the detector of a geometry on other vectors."""
    shape = geometry.vectors().shape
    if not isinstance(vectors, Tensor) or vectors.shape != shape:
        raise InputError(f"vectors must be a tensor of shape {shape}, as torch.tensor(geometry.vectors()) is.")
    (rows, _, cells), slices = geometry.sinogram_shape, geometry.image_shape[0]
    lengths = geometry.pixel_size, geometry.has_parallel_rays
    return VectorGeometry(geometry.image_size, vectors.detach(), cells, rows, slices, *lengths)


def _add_gradient_of_fbp(volume: Tensor, frames: Tensor, rays: VectorRays, total: Tensor) -> None:
    table = rays.table.detach().requires_grad_()
    with torch.enable_grad():
        warps = rays._replace(table=table).onto_views()
        matrices = torch.cat([warps.first, warps.step[..., 2:]], dim=2)
    gradients = matrix_gradients(volume, frames, matrices.detach(), rays.by_distance)
    total += torch.autograd.grad(matrices, table, gradients)[0]


def _add_gradient(volume: Tensor, frames: Tensor, rays: VectorRays, total: Tensor) -> None:
    for axis, views, gains, sums in ray_sums(volume, rays):
        for some in torch.arange(len(views)).split(max(1, _RAYS_AT_ONCE // (rays.rows * rays.cells))):
            own = rays._replace(table=rays.table[views[some]].requires_grad_())
            data, gain = frames[views[some]].flatten(1), gains[some].flatten(1)
            values = sums[0, some].flatten(1)
            slopes = sums[1:, some].flatten(2).transpose(0, 1) * (data * gain)[:, None]
            with torch.enable_grad():
                results = gains_along(axis, own, volume), *crossings(axis, own, volume)
            (gradient,) = torch.autograd.grad(results, own.table, (data * values, slopes[:, 0::2], slopes[:, 1::2]))
            total.index_add_(0, views[some], gradient)


class _AddsGradient(torch.autograd.Function):
    """Passes a result on as it is, and gives the table of rays its gradient."""

    @staticmethod
    def forward(result: Tensor, table: Tensor, source: Tensor, rays: Any, is_forward: bool) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, _, source, ctx.rays, ctx.is_forward = inputs
        ctx.save_for_backward(source)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        rays, (source,) = ctx.rays, ctx.saved_tensors
        volumes, sinograms = (source, gradient) if ctx.is_forward else (gradient, source)
        volumes, sinograms = volumes.reshape(-1, *rays.image_shape), sinograms.reshape(-1, *rays.sinogram_shape)
        total, add = torch.zeros_like(rays.table), _add_gradient_of_fbp if rays.for_fbp else _add_gradient
        for volume, sinogram in zip(volumes, sinograms, strict=True):
            add(volume.detach().cpu(), sinogram.detach().cpu().transpose(0, 1), rays, total)
        return gradient, total, None, None, None


def apply_along(source: Tensor, rays: VectorRays, table: Tensor, is_forward: bool) -> Tensor:
    """Project or back-project, with a first-order gradient to `table`, the differentiable copy of `rays.table`."""
    result = apply_operator(source, rays, is_forward)
    if not (table.requires_grad and torch.is_grad_enabled()):
        return result
    return _AddsGradient.apply(result, table, source.detach(), rays, is_forward)
