"""The gradient of a linear operator with respect to the angles and the axis of a parallel or a fan beam.

It is a central difference of the operator's own kernels, so it suits every interpolation and every device. A view's
angle moves only that view's rays. So two calls, with all views turned a little each way, give the gradient for all.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.system.checks import InputError, LearnFBPWarning

OperatorOn = Callable[[Geometry], Callable[[Tensor], Tensor]]
_TURNS = {torch.float32: 1e-4, torch.float64: 1e-6}  # Of the differences, in radians. Both lie well above rounding.


def orbit_with(geometry: Geometry, angles: Tensor | None, axis: Tensor | None) -> Geometry:
    """Return a parallel or a fan beam with other angles, another axis, or both."""
    if geometry.couples_slices:
        raise InputError("angles and axis are for parallel and fan beams. Give a cone's rays as vectors=.")
    changes = {}
    if angles is not None:
        if not isinstance(angles, Tensor) or angles.ndim != 1:
            raise InputError("angles must be a tensor (views,) in radians, as torch.tensor(geometry.angles) is.")
        changes["angles"] = angles.detach()
    if axis is not None:
        if not isinstance(axis, Tensor) or axis.numel() != 1:
            raise InputError("axis must be a tensor of one number, in cells, as torch.tensor(geometry.axis) is.")
        changes["axis"] = axis.detach().reshape(())
    return geometry.replace(**changes)


def _products(operator: Callable[[Tensor], Tensor], source: Tensor, gradient: Tensor, is_forward: bool) -> Tensor:
    """Return <gradient, operator(source)>, split into the part of each view."""
    if is_forward:
        products = operator(source) * gradient
    else:
        with torch.enable_grad():
            sinogram = source.detach().requires_grad_()
            products = torch.autograd.grad(operator(sinogram), sinogram, gradient)[0] * source
    return products.cpu().sum([one for one in range(products.ndim) if one != products.ndim - 2], dtype=torch.float64)


class _AddsGradient(torch.autograd.Function):
    """Passes a result on as it is, and gives the angles and the axis their gradients."""

    @staticmethod
    def forward(result: Tensor, angles: Tensor | None, axis: Tensor | None, source: Tensor, operator: Any) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:4])
        ctx.operator = inputs[4]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (angles, axis, source), (operator_on, geometry, is_forward) = ctx.saved_tensors, ctx.operator
        turn = _TURNS.get(source.dtype, _TURNS[torch.float32])
        nudge = turn * geometry.width / 2 / geometry.axis_spacing  # The cells by which the turn moves the image's edge.
        by_angles = by_axis = None
        with warnings.catch_warnings(action="ignore", category=LearnFBPWarning):  # The forward call has given them.
            if ctx.needs_input_grad[1]:
                operators = (operator_on(geometry.turned(sign * turn)) for sign in (1, -1))
                after, before = (_products(one, source, gradient, is_forward) for one in operators)
                by_angles = ((after - before) / (2 * turn)).to(angles)
            if ctx.needs_input_grad[2]:
                after, before = (
                    operator_on(geometry.replace(axis=geometry.axis + one))(source) for one in (nudge, -nudge)
                )
                by_axis = (((after - before) * gradient).sum() / (2 * nudge)).to(axis).reshape(axis.shape)
        return gradient, by_angles, by_axis, None, None


def apply_on_orbit(
    operator_on: OperatorOn,
    geometry: Geometry,
    source: Tensor,
    angles: Tensor | None,
    axis: Tensor | None,
    interpolation: str,
    is_forward: bool,
) -> Tensor:
    """Return `operator_on(geometry)(source)`, with first-order gradients to the geometry's `angles` and `axis`."""
    result = operator_on(geometry)(source)
    if not (torch.is_grad_enabled() and any(one is not None and one.requires_grad for one in (angles, axis))):
        return result
    if interpolation == "nearest":
        raise InputError("`nearest` is a step function of the angles and the axis, with no gradient. Use `linear`.")
    return _AddsGradient.apply(result, angles, axis, source.detach(), (operator_on, geometry, is_forward))
