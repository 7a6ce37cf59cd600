"""Train the loop by truncated backpropagation. A step unrolls a few rounds on some scans.

The scans may then wait in a pool, and go on from their last iterate in a later step. So the network sees the iterates
of any round, and every round that is computed gives a gradient.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.data import DataModule, rank_and_world
from learnfbp.devices import seeded
from learnfbp.models import FilterLoop, InMemory, ScanStatistics, State, UnrolledSolver, has_wedge, measure
from learnfbp.system.checks import LearnFBPWarning
from learnfbp.training.adam import train
from learnfbp.training.monitor import Validation
from learnfbp.training.regression import OneEpoch, Regression, Stage, with_defaults
from learnfbp.training.task import Result, Task

STEPS = 300
_TUNING_RATE = 0.3  # A factor on `network_rate` for pretrained weights.
_ROUND_WEIGHTS = (0.2, 0.3, 1.0)  # The weight of the loss after each round of a step.
_POOL = 8
_STAYS_AT_FIRST, _STAYS_LATER, _MOST_ROUNDS = 0.55, 0.7, 36  # The chances to stay in the pool, and the limit.
_SINGLE_SLICES = 0.55  # The share of single slices in the training of a loop for volumes, so that it serves both.
_KNOWN_GROWTH = 0.5  # The share of Poisson scans whose attenuation the loop is given, as for a raw scan.
_UNKNOWN_SIGN = 0.1  # The share of scans that count as possibly negative, as those of wide objects do.
_NOISE_JITTER = 0.15  # The standard deviation of the logarithm of a random factor on the estimated noise.
_LEAST_ERROR = 2e-5  # The loss is log(MSE + _LEAST_ERROR * r^2), where r is the range of the truth.
# The least squared error is had by shrinking values towards the usual ones. So the relative error of the value in flat
# regions counts too, by this weight. A square is flat if the truth varies by less than a share of its range there.
_BIAS_WEIGHT, _FLAT_SIDE, _FLAT_SPREAD = 4.0, 4, 0.03
_LEAST_FLAT = 0.01  # The bias fades from the loss where less than this share of a sample is flat matter.
_WARM_UP, _MOST_GRADIENT = 0.02, 1.0
_PIXELS_THROUGH_ALL_ROUNDS = 2**14  # In a batch for a loss that calls the model, whose gradient keeps every round.


@dataclass
class _Problem:
    """Some scans with their truth, and the loop's iterate on them after `rounds` rounds."""

    unrolled: UnrolledSolver
    space: InMemory
    rows: Tensor
    truths: Tensor
    state: State
    rounds: int = 0


class _Problems(OneEpoch):
    """Yields a problem from the pool for each step. A problem that leaves the pool is replaced by a new one."""

    def __init__(self, data: DataModule, loop: FilterLoop, steps: int) -> None:
        super().__init__(steps)
        self._data, self._loop, self._drawn = data, loop, 0
        self._order = np.random.default_rng(data.seed).permutation(data.source.count("train"))
        is_mixed = loop.across_slices and not data.geometry.couples_slices and not data.source.geometry
        self._singles = data.single_slices(data.batch_size * data.image_shape[0]) if is_mixed else None

    def state_dict(self) -> dict[str, int]:
        """Return the place in the training, so that Lightning can resume. The pool is then filled anew."""
        return super().state_dict() | {"drawn": self._drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        super().load_state_dict(state)
        self._drawn = state["drawn"]

    @torch.no_grad()
    def _new(self, random: np.random.Generator) -> _Problem:
        data = self._singles if self._singles and random.random() < _SINGLE_SLICES else self._data
        rank, world = rank_and_world()
        first = self._drawn + rank * data.batch_size
        self._drawn += world * data.batch_size
        indices = self._order[(first + np.arange(data.batch_size)) % len(self._order)].tolist()
        sinograms, truths, geometry = data.varied_batch("train", indices, first // len(self._order), self._loop.facing)
        scans = sinograms if data.has_volumes else sinograms[:, None]
        growth = data.describe_noise().get("attenuation") if random.random() < _KNOWN_GROWTH else None
        # The truth covers just the image, so the grid is never widened.
        is_across, is_wide = self._loop.across_slices and data.has_volumes, bool(self._loop.pad_edges)
        space, parts = InMemory(scans.shape[1], math.prod(data.image_shape[:-2])), []
        is_positive = random.random() > _UNKNOWN_SIGN
        for scan in scans:
            statistics = measure(scan, geometry, growth=growth)
            is_positive &= statistics.is_positive
            own = ScanStatistics(statistics.blur, growth, is_wide, is_positive=is_positive)
            unrolled = UnrolledSolver(geometry, own, "linear", is_across, self._loop.weights)
            start = unrolled.start(unrolled.cleaned(scan))
            targets, variances = unrolled.prepared(space, scan, start)
            parts.append((targets, start, math.exp(2 * random.normal(0, _NOISE_JITTER)) * variances))
        targets, starts, variances = map(torch.cat, zip(*parts, strict=True))
        return _Problem(unrolled, space, targets, truths, unrolled.begin(space, starts, variances))

    def __iter__(self) -> Iterator[_Problem]:
        random = np.random.default_rng((self._data.seed, self._done, rank_and_world()[0]))
        pool: dict[int, _Problem] = {}
        for step in range(self._done, self._steps):
            place = int(random.integers(_POOL))
            with catch_warnings(action="ignore", category=LearnFBPWarning):  # Views are missing on purpose.
                problem = pool.pop(place, None) or self._new(random)
            stays = _STAYS_LATER if problem.rounds > len(_ROUND_WEIGHTS) else _STAYS_AT_FIRST
            if random.random() < stays and problem.rounds < _MOST_ROUNDS:
                pool[place] = problem
            self._done = (step + 1) % self._steps
            yield problem


def _bias_in_flat_regions(images: Tensor, truths: Tensor, ranges: Tensor) -> Tensor:
    """Return for each sample the share by which its values are too high, where the truth is flat."""

    def in_squares(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values, min(_FLAT_SIDE, values.shape[-1])).flatten(1)

    means, errors = in_squares(truths), in_squares(images - truths)
    is_flat = in_squares(truths**2) - means**2 < (_FLAT_SPREAD * ranges[:, None]) ** 2
    energies = (is_flat * means**2).mean(1) + _LEAST_FLAT * ranges**2
    return (is_flat * means * errors).mean(1) / energies.clamp(min=torch.finfo(images.dtype).tiny)


class _Rounds(Regression):
    def transfer_batch_to_device(self, batch: _Problem, device: torch.device, dataloader_idx: int) -> _Problem:
        batch.rows, batch.truths = batch.rows.to(device), batch.truths.to(device)
        batch.state = State(*(part.to(device) for part in batch.state))
        return batch

    def training_step(self, batch: Any) -> dict[str, Tensor]:
        state, truths, loss = batch.state, batch.truths, torch.zeros((), device=self.device)
        for weight in _ROUND_WEIGHTS:
            state = batch.unrolled.advance(batch.space, batch.rows, state, batch.rounds)
            images, batch.rounds = state.image.reshape(truths.shape), batch.rounds + 1
            loss = loss + weight * self.loss_of(images, truths)
        batch.state = State(*(part.detach() for part in state))
        return {"loss": loss, "mse": (images.detach() - truths).square().mean()}

    def loss_of(self, images: Tensor, truths: Tensor) -> Tensor:
        """For `mse`, return the mean logarithm of each image's MSE, so that easy and hard scans count alike."""
        if self.loss != "mse":
            return super().loss_of(images, truths)
        ranges = truths.flatten(1).amax(1) - truths.flatten(1).amin(1)
        floor = _LEAST_ERROR * torch.where(ranges > 0, ranges**2, self.unit)
        errors = (images - truths).square().flatten(1).mean(1)
        return ((errors + floor).log() + _BIAS_WEIGHT * _bias_in_flat_regions(images, truths, ranges).abs()).mean()

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        self.clip_gradients(optimizer, gradient_clip_val or _MOST_GRADIENT, gradient_clip_algorithm)


def _facing(data: DataModule) -> float | None:
    """Return the middle of the data's arc, if all scans miss a wedge. The network then learns just that one wedge."""
    geometry, vary = data.geometry, data.vary
    longest = geometry.replace(angles=np.radians(np.linspace(0, vary.arc[1], geometry.views))) if vary.arc else geometry
    return geometry.middle_angle if has_wedge(geometry) and has_wedge(longest) else None


def adam(task: Task) -> Result:
    """Tune the weights in the package, or train new ones."""
    data, model, fit = task.data, task.model, task.settings
    with seeded(data.seed):
        denoiser = with_defaults(model.denoiser, "denoiser") if model.denoiser else None
        own: dict[str, Any] = {"pad_edges": model.pad_edges or None, "denoiser": denoiser}
        loop = FilterLoop(data.geometry, model.rounds, model.across_slices, model.pretrained, **own)
    loop.facing = _facing(data)
    epoch = math.ceil(data.source.count("train") / data.batch_size)
    steps = task.trainer.max_epochs * epoch if task.trainer.max_epochs else fit.steps or STEPS
    rate = fit.network_rate * (_TUNING_RATE if model.pretrained else 1)
    stage = Stage("loop", loop.weights.requires_grad_().rates(rate), steps, fit=fit, warm_up=_WARM_UP)
    if fit.asks_for_scans:
        affordable = max(1, _PIXELS_THROUGH_ALL_ROUNDS // math.prod(data.image_shape))
        few = data.in_batches_of(min(data.batch_size, affordable))
        return Result(loop, train(loop, stage, few, task.trainer, task.image_power))
    problems = _Problems(data, loop, steps)
    with loop.weights.half_precision():
        history = train(loop, stage, problems, task.trainer, task.image_power, Validation.of(data), _Rounds)
    return Result(loop, history)
