"""The operators as torch custom operators. Both are linear, so the derivative of each is itself or its partner."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, get_type_hints

import torch
from torch import Tensor
from torch.autograd import forward_ad

from learnfbp.operators.backends import METHODS, Table, compute
from learnfbp.system.checks import InputError, require_memory

_SCHEMA_TYPES = {Tensor: "Tensor", int: "int", float: "float", bool: "bool"}
_MOST_COPIES = 32  # Of a result, which the kernels hold in their own layout.
_UNCHECKED_BYTES = 2**30  # Asking the system for its memory costs more than a small call does.


class _Registered(NamedTuple):
    """A torch operator (source, forward, *table), both `plain` and wrapped in an autograd function."""

    plain: Callable[..., Tensor]
    differentiable: Callable[..., Tensor]


def _shapes(source: Tensor, forward: bool, table: Table) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shape of one item of the source, and that of the whole result."""
    given, made = (table.image_shape, table.sinogram_shape) if forward else (table.sinogram_shape, table.image_shape)
    return given, (*source.shape[: -len(given)], *made)


def _compute(source: Tensor, forward: bool, table: Table) -> Tensor:
    item, shape = _shapes(source, forward, table)
    batch = source.reshape(-1, *item)
    if len(batch) == 0:
        return source.new_zeros(shape)
    needed = (len(batch) + min(len(batch), _MOST_COPIES)) * math.prod(shape[-len(item) :]) * source.element_size()
    if needed > _UNCHECKED_BYTES and source.device.type == "cpu":
        require_memory(needed, f"A result of shape {shape}", "Use a smaller batch or image.")
    # Autograd forbids changing a view in place if a custom function has made it. Nothing else holds this memory.
    return torch.ops.aten._unsafe_view(compute(batch, table, forward).contiguous(), shape)


def _register(kind: type, name: str) -> _Registered:
    """Define the operator for one kind of table. `torch.library.custom_op` would import the compiler, for seconds."""
    qualified = f"learnfbp::{name}"
    schema = ", ".join(f"{_SCHEMA_TYPES[type_]} {field}" for field, type_ in get_type_hints(kind).items())
    torch.library.define(qualified, f"(Tensor source, bool forward, {schema}) -> Tensor")
    operator = getattr(torch.ops.learnfbp, name).default

    @torch.library.impl(qualified, "default")
    def run(source: Tensor, forward: bool, *fields: Any) -> Tensor:
        return _compute(source, forward, kind(*fields))

    @torch.library.register_fake(qualified)
    def describe(source: Tensor, forward: bool, *fields: Any) -> Tensor:
        return source.new_empty(_shapes(source, forward, kind(*fields))[1])

    class Linear(torch.autograd.Function):
        """Derivatives of any order, in both modes, and under the transforms of `torch.func`."""

        @staticmethod
        def forward(*inputs: Any) -> Tensor:
            return operator(*inputs)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
            _, ctx.is_forward, *ctx.fields = inputs

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
            return Linear.apply(gradients[0], not ctx.is_forward, *ctx.fields), None, *[None] * len(ctx.fields)

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
            return Linear.apply(tangents[0], ctx.is_forward, *ctx.fields)

        @staticmethod
        def vmap(info: Any, dimensions: tuple[Any, ...], source: Tensor, *arguments: Any) -> tuple[Tensor, int]:
            return Linear.apply(source.movedim(dimensions[0], 0), *arguments), 0

    torch.library.register_autograd(qualified, Linear.backward, setup_context=Linear.setup_context)
    torch.library.register_vmap(qualified, Linear.vmap)
    return _Registered(operator, Linear.apply)


_OPERATORS = {kind.__name__: _register(kind, method.name) for kind, method in METHODS.items()}


def check_tensor(value: Tensor, shape: tuple[int, ...], name: str) -> None:
    """Refuse anything but a float tensor whose last dimensions are `shape`."""
    if not isinstance(value, Tensor):
        raise InputError(f"The {name} must be a torch tensor, not {type(value).__name__}. Use torch.as_tensor.")
    if value.dtype not in (torch.float32, torch.float64):
        raise InputError(f"The {name} must be float32 or another float type, not {value.dtype}. Use .float().")
    if (last := tuple(value.shape[-len(shape) :])) != shape:
        fix = "Transpose it." if sorted(last) == sorted(shape) else "Change the geometry to match."
        needed = ", ".join(map(str, shape))
        raise InputError(f"The {name} has shape {tuple(value.shape)}, and the geometry needs (..., {needed}). {fix}")


def apply_operator(source: Tensor, table: Table, forward: bool) -> Tensor:
    """Project (`forward`) or back-project, differentiably."""
    if torch.compiler.is_exporting():  # An exported program must run without this package.
        item, shape = _shapes(source, forward, table)
        return compute(source.reshape(-1, *item), table, forward, backend="portable").reshape(shape)
    operator = _OPERATORS[type(table).__name__]
    # torch.compile cannot trace a Function with a forward-mode rule, and the plain operator would drop tangents. So the
    # compiler is disabled during forward-mode differentiation, if the program has imported it at all.
    if forward_ad._current_level >= 0 and "torch._dynamo" in sys.modules:
        return torch.compiler.disable(operator.differentiable)(source, forward, *table)
    return (operator.plain if torch.compiler.is_compiling() else operator.differentiable)(source, forward, *table)
