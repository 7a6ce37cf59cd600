"""Train a filter bank: the best linear mix, then the network on cached band images, then everything together."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.data import DataModule, Examples, rank_and_world
from learnfbp.devices import seeded
from learnfbp.filters import clean_window
from learnfbp.models import FBP, Bank, FilterBank, VolumeBank
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.progress import track
from learnfbp.training import patches
from learnfbp.training.adam import Stage, train
from learnfbp.training.distributed import gathered, mean_over
from learnfbp.training.recorruption import BANDS, slices_to_use
from learnfbp.training.self_supervised import HIDDEN, LAYERS, RATE, STEPS, BankSettings, learn
from learnfbp.training.settings import FitSettings
from learnfbp.training.task import Result, Task
from learnfbp.training.volume_examples import VolumeReader

_PIXELS_TO_START = 2**22  # The linear mix has a handful of numbers, so images with this many pixels fix it.
_USUAL = (0.02, 0.98)  # The quantiles of the training data that count as its range.
_MOST_IMAGES, _DRAWS_OF_A_VOLUME = 4096, 4
# For a network on single pixels: the values in the cache, the pixels from which they are drawn, and the fewest images.
_CACHED_OF_PIXELS, _PIXELS_READ, _FEWEST_IMAGES = 2**25, 2**24, 32
_HIDDEN_ACROSS = 16  # A bank across slices works at full resolution, where a layer costs four times as much.
_UNSUPERVISED_STEPS = STEPS / FitSettings.pixel_steps  # As a share of `fit.pixel_steps`.
Cached = tuple[nn.Module, patches.Patches]  # The part of a bank that trains on a cache, and the batches from that.


def new_bank(task: Task, layers: int, filters: int, hidden: int) -> Bank:
    """Return a bank with the sizes in the settings, or else the given ones. The seed decides its first weights."""
    model = task.model
    layers = layers if model.layers is None else model.layers
    with seeded(task.data.seed):
        if not model.across_slices:
            sizes = model.filters or filters, model.hidden or hidden
            return FilterBank(task.data.geometry, *sizes, task.interpolation, layers, model.pad_edges)
        if not layers or model.filters:
            raise InputError(
                "A bank across slices has convolutions on two bands. Leave out model.filters and model.layers."
            )
        bank = VolumeBank(
            task.data.geometry, model.hidden or _HIDDEN_ACROSS, layers, task.interpolation, model.pad_edges
        )
    bank.windows.data.copy_(clean_window(bank.plan))
    return bank


def drawn(data: DataModule, count: int) -> Iterator[tuple[list[int], int]]:
    """Yield this process's share of `count` training samples: some indices, and their draw of the noise.

    The samples are shuffled, and repeat with other noise once the split is used up.
    """
    available, (rank, world) = data.source.count("train"), rank_and_world()
    order = np.random.default_rng(data.seed).permutation(available)
    batches = [
        (order[start : min(start + data.batch_size, count - draw * available)].tolist(), draw)
        for draw in range(math.ceil(count / available))
        for start in range(0, min(available, count - draw * available), data.batch_size)
    ]
    yield from batches[rank::world] or batches[:1]  # Every process needs some.


@torch.no_grad()
def _fit_linear_mix(bank: Bank, data: DataModule, reads_truth: bool = True) -> dict[str, list[float]]:
    """Set the bank to the best linear mix of its bands. Return the ranges of the data, as in `trained_on`.

    Without the truth, the mix imitates `auto`. The network's output is then scaled to the steps between neighbouring
    pixels, which are the noise and the edges that it is to mend.
    """
    wanted = min(math.ceil(_PIXELS_TO_START / math.prod(data.image_shape)), data.quick_count * 4)
    batches = (data.example_batch("train", *some) for some in drawn(data, min(data.source.count("train"), wanted)))
    descriptions, steps = [], []

    def products(batch: Examples) -> Tensor:
        descriptions.append(bank.describe(batch.inputs))
        targets = batch.targets if reads_truth else bank.under_auto()(batch.inputs)
        steps.append(float(targets.diff().square().mean().sqrt()))
        return patches.moments(bank.bands(batch.inputs), targets)

    patches.start_linear(bank.mixer, mean_over(batches, products, "Fitting the linear mix"))
    if not reads_truth:
        bank.mixer.scale.fill_(np.mean([one for some in gathered(steps) for one in some]))
    pooled = [one for some in gathered(descriptions) for one in some]
    return {
        name: torch.cat([one[name].flatten() for one in pooled]).quantile(torch.tensor(_USUAL)).tolist()
        for name in pooled[0]
    }


def _band_images(bank: Bank, data: DataModule, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield batches of band images with their truths."""
    if data.source.geometry:  # Measured scans have only one draw of the noise.
        count = min(count, data.source.count("train"))
    for some in track(list(drawn(data, count)), "Caching band images"):
        sinograms, truths = data.example_batch("train", *some)
        yield bank.bands(sinograms), truths


def images_to_cache(bank: Bank, data: DataModule, steps: int) -> int:
    """Return how many images to cache: no more than fit, and no more than `steps` steps can use."""
    pixels = math.prod(data.image_shape)
    fitting = patches.CACHED_VALUES // (pixels * (len(bank.mixer.mix) + 1))
    most = _MOST_IMAGES // math.prod(data.image_shape[:-2])
    most = min(most, _DRAWS_OF_A_VOLUME * data.source.count("train")) if data.has_volumes else most
    return max(1, min(fitting, most, math.ceil(steps * patches.PATCHES_A_STEP * patches.PATCH**2 / pixels)))


@torch.no_grad()
def _cached_patches(bank: Bank, data: DataModule, steps: int) -> Cached:
    images: list[Tensor] = []
    for bands, truths in _band_images(bank, data, images_to_cache(bank, data, steps)):
        images += patches.packed(bank.mixer, bands, truths).flatten(0, -4).unbind()
    return patches.ResidualNetwork(bank.mixer), patches.Patches(images, float(bank.mixer.scale), steps, data.seed)


@torch.no_grad()
def _cached_pixels(bank: Bank, data: DataModule, steps: int) -> Cached:
    pixels, generator, cache = math.prod(data.image_shape), torch.Generator().manual_seed(data.seed), []
    count = min(data.source.count("train"), max(_FEWEST_IMAGES, _PIXELS_READ // pixels))
    share = _CACHED_OF_PIXELS / (count * pixels * (len(bank.windows) + 1))
    for bands, truths in _band_images(bank, data, count):
        rows = torch.cat([bands, truths[..., None]], -1).flatten(0, -2)
        cache.append(rows[torch.rand(len(rows), generator=generator) < share])
    return bank.mixer, patches.Pixels([torch.cat(cache)], 1.0, steps, data.seed)


class _Design(NamedTuple):
    """The default sizes of one kind of bank, and how it is trained. The rates are shares of `fit.learning_rate`.

    The last stage has small rates, since the network has converged and whitening magnifies any change of the windows.
    """

    layers: int
    filters: int
    hidden: int
    cached_stage: str
    cache: Callable[[Bank, DataModule, int], Cached]
    network_rate: float
    final_network_rate: float
    window_rate: float
    final_steps: int
    warm_ups: tuple[float, float]


_CONVOLUTIONS = _Design(7, 4, 32, "bank-patches", _cached_patches, 1 / 20, 1 / 2000, 1 / 100, 10, (0.03, 0.2))
_PERCEPTRON = _Design(0, 8, 48, "bank-pixels", _cached_pixels, 1 / 10, 1 / 200, 1 / 25, 40, (0.0, 0.0))


def _design(task: Task) -> _Design:
    """Choose the kind of bank. Without model.layers, a perceptron's checkpoint resumes as a perceptron."""
    folder = task.trainer.folder
    was_begun = folder is not None and (folder / "checkpoints" / f"{_PERCEPTRON.cached_stage}.ckpt").exists()
    return _PERCEPTRON if task.model.layers == 0 or (task.model.layers is None and was_begun) else _CONVOLUTIONS


def _without_truth(task: Task, bank: Bank, design: _Design) -> Result:
    """Train the network through the whole bank, since patches of band images have no views to be compared with."""
    fit, ranges = task.settings, _fit_linear_mix(bank, task.data, reads_truth=False)
    rates = [(fit.learning_rate * design.network_rate, [*bank.mixer.network.parameters()])]
    stage = Stage("bank", rates, fit.steps or Stage.steps, fit=fit, warm_up=design.warm_ups[0])
    history = train(bank, stage, task.data, task.trainer, 1.0)
    bank.record_training(ranges)
    return Result(bank, history)


def adam(task: Task) -> Result:
    """Train a bank, and return it with the losses of all stages."""
    data, fit, design = task.data, task.settings, _design(task)
    if data.vary.changes_views:
        raise InputError("A bank is trained on one set of views. Leave out vary.views and vary.arc.")
    bank = new_bank(task, design.layers, design.filters, design.hidden)
    if not fit.needs_truth:
        return _without_truth(task, bank, design)
    ranges = _fit_linear_mix(bank, data)
    network, unit = [*bank.mixer.network.parameters()], float(bank.mixer.scale**2)
    rate, has_own_loss = fit.learning_rate * design.network_rate, callable(fit.loss)

    # The cache has no whole images, so a user's loss acts only in the last stage, which then takes more steps.
    on_cache = replace(fit, loss="mse") if has_own_loss else fit
    stage = Stage(design.cached_stage, [(rate, network)], fit.pixel_steps, fit=on_cache, warm_up=design.warm_ups[0])
    part, batches = design.cache(bank, data, fit.pixel_steps)
    history = train(part, stage, batches, task.trainer, unit)
    del batches
    if bank.windows.requires_grad or has_own_loss:
        rates: list[tuple[float, list[Tensor]]] = [(fit.learning_rate * design.final_network_rate, [*network])]
        if bank.windows.requires_grad:
            rates.append((fit.learning_rate * design.window_rate, [bank.windows]))
        steps = fit.steps or (Stage.steps if has_own_loss else design.final_steps)
        stage = Stage("bank", rates, steps, validations=2, fit=fit, warm_up=design.warm_ups[1], usual_rate=rate)
        history = history.followed_by(train(bank, stage, data, task.trainer, unit), fit.pixel_steps)
    bank.record_training(ranges)
    return Result(bank, history)


def self_supervised(task: Task) -> Result:
    """Train as `--filter learn` does, on noisy sinograms from the training split. Their truth is never read."""
    data, model, fit = task.data, task.model, task.settings
    if model.layers == 0 or model.filters not in (None, BANDS):
        raise InputError(
            f"self-supervised trains {BANDS} filters and convolutions. Leave out model.filters and model.layers."
        )
    if callable(fit.loss):
        raise InputError("self-supervised has noisy targets, for which only mse and l1 hold. Leave out loss._target_.")
    available, slices = data.source.count("train"), math.prod(data.image_shape[:-2])
    count = min(available, math.ceil(slices_to_use(data.geometry.image_size) / slices))
    samples = torch.cat([data.example_batch("train", [index * available // count]).inputs for index in range(count)])
    # A bank across slices learns from the sample of most variance.
    volume = VolumeReader.of(max(samples, key=torch.var)) if model.across_slices else None
    steps = max(1, round(fit.pixel_steps * _UNSUPERVISED_STEPS))
    rate = RATE * fit.learning_rate / FitSettings.learning_rate
    settings = BankSettings(steps, model.layers or LAYERS, model.hidden or HIDDEN, rate, fit)
    auto = FBP(data.geometry, "auto", task.interpolation, pad_edges=model.pad_edges, across_slices=model.across_slices)
    fitted, note, history = learn(samples.flatten(0, -3), auto, data.seed, settings, task.trainer, volume)
    if history is None:
        warnings.warn(note, LearnFBPWarning, stacklevel=2)
    # The history is left out: a loss against noisy targets would mislead beside the other curves.
    return Result(fitted, label=None if history else "auto")
