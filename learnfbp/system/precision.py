"""The precision in which modules compute.

A ramp filter subtracts large numbers that nearly cancel, and an SVD divides by small ones. Half precision survives
neither, so every module computes in float32 at least, whatever `torch.autocast` says. Nor does TF32, so products of
matrices go through `product`.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _promoted(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16) else value


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` take half-precision tensors as float32, and run it outside any autocast."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Result:
        # Filters are computed on the CPU, wherever their sinogram lies.
        devices = [
            "cpu",
            *(value.device.type for value in (*arguments, *keywords.values()) if isinstance(value, Tensor)),
        ]
        for device in devices:
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*arguments, **keywords)
        return function(*map(_promoted, arguments), **{name: _promoted(value) for name, value in keywords.items()})

    # torch.compile keeps a few variants for each code object, which all modules would otherwise share.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return wrapper


def bfloat16_if_faster(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which a network's layers compute in bfloat16, on a CPU that has instructions for that."""
    is_faster = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return torch.autocast("cpu", torch.bfloat16) if is_faster else nullcontext()


def widened(values: Tensor) -> Tensor:
    """Return the values in float64, or in float32 on a device that may lack it, as Apple's GPUs do."""
    return values.double() if values.device.type in ("cpu", "cuda") else values.float()


def rounds_products(values: Tensor) -> bool:
    """Tell whether torch is set to multiply matrices like this one in TF32 or bfloat16, with 10 or 7 bits a factor."""
    if values.dtype != torch.float32 or values.device.type not in ("cpu", "cuda") or torch.compiler.is_exporting():
        return False
    return not _has_whole_products(values.is_cuda)


def _has_whole_products(on_gpu: bool) -> bool:
    backend: Any = torch.backends.cuda if on_gpu else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("ieee", "none")


# This is `torch.compiler.assume_constant_result`, which would import the compiler, for seconds.
_has_whole_products._dynamo_marked_constant = True  # type: ignore[attr-defined]


def product(first: Tensor, second: Tensor) -> Tensor:
    """Return `first @ second` in full precision, also in its gradient, even if torch is set to use TF32."""
    return (first.double() @ second.double()).to(first.dtype) if rounds_products(first) else first @ second
