"""Call any model, ours or a user's, in a way that leaves it as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from learnfbp.checks import InputError
from learnfbp.metrics import without_channel


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """Switch off gradients, dropout and the learning of batch norms. Each part gets its own mode back afterwards."""
    modes = [(part, part.training) for part in model.modules()] if isinstance(model, nn.Module) else []
    try:
        if modes:
            modes[0][0].eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes:
            part.training = mode


def as_images(output: Any, truth: Tensor) -> Tensor:
    """Return a model's output in the shape of its truth. It may have a channel axis of length one."""
    if isinstance(output, Tensor) and (images := without_channel(output, truth)).shape == truth.shape:
        return images
    found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
    raise InputError(
        f"The model returned {found}. It must return a tensor with the shape of the truth, {tuple(truth.shape)}, "
        "or that with one channel after the batch."
    )
