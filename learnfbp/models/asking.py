"""What the other layers ask of a model. A user's module need not answer: its parts of ours then do."""

import inspect
from typing import Any

from torch import Tensor, nn

from learnfbp.filters import Filter


def filters_in(model: nn.Module, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
    """Return the filters of a model, or of the models inside it, for one sinogram (views, cells)."""
    asked: Any = model
    if hasattr(asked, "filters_for"):
        return asked.filters_for(sinogram, clean)
    return {
        f"{part_name} {name}".strip(): one
        for part_name, part in model.named_children()
        for name, one in filters_in(part, sinogram, clean).items()
    }


def takes(function: Any, argument: str, in_keywords: bool = False) -> bool:
    """Tell whether a function or a class names an argument. With `in_keywords`, one that takes any keyword counts."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return argument in parameters or (in_keywords and any(one.kind is one.VAR_KEYWORD for one in parameters.values()))
