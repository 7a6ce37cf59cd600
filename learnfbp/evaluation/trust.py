"""How far a model can be trusted: the coverage of its error map, and how well its images explain the data."""

from collections.abc import Mapping
from typing import NamedTuple

import torch

from learnfbp.data import DataModule
from learnfbp.models import Reconstructor, evaluating, uncertainty, why_no_error_map
from learnfbp.operators import Radon
from learnfbp.system.progress import track
from learnfbp.training import as_images

_DEVIATIONS = 1.96  # So many standard deviations hold 95% of a normal error.
_OBJECT = 0.1  # A pixel lies inside the object if its truth exceeds this share of the largest value.
_ORACLE = "optimized-oracle"
_MOST_PIXELS, _FEWEST_SAMPLES = 2**17, 2  # Error maps are slow, so only the first test samples are used.


class Trust(NamedTuple):
    """The `coverage` of the true errors inside objects by 1.96 times the error map, and the `residual` |A x - y| / |y|.

    There is no coverage with a missing wedge.
    """

    coverage: float | None
    residual: float


def _of_model(model: Reconstructor, data: DataModule, count: int) -> Trust:
    radon, has_map = Radon(data.geometry, data.interpolation), not why_no_error_map(data.geometry)
    covered = inside = misfit = power = 0.0
    for index in range(count):
        sinograms, truths = data.example_batch("test", [index])
        with evaluating(model):
            images, errors = uncertainty(model, sinograms) if has_map else (as_images(model(sinograms), truths), 0.0)
        is_inside = truths.abs() > _OBJECT * truths.abs().max()
        covered += float(((images - truths).abs() <= _DEVIATIONS * errors)[is_inside].sum())
        inside += float(is_inside.sum())
        misfit += float(torch.square(radon(images) - sinograms).sum(dtype=torch.float64))
        power += float(sinograms.double().square().sum())
    return Trust(covered / inside if has_map and inside else None, (misfit / (power or 1.0)) ** 0.5)


def trust_in(models: Mapping[str, Reconstructor], data: DataModule) -> dict[str, Trust]:
    """Measure each model on the first test samples. An oracle, which needs the clean sinograms, is left out."""
    count = min(data.source.count("test"), max(_FEWEST_SAMPLES, _MOST_PIXELS // torch.Size(data.image_shape).numel()))
    usable = [(name, model) for name, model in models.items() if not model.method.startswith(_ORACLE)]
    return {name: _of_model(model, data, count) for name, model in track(usable, "Making error maps")}
