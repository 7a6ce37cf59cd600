"""Learn where to look: train the angles of the views together with a filter or a network.

The angles act twice, in the simulated scan and in the reconstruction. The gradient passes through both.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.data import DataModule, Examples, rank_and_world
from learnfbp.devices import seeded
from learnfbp.models import FBP, Reconstructor, evaluating
from learnfbp.operators import BackProjection, Radon
from learnfbp.system.checks import InputError
from learnfbp.training.adam import train
from learnfbp.training.fits.network import untrained
from learnfbp.training.regression import OneEpoch, Regression, Stage
from learnfbp.training.task import Task

STEPS = 600
_RATE = 0.1  # Of the angles, as a share of the step between evenly spread views.
_WARM_UP = 0.1  # So that the model has adapted to the first angles before they move far.


class _ScanAndReconstruct(nn.Module):
    """Maps finely sampled images to their reconstructions from noisy scans at the learnable `angles`."""

    def __init__(self, model: Reconstructor, data: DataModule) -> None:
        super().__init__()
        self.model, self._data, self.step = model, data, 0
        self.angles = nn.Parameter(torch.tensor(data.geometry.angles))
        self._operators = [one for one in model.modules() if isinstance(one, Radon | BackProjection | FBP)]
        if not self._operators:
            raise InputError("fit.learn_angles needs a network with a learnfbp FBP, Radon or BackProjection in it.")

    def _with_angles(self, _: nn.Module, arguments: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return arguments, keywords | {"angles": self.angles}

    def forward(self, images: Tensor) -> Tensor:
        sinograms = self._data.scanned_at(self.angles, images, self.step)
        with ExitStack() as hooks:
            for operator in self._operators:
                hooks.enter_context(operator.register_forward_pre_hook(self._with_angles, with_kwargs=True))
            return self.model(sinograms)


class _Images(OneEpoch):
    """Yields a batch of training images for each step: on the simulation's grid, and as their truths."""

    def __init__(self, data: DataModule, steps: int) -> None:
        super().__init__(steps)
        self._data = data

    def __iter__(self) -> Iterator[Examples]:
        data = self._data
        for step in range(self._done, self._steps):
            random = np.random.default_rng((data.seed, step, rank_and_world()[0]))
            self._done = (step + 1) % self._steps
            yield data.before_scanning(
                "train", random.integers(data.source.count("train"), size=data.batch_size).tolist()
            )


class _WithFreshNoise(Regression):
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        cast(_ScanAndReconstruct, self.model).step = self.global_step


def check_angles_can_be_learned(task: Task) -> None:
    """Refuse a task whose views cannot be moved."""
    data = task.data
    if data.geometry.couples_slices:
        raise InputError("fit.learn_angles is for parallel and fan beams. Use the fan in the cone's plane.")
    if data.source.geometry or task.settings.asks_for_scans:
        raise InputError("fit.learn_angles simulates scans, and needs their truth. Use images, and a plain loss.")
    if data.vary.changes_views:
        raise InputError("fit.learn_angles chooses the views. Leave out vary.views, vary.arc and vary.fan.")


def learned_angles(task: Task) -> np.ndarray:
    """Train the angles together with the task's network, or with a filter if its model is of another kind.

    Args:
        task: A `Fitter`, whose data has the first angles.

    Returns:
        The angles in radians, in ascending order.
    """
    check_angles_can_be_learned(task)
    data, fit = task.data, task.settings
    with seeded(data.seed):
        model: Reconstructor = FBP(data.geometry, "hann", task.interpolation, True, pad_edges=task.model.pad_edges)
        rate = fit.learning_rate
        if task.model.network:
            model, rate = untrained(task), fit.network_rate
            with evaluating(model):  # This gives lazy layers their sizes.
                model(data.example_batch("train", [0]).inputs)
        both = _ScanAndReconstruct(model, data)
        weights = [one for one in model.parameters() if one.requires_grad]
        rates = [(rate, weights), (_RATE * data.geometry.period / data.geometry.views, [both.angles])]
        stage = Stage("angles", rates, fit.steps or STEPS, fit=fit, warm_up=_WARM_UP)
        train(both, stage, _Images(data, stage.steps), task.trainer, task.image_power, regression=_WithFreshNoise)
    return np.sort(both.angles.numpy(force=True).astype(np.float64))
