"""The operators as torch custom operators. Both are linear, so the derivative of each is itself or its partner."""

from typing import Any

import torch
from torch import Tensor

from learnfbp.checks import InputError, require_memory
from learnfbp.operators import portable
from learnfbp.operators.cpu import apply_on_cpu
from learnfbp.operators.footprints import Footprints

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_NAME = "learnfbp::radon"
torch.library.define(
    _NAME,
    "(Tensor source, bool forward, Tensor table, int size, int cells, float axis, int taps, bool cubic, bool swept)"
    " -> Tensor",
)
_operator = torch.ops.learnfbp.radon.default


def _result_shape(source: Tensor, forward: bool, table: Tensor, size: int, cells: int, *_: Any) -> tuple[int, ...]:
    return (*source.shape[:-2], *((table.shape[0], cells) if forward else (size, size)))


@torch.library.impl(_NAME, "default")
def _compute(source: Tensor, forward: bool, *fields: Any) -> Tensor:
    footprints, shape = Footprints(*fields), _result_shape(source, forward, *fields)
    batch = source.flatten(0, -3) if source.ndim > 2 else source[None]
    if len(batch) == 0:
        return source.new_zeros(shape)
    if source.device.type != "cpu":
        return (portable.project if forward else portable.back_project)(batch, footprints).reshape(shape)
    needed = (len(batch) + min(len(batch), 32)) * shape[-2] * shape[-1] * source.element_size()
    if needed > 2**30:
        require_memory(needed, f"A result of shape {shape}", "Use a smaller batch or image.")
    return apply_on_cpu(batch, footprints, forward).reshape(shape)


@torch.library.register_fake(_NAME)
def _describe(source: Tensor, *arguments: Any) -> Tensor:
    return source.new_empty(_result_shape(source, *arguments))


class _Linear(torch.autograd.Function):
    """Derivatives of any order, in both modes, and under the transforms of `torch.func`."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return _operator(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.is_forward, *ctx.fields = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(gradients[0], not ctx.is_forward, *ctx.fields), None, *[None] * len(ctx.fields)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Linear.apply(tangents[0], ctx.is_forward, *ctx.fields)

    @staticmethod
    def vmap(info: Any, dimensions: tuple[Any, ...], source: Tensor, *arguments: Any) -> tuple[Tensor, int]:
        return _Linear.apply(source.movedim(dimensions[0], 0), *arguments), 0


torch.library.register_autograd(_NAME, _Linear.backward, setup_context=_Linear.setup_context)
torch.library.register_vmap(_NAME, _Linear.vmap)


def check_tensor(value: Tensor, shape: tuple[int, int], name: str) -> None:
    """Refuse anything but a float tensor whose last two dimensions are `shape`."""
    if not isinstance(value, Tensor):
        raise InputError(f"The {name} must be a torch tensor, not {type(value).__name__}. Use torch.as_tensor.")
    if value.dtype not in (torch.float32, torch.float64):
        raise InputError(f"The {name} must hold floating-point numbers, not {value.dtype}. Convert it with .float().")
    if tuple(value.shape[-2:]) != shape:
        fix = "Transpose it." if tuple(value.shape[-2:]) == shape[::-1] else "Change the geometry to match."
        raise InputError(
            f"The {name} has shape {tuple(value.shape)}, and the geometry needs (..., {shape[0]}, {shape[1]}). {fix}"
        )


def apply_operator(source: Tensor, footprints: Footprints, forward: bool) -> Tensor:
    """Project (`forward`) or back-project, differentiably."""
    if torch.compiler.is_exporting() and not forward:
        # An exported program must run without this package. Its graph has a copy of the code for each step.
        chunk = max(4 * portable.CHUNK, footprints.size**2 * len(footprints.table) // 64)
        images = portable.back_project(source.reshape(-1, *source.shape[-2:]), footprints, chunk)
        return images.reshape(*source.shape[:-2], footprints.size, footprints.size)
    # The compiler cannot trace a Function that has a forward-mode rule, and it needs none.
    return (_operator if torch.compiler.is_compiling() else _Linear.apply)(source, forward, *footprints)
