"""Empirical risk minimisation by Adam, through Lightning: approaches ii and iv of Kabri et al."""

import logging
import math
import pickle
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn
from torch.nn.utils import parametrize

from learnfbp.checks import InputError
from learnfbp.data import DataModule, Examples
from learnfbp.files import reading, written_whole
from learnfbp.signals import before_requeuing
from learnfbp.training.monitor import History, Monitor
from learnfbp.training.settings import TrainerSettings


@dataclass(frozen=True)
class Stage:
    """One run of the Trainer.

    Attributes:
        name: Names the checkpoint and the TensorBoard run.
        rates: Learning rates, each with its parameters.
        steps: The steps to take, unless the epochs are given. They are rounded up to whole epochs.
        decay: Lower the rates to zero along a cosine, which averages out the noise of the batches.
        validations: How often the validation loss is measured.
        loss: `mse` or `l1`.
        warm_up: The share of the steps over which the rates rise from zero.
    """

    name: str
    rates: Sequence[tuple[float, Sequence[Tensor]]]
    steps: int = 300
    decay: bool = True
    validations: int = 10
    loss: str = "mse"
    warm_up: float = 0.0


@runtime_checkable
class Movable(Protocol):
    """Batches that are cut from a cache. On a GPU the cache lies there, so that no step copies any images."""

    def move_to(self, device: torch.device) -> None: ...


class Regression(lightning.LightningModule):
    """Minimises the loss between `model(batch.inputs)` and `batch.targets`."""

    unit: Tensor

    def __init__(self, model: nn.Module, stage: Stage, steps: int, unit: float, batches: object) -> None:
        super().__init__()
        self.model, self._stage, self._steps, self._batches = model, stage, steps, batches
        # Adam ignores the loss's scale, but for its epsilon. Dividing by the images' power removes that too.
        self.register_buffer("unit", torch.tensor(unit or 1.0))

    def on_fit_start(self) -> None:
        if isinstance(self._batches, Movable):
            self._batches.move_to(self.device)

    def training_step(self, batch: Examples) -> dict[str, Tensor]:
        images = self.model(batch.inputs)
        error = nn.functional.mse_loss(images, batch.targets)
        if self._stage.loss == "l1":
            return {"loss": nn.functional.l1_loss(images, batch.targets) / self.unit.sqrt(), "mse": error.detach()}
        return {"loss": error / self.unit, "mse": error.detach()}

    def _share_of_rate(self, step: int) -> float:
        rising = min(1.0, (step + 1) / (1 + self._stage.warm_up * self._steps))
        return rising * math.cos(math.pi / 2 * step / self._steps) ** 2

    def configure_optimizers(self) -> Any:
        groups = [{"lr": rate, "params": list(parameters)} for rate, parameters in self._stage.rates]
        if not self._stage.decay:
            return torch.optim.Adam(groups, eps=1e-12)
        # A short memory, since the first gradients are orders of magnitude above the later ones.
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95), eps=1e-12)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._share_of_rate(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class _WholeCheckpoints(TorchCheckpointIO):
    """A kill never leaves half a checkpoint, and nothing but tensors and plain values is ever loaded.

    A stage has one checkpoint, `target`. The one that Lightning writes before SLURM requeues the job goes there too.
    """

    def __init__(self, target: Path | None) -> None:
        super().__init__()
        self._target = target

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if self._target:
            self._target.parent.mkdir(parents=True, exist_ok=True)
            with written_whole(self._target) as partial:
                torch.save(checkpoint, partial)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with reading(path, "a checkpoint"):
            try:
                return torch.load(path, map_location="cpu", weights_only=True)
            except pickle.UnpicklingError:
                raise InputError(f"{path} is not a checkpoint of learnfbp. Delete it to start again.") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners, and its advice on workers and logging, none of which applies here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def plain_hardware_errors() -> Iterator[None]:
    """Turn Lightning's objections to the devices or to SLURM's settings into `InputError`, with all of their hints."""
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError, MisconfigurationException) as error:
        fix = "Check trainer.accelerator, trainer.devices and trainer.num_nodes."
        raise InputError(f"Cannot use this trainer: {str(error).strip().rstrip('.')}. {fix}") from error


class _Scaled(nn.Module):
    unit: Tensor

    def __init__(self, unit: Tensor) -> None:
        super().__init__()
        self.register_buffer("unit", unit.float())

    def forward(self, parameter: Tensor) -> Tensor:
        return parameter * self.unit


@contextmanager
def measured_in(unit: Tensor, model: nn.Module, name: str) -> Iterator[Tensor]:
    """Yield a parameter that starts at zero and, times `unit`, stands in for the model's parameter `name`."""
    nn.init.zeros_(getattr(model, name))
    parametrize.register_parametrization(model, name, _Scaled(unit))
    try:
        yield next(model.parameters())
    finally:
        parametrize.remove_parametrizations(model, name)


def train(
    model: nn.Module, stage: Stage, data: DataModule | Iterable[Examples], settings: TrainerSettings, unit: float
) -> History:
    """Train `model` in place, on a data module or on one epoch of `stage.steps` batches.

    `unit` is the mean square of the truth.
    """
    module = data if isinstance(data, DataModule) else None
    loader, validation, epochs, steps = data, None, 1, stage.steps
    if module:
        loader, validation = module.shuffled_examples(), module.examples("validation", module.quick_count)
        epochs = settings.max_epochs or math.ceil(stage.steps / len(loader))
        steps = epochs * len(loader)
    monitor = Monitor(model, validation, steps, f"Training ({stage.name})", stage.validations)
    callbacks: list[lightning.Callback] = [monitor]
    with quiet_lightning(), tempfile.TemporaryDirectory() as empty:
        logger, checkpoint = None, None
        if settings.folder:
            checkpoint = settings.folder / "checkpoints" / f"{stage.name}.ckpt"
            logger = TensorBoardLogger(settings.folder, "tensorboard", stage.name, default_hp_metric=False)
            schedules: list[dict[str, Any]] = [
                {"every_n_epochs": max(1, epochs // 20), "save_on_train_epoch_end": True},
                {"train_time_interval": timedelta(minutes=1)},
            ]
            for when in schedules:
                callbacks.append(ModelCheckpoint(checkpoint.parent, stage.name, enable_version_counter=False, **when))
        hardware: dict[str, Any] = settings.hardware
        plugins: list[Any] = [_WholeCheckpoints(checkpoint)]
        if not checkpoint and hardware["strategy"] == "auto":  # With nothing to resume or to share, SLURM is no matter.
            plugins.append(LightningEnvironment())
        with plain_hardware_errors():
            trainer = lightning.Trainer(
                **hardware,
                default_root_dir=empty,  # Under SLURM, Lightning resumes from any checkpoint that it finds there.
                max_epochs=epochs,
                logger=logger or False,
                callbacks=callbacks,
                plugins=plugins,
                enable_checkpointing=checkpoint is not None,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                limit_val_batches=0,
            )
        resume = checkpoint if checkpoint and checkpoint.exists() else None
        if module:
            module.trainer = trainer  # The epoch chooses the order and the noise.

        def save() -> None:
            if checkpoint and trainer.global_step:
                trainer.save_checkpoint(checkpoint)

        regression = Regression(model.train(), stage, steps, unit, loader)
        try:
            with before_requeuing(save):
                trainer.fit(regression, loader, ckpt_path=resume, weights_only=True)
        except SystemExit:  # Lightning answers an interrupt by leaving the program.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        finally:
            if module:
                module.trainer = None
    return monitor.history
