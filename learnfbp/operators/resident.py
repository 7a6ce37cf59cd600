"""Cache tensors that are derived from a table of rays on the device, for as long as the table lives."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

Made = TypeVar("Made")
_kept = WeakTensorKeyDictionary()
_lock = threading.Lock()


def resident(source: Tensor, like: Tensor, make: Callable[[], Made], *key: Hashable) -> Made:
    """Return `make()`, cached with `source` for the device and type of `like`. `key` holds its other dependencies."""
    if torch.compiler.is_compiling():  # A traced program must hold the steps themselves.
        return make()
    with _lock:
        made: dict[Hashable, Any] = _kept.setdefault(source, {})
        if (whole_key := (like.device, like.dtype, *key)) not in made:
            with torch.inference_mode(False), torch.no_grad():  # A later call may need them for a gradient.
                made[whole_key] = make()
        return made[whole_key]


def copy_of(source: Tensor, like: Tensor) -> Tensor:
    """Return a constant with the device and the type of `like`."""
    return resident(source, like, lambda: source.to(like, copy=True))
