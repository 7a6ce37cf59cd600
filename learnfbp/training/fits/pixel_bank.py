"""Train a bank whose network sees single pixels: the linear mix, the network on cached pixels, and then everything."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from learnfbp.data import DataModule, Examples, rank_and_world
from learnfbp.models import FilterBank
from learnfbp.training.adam import Stage, train
from learnfbp.training.fits.linear_mix import final_steps, fit_linear_mix, on_cached
from learnfbp.training.task import Result, Task

_CACHED_VALUES = 2**25  # The cache holds a sample of pixels, so that it is as small for a large data set.
_PIXELS_READ = 2**24  # Nor does a small network gain from more images than have this many pixels.
_PIXELS_A_STEP = 4096
PIXEL_STAGE = "bank-pixels"


class _PixelBatches:
    """Random batches from rows of band values, each followed by the truth."""

    def __init__(self, rows: Tensor, steps: int, seed: int) -> None:
        self._rows, self._steps, self._seed = rows, steps, seed

    def move_to(self, device: torch.device) -> None:
        self._rows = self._rows.to(device)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Examples]:
        generator = torch.Generator().manual_seed(self._seed + rank_and_world()[0])
        for _ in range(self._steps):
            chosen = torch.randint(len(self._rows), (_PIXELS_A_STEP,), generator=generator)
            rows = self._rows[chosen.to(self._rows.device)]
            yield Examples(rows[:, :-1], rows[:, -1])


def _start_linear(bank: FilterBank, data: DataModule) -> tuple[Tensor, dict[str, list[float]]]:
    """Set the bank to its best linear mix. Return a sample of pixels, and a description of the data."""
    bands, pixels = len(bank.windows), math.prod(data.image_shape)
    images = min(data.source.count("train"), max(32, _PIXELS_READ // pixels))
    share = min(1.0, _CACHED_VALUES / (images * pixels * (bands + 1)))
    generator, cache = torch.Generator().manual_seed(data.seed), []

    def keep_some(values: Tensor, truths: Tensor) -> None:
        rows = torch.cat([values, truths[..., None]], -1).flatten(0, -2)
        cache.append(rows[torch.rand(len(rows), generator=generator) < share])

    trained_on = fit_linear_mix(bank, data.examples("train", images), keep_some)
    if not cache:  # Every process needs some pixels.
        sinograms, truths = data.example_batch("train", [0])
        keep_some(bank.bands(sinograms).detach(), truths)
    return torch.cat(cache), trained_on


def train_on_pixels(task: Task, bank: FilterBank) -> Result:
    """Train `bank`, and return it with the losses of both stages."""
    data, fit, trainer = task.data, task.settings, task.trainer
    rows, trained_on = _start_linear(bank, data)
    unit, network = float(bank.mixer.scale**2), list(bank.mixer.network.parameters())
    on_pixels = Stage(PIXEL_STAGE, [(fit.learning_rate / 10, [*network])], fit.pixel_steps, fit=on_cached(fit))
    first = train(bank.mixer, on_pixels, _PixelBatches(rows, fit.pixel_steps, data.seed), trainer, unit)
    del rows
    # The network has settled, and whitening magnifies any change of the windows. So the steps are small.
    whole = Stage(
        "bank",
        [(fit.learning_rate / 200, [*network]), (fit.learning_rate / 25, [bank.windows])],
        steps=final_steps(fit, 40),
        validations=2,
        fit=fit,
        usual_rate=fit.learning_rate / 10,
    )
    second = train(bank, whole, data, trainer, unit)
    bank.trained_on = trained_on
    return Result(bank, first.followed_by(second, fit.pixel_steps))
