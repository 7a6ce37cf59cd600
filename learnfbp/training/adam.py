"""Run Lightning's Trainer, with its checkpoints and its logger."""

import logging
import math
import pickle
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn
from torch.nn.utils import parametrize

from learnfbp.data import DataModule
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading, written_whole
from learnfbp.system.signals import before_requeuing
from learnfbp.training.distributed import gathered
from learnfbp.training.logs import WITHOUT_FOLDER, FlushedLogs, keep_earlier_rows, logger_of
from learnfbp.training.monitor import History, Monitor, Validation, ends_epoch
from learnfbp.training.regression import Regression, Stage, with_defaults
from learnfbp.training.settings import TrainerSettings


class _WholeCheckpoints(TorchCheckpointIO):
    """A kill never leaves half a checkpoint, and nothing but tensors and plain values is ever loaded.

    A stage has one checkpoint file, `target`. Lightning's checkpoint before a SLURM requeue goes there too.
    Only a user's own callback writes elsewhere.
    """

    def __init__(self, target: Path | None) -> None:
        super().__init__()
        self._target = target

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if target := self._target if Path(path).name.startswith("hpc_ckpt") else Path(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with written_whole(target) as partial:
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
    except (RuntimeError, TypeError, ValueError, MisconfigurationException) as error:
        fix = "Check trainer.accelerator, trainer.devices, trainer.num_nodes and any other keys of trainer."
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
    """Reparametrise the model's parameter `name` as p * `unit`, and yield the new parameter p, which starts at 0."""
    nn.init.zeros_(model.get_parameter(name))
    parametrize.register_parametrization(model, name, _Scaled(unit))
    try:
        yield model.get_parameter(f"parametrizations.{name}.original")
    finally:
        parametrize.remove_parametrizations(model, name)


class _ResumePoint(ModelCheckpoint):
    """Writes a stage's one checkpoint. It has no state to store, and so never clashes with a user's callback."""

    def state_dict(self) -> dict[str, Any]:
        return {}


class _WholeEpochs(lightning.Callback):
    """Lets each epoch begin with its first batch, also after one that `limit_train_batches` has cut short."""

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if ends_epoch(trainer, batch_idx):
            trainer.train_dataloader.load_state_dict({"done": 0})  # type: ignore[union-attr]


def _batches_an_epoch(available: int, limit: float | None) -> int:
    """Return the batches in an epoch. Lightning's `limit` is a count if it is an int, and else a share."""
    if limit is None:
        return available
    return max(1, min(available, limit if isinstance(limit, int) else int(available * limit)))


def _checkpointing(checkpoint: Path, epochs: int) -> list[lightning.Callback]:
    schedules: list[dict[str, Any]] = [
        {"every_n_epochs": max(1, epochs // 20), "save_on_train_epoch_end": True},
        {"train_time_interval": timedelta(minutes=1)},
    ]
    return [
        _ResumePoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False, **when) for when in schedules
    ]


def train(
    model: nn.Module,
    stage: Stage,
    data: DataModule | Iterable[Any],
    settings: TrainerSettings,
    unit: float,
    validation: Validation | None = None,
    regression: type[Regression] = Regression,
) -> History:
    """Train `model` in place, on a data module or on one epoch of `stage.steps` batches.

    `unit` is the mean square of the truth. A data module brings its own `validation`.
    """
    module = data if isinstance(data, DataModule) else None
    arguments = dict(settings.arguments)
    most_steps = arguments["max_steps"] if arguments.get("max_steps", -1) > 0 else None
    loader, epochs, steps = data, 1, stage.steps
    if module:
        loader, validation = module.shuffled_examples(), Validation.of(module)
        wanted = (most_steps or stage.steps) * arguments.get("accumulate_grad_batches", 1)
        batches = _batches_an_epoch(len(loader), arguments.get("limit_train_batches"))
        epochs = settings.max_epochs or math.ceil(wanted / batches)
        steps = epochs * batches
    steps = min(steps, most_steps or steps)
    # A user's callbacks and scheduler may watch the validation loss after any epoch.
    own = [with_defaults(maker, "callback") for maker in settings.callbacks if validation or module]
    monitor = Monitor(model, validation, steps, stage, settings, each_epoch=bool(own or stage.fit.scheduler))
    checkpoint = settings.folder / "checkpoints" / f"{stage.name}.ckpt" if settings.folder else None
    callbacks = [monitor, FlushedLogs(), *([_WholeEpochs()] if module else ()), *own]
    callbacks += _checkpointing(checkpoint, epochs) if checkpoint else ()
    # A user's callbacks and profiler write there, unless they have a folder of their own or a logger's.
    root = (settings.folder / "lightning" if settings.folder else WITHOUT_FOLDER) / stage.name
    with quiet_lightning():
        hardware: dict[str, Any] = settings.hardware
        plugins: list[Any] = [_WholeCheckpoints(checkpoint), *arguments.pop("plugins", ())]
        if not checkpoint and hardware["strategy"] == "auto":  # One process with no checkpoint can ignore SLURM.
            plugins.append(LightningEnvironment())
        if hardware["strategy"] == "ddp":  # A user's module may have parameters that it does not use.
            hardware["strategy"] = "ddp_find_unused_parameters_true"
        usual = {
            "default_root_dir": root,
            "max_epochs": epochs,
            "logger": logger_of(settings, stage),
            "enable_checkpointing": any(isinstance(one, ModelCheckpoint) for one in callbacks),
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "use_distributed_sampler": False,
            "limit_val_batches": 0,
        }
        with plain_hardware_errors():
            trainer = lightning.Trainer(**hardware | usual | arguments, callbacks=callbacks, plugins=plugins)
        keep_earlier_rows(trainer)
        resume = checkpoint if checkpoint and checkpoint.exists() else None
        if len(set(gathered(resume is None))) > 1:  # The processes would take different steps, and wait for each other.
            raise InputError(f"Only some machines can read {checkpoint}. Put output_dir on a disk that all share.")
        if module:
            module.trainer = trainer  # The epoch chooses the order and the noise.

        def save() -> None:
            if checkpoint and trainer.global_step:
                trainer.save_checkpoint(checkpoint)

        trained = regression(model.train(), stage, steps, unit, loader)
        try:
            with before_requeuing(save):
                trainer.fit(trained, loader, ckpt_path=resume, weights_only=True)
        except MisconfigurationException as error:
            raise InputError(f"Lightning cannot use these settings: {error}") from error
        except SystemExit:  # Lightning answers an interrupt by leaving the program.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        finally:
            if module:
                module.trainer = None
    return monitor.history
