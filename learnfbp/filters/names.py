"""The names of the filters that need no training."""

import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from learnfbp.filters.algebraic import MinimumResidual, Sirt
from learnfbp.filters.auto import Auto
from learnfbp.filters.optimized import Optimized
from learnfbp.filters.value import Filter, FixedFilter, ScanFilter
from learnfbp.filters.windows import WINDOWS, CustomWindow, Window
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, reading

FilterLike = str | PathLike | FixedFilter | ScanFilter | Callable[[Tensor], Tensor]

# Numbers may follow a name, after colons, as in `hann:0.641`. They are the arguments of its entry here.
FILTERS: dict[str, Callable[..., FixedFilter | ScanFilter]] = {
    **{name: partial(Window, name) for name in WINDOWS},
    "auto": Auto,
    "optimized-oracle": lambda noise_level=None: Optimized("oracle", noise_level),
    "optimized-noisy": lambda noise_level=None: Optimized("noisy", noise_level),
    "optimized-denoised": lambda kernel_size=5, noise_level=None: Optimized("denoised", noise_level, kernel_size),
    "mr-fbp": lambda: MinimumResidual(),
    "mr-fbp-gm": lambda smoothing=25.0: MinimumResidual(smoothing),
    "sirt-fbp": Sirt,
}


def _from_name(text: str) -> FixedFilter | ScanFilter:
    name, *words = text.split(":")
    signature = inspect.signature(FILTERS[name])
    try:
        numbers = [int(word) if word.isdigit() else float(word) for word in words]
        signature.bind(*numbers)
    except (TypeError, ValueError):
        usage = name + "".join(f"[:{parameter.upper()}]" for parameter in signature.parameters)
        raise InputError(f"Cannot read the filter {text!r}. Write it as {usage}.") from None
    return FILTERS[name](*numbers)


def stored_filter(file: FilterFile) -> FixedFilter | ScanFilter:
    """Return the filter in a file that an `FBP` saved."""
    if file.model != "fbp":
        raise InputError(f"This file holds a {file.model} model, which is not one linear filter. Open it with `load`.")
    if "window" not in file.arrays:
        return _from_name(file.method)
    window, geometry = torch.from_numpy(file.arrays["window"]), file.geometry
    if file.options.get("across_slices"):
        return Filter(window, geometry.axis_spacing, across_slices=True)
    return Filter(window, geometry.axis_spacing, geometry.angles if window.ndim == 2 else None)


def _filter_path(text: str | PathLike) -> Path:
    """Return `text` as the path of a filter file. If it looks like a mistyped name, list the names."""
    path = Path(text)
    if isinstance(text, str) and not path.exists() and path.suffix.lower() != ".npz" and len(path.parts) < 2:
        raise InputError(
            f"Unknown filter {text!r}. Give a filter file, or choose from: {', '.join(FILTERS)}. "
            "`learnfbp.models.resolve` also takes the names of other models, such as loop and tv."
        )
    return path


def as_filter(value: FilterLike) -> FixedFilter | ScanFilter:
    """Turn a name, a file or a window function into a filter."""
    if isinstance(value, FixedFilter | ScanFilter):
        return value
    if isinstance(value, str) and value.split(":")[0] in FILTERS:
        return _from_name(value)
    if isinstance(value, str | os.PathLike):
        with reading(path := _filter_path(value), "a filter file"):
            return stored_filter(FilterFile.read(path))
    if callable(value) and not isinstance(value, nn.Module):  # A module is a whole model.
        return CustomWindow(value)
    raise InputError(f"A filter is a name, a file, a Filter or a window function, not a {type(value).__name__}.")
