"""Train a filter bank: the best linear mix, then the network on cached band images, then everything together."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.data import DataModule, rank_and_world
from learnfbp.devices import seeded
from learnfbp.filters import clean_window
from learnfbp.models import FBP, FilterBank, VolumeBank
from learnfbp.progress import track
from learnfbp.training import patches
from learnfbp.training.adam import Stage, train
from learnfbp.training.fits.linear_mix import final_steps, fit_linear_mix, on_cached
from learnfbp.training.fits.pixel_bank import PIXEL_STAGE, train_on_pixels
from learnfbp.training.monitor import History
from learnfbp.training.recorruption import BANDS, slices_to_use
from learnfbp.training.self_supervised import STEPS, Recipe, learn
from learnfbp.training.settings import FitSettings
from learnfbp.training.task import Result, Task
from learnfbp.training.volume_examples import Stack

_PIXELS_TO_START = 2**22  # The linear mix has a handful of numbers, so images with this many pixels fix it.
_MOST_IMAGES, _DRAWS_OF_A_VOLUME = 4096, 4
# The learning rates, as shares of `fit.learning_rate`. At the end the network has settled, and whitening magnifies
# any change of the windows, so those steps are small.
_NETWORK_RATE, _FINAL_NETWORK_RATE, _WINDOW_RATE = 1 / 20, 1 / 2000, 1 / 100
_FINAL_STEPS = 10
_HIDDEN_ACROSS = 16  # Its layers work on whole pixels, and so cost four times as much.
_UNSUPERVISED_STEPS = STEPS / FitSettings.pixel_steps  # As a share of `fit.pixel_steps`.


def _has_pixel_checkpoint(task: Task) -> bool:
    return bool(task.trainer.folder and (task.trainer.folder / "checkpoints" / f"{PIXEL_STAGE}.ckpt").exists())


def new_bank(task: Task, layers: int, filters: int, hidden: int) -> FilterBank:
    """Return a bank with the settings' sizes, or else with these. Its first weights depend only on the seed."""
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

    They are spread over the whole split, and repeat with other noise once it is used up.
    """
    available, (rank, world) = data.source.count("train"), rank_and_world()
    order = np.random.default_rng(data.seed).permutation(available)
    batches = [
        (order[start : min(start + data.batch_size, count - draw * available)].tolist(), draw)
        for draw in range(math.ceil(count / available))
        for start in range(0, min(available, count - draw * available), data.batch_size)
    ]
    yield from batches[rank::world] or batches[:1]  # Every process needs some.


def _start(bank: FilterBank, data: DataModule) -> dict[str, list[float]]:
    """Set the bank to its best linear mix, and return a description of the data."""
    wanted = min(math.ceil(_PIXELS_TO_START / math.prod(data.image_shape)), data.quick_count * 4)
    chosen = drawn(data, min(data.source.count("train"), wanted))
    return fit_linear_mix(bank, (data.example_batch("train", *some) for some in chosen))


def images_to_cache(bank: FilterBank, data: DataModule, steps: int) -> int:
    """Return as many as fit in the cache, and as the steps can use."""
    pixels = math.prod(data.image_shape)
    fitting = patches.CACHED_VALUES // (pixels * (len(bank.mixer.mix) + 1))
    most = _MOST_IMAGES // math.prod(data.image_shape[:-2])
    most = min(most, _DRAWS_OF_A_VOLUME * data.source.count("train")) if data.has_volumes else most
    return max(1, min(fitting, most, math.ceil(steps * patches.PATCHES_A_STEP * patches.PATCH**2 / pixels)))


@torch.no_grad()
def _cache(bank: FilterBank, data: DataModule, steps: int) -> list[Tensor]:
    count = images_to_cache(bank, data, steps)
    images: list[Tensor] = []
    if data.source.geometry:  # Measured scans have only one draw of the noise.
        count = min(count, data.source.count("train"))
    for some in track(list(drawn(data, count)), "Caching band images"):
        sinograms, truths = data.example_batch("train", *some)
        images += patches.packed(bank.mixer, bank.bands(sinograms), truths).flatten(0, -4).unbind()
    return images


def train_on_patches(task: Task, bank: FilterBank, images: list[Tensor], name: str) -> History:
    """Train the network alone."""
    fit, scale = task.settings, float(bank.mixer.scale)
    rates = [(fit.learning_rate * _NETWORK_RATE, [*bank.mixer.network.parameters()])]
    stage = Stage(name, rates, fit.pixel_steps, fit=on_cached(fit), warm_up=0.03)
    batches = patches.Patches(images, scale, fit.pixel_steps, task.data.seed)
    return train(patches.Correction(bank.mixer), stage, batches, task.trainer, scale**2)


def adam(task: Task) -> Result:
    """Train a bank against the truth, and return it with the losses of both stages."""
    data, fit = task.data, task.settings
    if data.vary.changes_views:
        raise InputError("A bank holds for one set of views. Leave out vary.views and vary.arc.")
    if task.model.layers == 0 or (task.model.layers is None and _has_pixel_checkpoint(task)):
        return train_on_pixels(task, new_bank(task, layers=0, filters=8, hidden=48))
    bank = new_bank(task, layers=7, filters=4, hidden=32)
    trained_on = _start(bank, data)
    first = train_on_patches(task, bank, _cache(bank, data, fit.pixel_steps), "bank-patches")
    if not (bank.windows.requires_grad or callable(fit.loss)):  # Nothing is left to train.
        bank.trained_on = trained_on
        return Result(bank, first)
    rates = [(fit.learning_rate * _FINAL_NETWORK_RATE, [*bank.mixer.network.parameters()])]
    if bank.windows.requires_grad:
        rates.append((fit.learning_rate * _WINDOW_RATE, [bank.windows]))
    steps, usual = final_steps(fit, _FINAL_STEPS), fit.learning_rate * _NETWORK_RATE
    whole = Stage("bank", rates, steps, validations=2, fit=fit, warm_up=0.2, usual_rate=usual)
    second = train(bank, whole, data, task.trainer, float(bank.mixer.scale**2))
    bank.trained_on = trained_on
    return Result(bank, first.followed_by(second, fit.pixel_steps))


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
    # A bank across slices learns from the sample that shows the most.
    stack = Stack.of(max(samples, key=torch.var)) if model.across_slices else None
    sizes = {name: value for name in ("layers", "hidden") if (value := getattr(model, name))}
    recipe = Recipe(max(1, round(fit.pixel_steps * _UNSUPERVISED_STEPS)), fit=fit, **sizes)
    recipe = recipe._replace(rate=recipe.rate * fit.learning_rate / FitSettings.learning_rate)
    auto = FBP(data.geometry, "auto", task.interpolation, pad_edges=model.pad_edges, across_slices=model.across_slices)
    fitted, note, history = learn(samples.flatten(0, -3), auto, data.seed, recipe, task.trainer, stack)
    if history is None:
        warnings.warn(note, LearnFBPWarning, stacklevel=2)
    # Its loss is against noisy targets, and would mislead beside the other curves.
    return Result(fitted, label=None if history else "auto")
