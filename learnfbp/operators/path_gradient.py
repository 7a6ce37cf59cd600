"""The gradient of line integrals with respect to the vectors of their views.

Both operators lead to the same sum, <data, Radon(volume)>. A ray crosses the plane k at `start + k * step`, and its
integral is its gain times the sum of the volume there. The CPU's kernel sums the volume's slopes along each ray, which
gives the derivatives by the start and by the step. Autograd takes them on to the vectors.
"""

from typing import Any

import torch
from torch import Tensor

from learnfbp.operators.kernels.vectors import ray_sums
from learnfbp.operators.portable.vectors import crossings, gains_along
from learnfbp.operators.vectors import VectorRays

_RAYS_AT_ONCE = 2**17  # So that autograd's temporaries stay in the cache.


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
        total = torch.zeros_like(rays.table)
        for volume, sinogram in zip(volumes, sinograms, strict=True):
            _add_gradient(volume.detach().cpu(), sinogram.detach().cpu().transpose(0, 1), rays, total)
        return gradient, total, None, None, None


def with_path_gradient(result: Tensor, table: Tensor, source: Tensor, rays: VectorRays, is_forward: bool) -> Tensor:
    """Return `result`, with a first-order gradient to `table`, the differentiable copy of `rays.table`."""
    return _AddsGradient.apply(result, table, source.detach(), rays, is_forward)
