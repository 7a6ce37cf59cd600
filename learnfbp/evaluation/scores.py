"""Score methods on the same noisy data."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.data import Batch, DataModule, Examples, as_examples
from learnfbp.evaluation.fingerprint import Fingerprint
from learnfbp.models import Reconstructor, as_model, evaluating
from learnfbp.system.progress import track
from learnfbp.training import as_images, gathered, measures, pooled


class Score(NamedTuple):
    """Means over a split, and the seconds that it took to reconstruct all of it.

    Attributes:
        mse: The mean squared error, in the unit of the values squared.
        psnr: In dB.
        ssim: The structural similarity, which is at most 1.
        seconds: For the whole split.
    """

    mse: float
    psnr: float
    ssim: float
    seconds: float


def reconstruction(model: Reconstructor, batch: Batch | Examples) -> Tensor:
    """Reconstruct a batch, in evaluation mode. An oracle also gets the clean sinograms."""
    inputs, truth = as_examples(batch)
    with evaluating(model):
        if model.reads_clean and isinstance(batch, Batch):
            return model(batch.noisy, clean=batch.clean)
        return as_images(model(inputs), truth)


Keep = Callable[[str, range, Tensor], None]


def _fingerprints(indices: range, examples: Examples, data: DataModule) -> list[Fingerprint]:
    """Return the fingerprints of the truths and any measured sinograms. Simulated ones follow from the truths."""
    parts = examples if data.source.geometry else [examples.targets]
    return [
        Fingerprint.of_sample(sample.numpy(force=True), index)
        for part in parts
        for index, sample in zip(indices, part, strict=True)
    ]


def score_each(
    models: Mapping[str, Reconstructor], data: DataModule, split: str = "test", keep: Keep | None = None
) -> tuple[dict[str, Score], Tensor, Fingerprint]:
    """Return the result of `score`, the MSE, PSNR and SSIM of each sample, and the fingerprint of the split.

    The scores of the samples have the shape (samples, models, 3).
    `keep(name, indices, images)` is called for each batch with each model's images, and with those of `truth`.
    """
    data_range, seconds, found = data.source.data_range, dict.fromkeys(models, 0.0), []
    fingerprints = []
    batches: Any = data.batches(split) if any(model.reads_clean for model in models.values()) else data.examples(split)
    for indices, batch in zip(batches.indices(), track(batches, "Scoring"), strict=True):
        columns, truth = [], as_examples(batch).targets
        for name, model in models.items():
            start = time.perf_counter()
            images = reconstruction(model, batch)
            seconds[name] += time.perf_counter() - start
            columns.append(measures(images, truth, data_range))
            if keep:
                keep(name, indices, images)
        if keep:
            keep("truth", indices, truth)
        found.append((indices.start, torch.stack(columns, dim=1).numpy()))
        fingerprints.append(Fingerprint.joined(_fingerprints(indices, as_examples(batch), data)))
    parts = sorted((part for some in gathered(found) for part in some), key=lambda part: part[0])
    each, times = torch.from_numpy(np.concatenate([values for _, values in parts])), gathered(seconds)
    scores = {
        name: Score(*pooled(means, data_range), sum(some[name] for some in times))
        for name, means in zip(models, each.mean(0), strict=True)
    }
    return scores, each, Fingerprint.joined(one for some in gathered(fingerprints) for one in some)


def score(models: Mapping[str, nn.Module], data: DataModule, split: str = "test") -> dict[str, Score]:
    """Score every model in one pass over a split. `Source.data_range` says how PSNR and SSIM are taken.

    A model is any module from (batch, views, cells) to (batch, N, N) or (batch, 1, N, N). It is scored in evaluation
    mode, and is left as it was.

    Args:
        models: Under their names.
        data: All models see the same noise on its images.
        split: `train`, `validation` or `test`.

    Returns:
        The score of each model, under its name.
    """
    wrapped = {name: as_model(model, data.geometry) for name, model in models.items()}
    return score_each(wrapped, data, split)[0] if models else {}
