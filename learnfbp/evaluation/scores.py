"""Score methods on the same noisy data."""

import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from learnfbp import metrics
from learnfbp.data import Batch, DataModule, Examples, as_examples
from learnfbp.training import as_images, evaluating, mean_over


class Score(NamedTuple):
    """Means over a split, and the seconds that it took to reconstruct all of it."""

    mse: float
    psnr: float
    ssim: float
    seconds: float


def _may_read_clean(model: nn.Module) -> bool:
    return getattr(model, "reads_clean", False)


def reconstruction(model: nn.Module, batch: Batch | Examples) -> Tensor:
    """Reconstruct a batch, in evaluation mode. An FBP is shown the clean data too, which only the oracle reads."""
    inputs, truth = as_examples(batch)
    with evaluating(model):
        if _may_read_clean(model) and isinstance(batch, Batch):
            return model(batch.noisy, batch.clean)
        return as_images(model(inputs), truth)


def score(models: Mapping[str, nn.Module], data: DataModule, split: str = "test") -> dict[str, Score]:
    """Score every model in one pass over a split. `Source.data_range` says how PSNR and SSIM are taken.

    A model is any module from (batch, views, cells) to (batch, N, N) or (batch, 1, N, N). It is scored in evaluation
    mode, and is left as it was.
    """
    data_range = data.source.data_range

    def sums(batch: Batch | Examples) -> Tensor:
        rows, truth = [], as_examples(batch).targets
        for model in models.values():
            start = time.perf_counter()
            images = reconstruction(model, batch)
            seconds = time.perf_counter() - start
            # A perfect image has no finite PSNR, and JSON has no infinity.
            psnr = metrics.psnr(images, truth, data_range).clamp(max=300)
            parts = metrics.mse(images, truth), psnr, metrics.ssim(images, truth, data_range)
            rows.append([*(float(part.sum()) for part in parts), seconds])
        return torch.tensor(rows, dtype=torch.float64)

    scores = {}
    batches = data.batches(split) if any(map(_may_read_clean, models.values())) else data.examples(split)
    means = mean_over(batches, sums, "Scoring").tolist()
    for name, (mse, psnr, ssim, seconds) in zip(models, means, strict=True):
        if data_range is not None:
            psnr = 10 * math.log10(data_range**2 / max(mse, 1e-30 * data_range**2))
        scores[name] = Score(mse, psnr, ssim, seconds * data.source.count(split))
    return scores
