"""Sums over the processes of a distributed run. With one process, they change nothing."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from learnfbp.data import Batch, Examples, as_examples, rank_and_world
from learnfbp.models import evaluating
from learnfbp.system.checks import InputError
from learnfbp.system.precision import widened
from learnfbp.system.progress import track
from learnfbp.training.calling import as_images

Item = TypeVar("Item", bound=Batch | Examples)


def gathered(value: Any) -> list[Any]:
    """Return every process's `value`, in the order of the ranks."""
    values = [value] * rank_and_world()[1]
    if len(values) > 1:
        # Unlike all_reduce, this takes CPU tensors under any back end, and a process that has nothing to add.
        torch.distributed.all_gather_object(values, value)
    return values


def mean_over(batches: Iterable[Item], sums: Callable[[Item], Tensor], label: str) -> Tensor:
    """Return a mean over all samples of all processes, in float64, given its sum over one batch."""
    total: Any = 0
    count = 0
    for batch in track(batches, label):
        total, count = total + sums(batch).detach().cpu().double(), count + len(batch[0])
    totals, counts = zip(*gathered((total, count)), strict=True)
    if not sum(counts):
        raise InputError("There are no samples. Pass batches that can be read more than once, such as a list.")
    return torch.as_tensor(sum(totals)) / sum(counts)


def mean_loss(
    model: Callable[[Tensor], Tensor], batches: Iterable[Batch | Examples], device: torch.device | str = "cpu"
) -> float:
    """Return the mean squared error of a model.

    Args:
        model: Any function from a batch of sinograms to images.
        batches: Noisy sinograms with their truths, as `DataModule.batches` gives them.
        device: Where the model lies.

    Returns:
        The mean over all pixels of all images, in the unit of the values squared.
    """

    def errors(batch: Batch | Examples) -> Tensor:
        inputs, targets = as_examples(batch)
        images = as_images(model(inputs.to(device)), targets)
        return widened(images - targets.to(device)).square().flatten(1).mean(1).sum()

    with evaluating(model):
        return float(mean_over(batches, errors, "Measuring the loss"))
