"""Total variation, with its weight tuned on the validation split."""

import math

import numpy as np
import torch

from learnfbp.estimation import estimate_noise
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.models import TotalVariation
from learnfbp.system.progress import track
from learnfbp.training.task import Result, Task

_FEWEST_IMAGES, _MOST_IMAGES = 8, 16
_WORK = 2**29  # Pixels times views, over all the images that tune the weight.
_FACTOR = 2.0  # Between the weights that are tried.
_MOST_ROUNDS = 8
_LEAST_NOISE = 1e-3  # As a share of the mean line integral. Without noise, the penalty still has streaks to remove.


def tuned(task: Task) -> Result:
    """Search the weight on a logarithmic grid until the best is bracketed, and refine it by a parabola."""
    data, geometry = task.data, task.data.geometry
    available = data.source.count("validation")
    slices = math.prod(data.image_shape[:-2])
    wanted = min(_MOST_IMAGES, max(_FEWEST_IMAGES, _WORK // (geometry.image_size**2 * geometry.views)))
    count = min(available, math.ceil(wanted / slices))
    # Every process tunes on the same images, spread over the split, and so finds the same weight.
    sinograms, truths = data.example_batch(
        "validation", np.linspace(0, available - 1, count).round().astype(int).tolist()
    )
    noise = max(float(estimate_noise(sinograms, geometry).mean()), _LEAST_NOISE * float(sinograms.abs().mean()))
    # The penalty must balance the noise that back-projection brings to a pixel.
    guess = noise * geometry.pixel_size * math.sqrt(geometry.views)
    # Data that was not projected from the image's own pixels suits any interpolation, so the fastest serves.
    is_free = task.model.interpolation is None and task.projector == "linear"
    interpolation = faster_interpolation(geometry, count) if is_free else task.projector
    is_positive, is_across = bool(truths.min() >= 0), task.model.across_slices
    options = {"interpolation": interpolation, "nonnegative": is_positive, "across_slices": is_across}
    model, weight = TotalVariation(geometry, guess, **options), guess  # type: ignore[arg-type]

    losses: dict[int, float] = {}
    powers = [-3, -2, -1, 0]
    for _ in track(iter(range(_MOST_ROUNDS)), "Tuning total variation"):
        images = model.solve(
            sinograms,
            guess * _FACTOR ** torch.tensor(powers).reshape(-1, *[1] * (sinograms.ndim - len(geometry.sinogram_shape))),
        )
        errors = (images - truths).double().square().flatten(2).mean(2)
        losses |= dict(zip(powers, errors.clamp(min=1e-300).log().mean(1).tolist(), strict=True))
        best = min(losses, key=losses.__getitem__)
        if best - 1 in losses and best + 1 in losses:
            below, here, above = (losses[best + offset] for offset in (-1, 0, 1))
            weight = guess * _FACTOR ** (best + (below - above) / (2 * (below - 2 * here + above) or 1))
            break
        weight = guess * _FACTOR**best
        powers = [best + offset * (1 if best - 1 in losses else -1) for offset in (1, 2)]
    best_model = TotalVariation(geometry, weight, **options)  # type: ignore[arg-type]
    return Result(best_model, label=best_model.method)
