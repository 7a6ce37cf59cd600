"""Guess how long some fits will take, from the time of one batch on this machine."""

import math
import time
from collections.abc import Iterable

import torch

from learnfbp.training.adam import Stage
from learnfbp.training.fits import is_network
from learnfbp.training.fitter import Fitter

# What is usual where the count depends on the data. A training step, forward and backward, is the unit.
_EXACT_PASSES = 15  # Over the training split.
_SEARCH_PASSES = 30  # Over the validation images, to tune a window or a weight.
_ITERATIVE_STEPS = 10  # Times that, for total variation.
_PATCH_SECONDS = 0.02  # For one step of a bank on patches, which have the same size for any geometry.


def _batch_seconds(fitter: Fitter) -> tuple[float, float]:
    """Time the making of one batch, and one training step on it. The first of each also compiles."""
    data, plan, times = fitter.data, fitter.plan, []
    window = torch.ones(1, len(plan.frequencies), requires_grad=True)
    for _ in range(2):
        start = time.perf_counter()
        batch = data.example_batch("test", range(min(data.batch_size, data.source.count("test"))))
        made = time.perf_counter()
        plan(batch.inputs, window).sum().backward()
        scale = data.batch_size / len(batch.inputs)
        times.append((scale * (made - start), scale * (time.perf_counter() - made)))
    return times[-1]


def expected_seconds(fitter: Fitter, names: Iterable[str]) -> float:
    """Return the time to fit and to score some methods, to within a factor of about two. An SVD's own is left out,
    and so is a network's, which its progress bar tells.
    """
    data, (making, step) = fitter.data, _batch_seconds(fitter)
    methods = {fitter.resolve(name) for name in names}

    def batches(split: str) -> int:
        return math.ceil(data.source.count(split) / data.batch_size)

    total = batches("test") * (making + len(methods) * step)
    for kind, method in methods:
        if is_network(kind):
            continue
        if kind == "bank":
            total += fitter.settings.pixel_steps * _PATCH_SECONDS
        elif method == "adam":
            epochs = fitter.trainer.max_epochs or math.ceil((fitter.settings.steps or Stage.steps) / batches("train"))
            total += epochs * batches("train") * (making + step)
        elif kind == "fbp" and method in ("exact", "analytic-clean-ramp"):
            total += _EXACT_PASSES * batches("train") * (making + step)
        elif method.startswith("analytic"):
            total += batches("train") * making
        elif method == "tuned-window":
            passes = _SEARCH_PASSES
            total += passes * min(batches("validation"), data.quick_count / data.batch_size) * step
    return total
