"""Watch a training run: progress, the loss curves, and TensorBoard."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import nn

from learnfbp.data import DataModule, Examples, middle_slice
from learnfbp.models import evaluating
from learnfbp.system.checks import InputError
from learnfbp.system.progress import Progress
from learnfbp.training.calling import as_images, measures, pooled
from learnfbp.training.distributed import mean_over
from learnfbp.training.regression import Stage
from learnfbp.training.settings import TrainerSettings

_TRAINING_LOSSES = 200
_FILTER_PLOTS = 2  # Each takes as long as a dozen steps of a small training.
_LEAST_SIDE = 256  # Smaller images are enlarged to this many pixels for TensorBoard.


@dataclass
class History:
    """The mean squared error during training, as [step, loss] pairs."""

    train: list[list[float]] = field(default_factory=list)
    validation: list[list[float]] = field(default_factory=list)

    def followed_by(self, later: "History", steps: int) -> "History":
        """Return this history, which took `steps` steps, followed by the history of the next stage."""
        train, validation = (
            [[steps + step, loss] for step, loss in curve] for curve in (later.train, later.validation)
        )
        return History(self.train + train, self.validation + validation)


class Validation(NamedTuple):
    """The validation batches, and the data range for their PSNR and SSIM."""

    batches: Iterable[Examples]
    data_range: float | None

    @classmethod
    def of(cls, data: DataModule) -> "Validation | None":
        """Take the first samples of the validation split, if they have a truth."""
        if not data.source.has_truth:
            return None
        return cls(data.examples("validation", data.quick_count), data.source.data_range)


def ends_epoch(trainer: lightning.Trainer, batch_idx: int) -> bool:
    """Tell whether a batch ends its epoch. Lightning's `is_last_batch` ignores `limit_train_batches`."""
    return trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches


class Monitor(lightning.Callback):
    """Keeps a `History` of at most some 200 training losses and a few validation losses. Checkpoints include it.

    Other callbacks can watch `loss/train`, `loss/validation`, `psnr/validation` and `ssim/validation`.
    """

    def __init__(
        self,
        model: nn.Module,
        validation: Validation | None,
        steps: int,
        stage: Stage,
        settings: TrainerSettings,
        each_epoch: bool,
    ) -> None:
        self.history = History()
        self._model, self._validation, self._steps = model, validation, steps
        self._validations, self._each_epoch, self._settings = stage.validations, each_epoch, settings
        self._recent: list[float] = []
        self._progress = Progress(f"Training ({stage.name})", steps)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.history)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = History(**state_dict)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self._steps = min(self._steps, int(trainer.estimated_stepping_batches))
        if trainer.logger and self._settings.hyper_parameters:
            metrics = (
                {"metrics": {"psnr/validation": math.nan}} if isinstance(trainer.logger, TensorBoardLogger) else {}
            )
            trainer.logger.log_hyperparams(dict(self._settings.hyper_parameters), **metrics)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if not (outputs["mse"].isfinite() and outputs["loss"].isfinite()):
            fix = "Lower fit.learning_rate." if step > 1 else "Check the loss and the model for a division or a root."
            raise InputError(f"The loss is not finite (NaN or infinite) at step {step}. {fix}")
        self._recent.append(float(outputs["mse"]))
        if (batch_idx + 1) % trainer.accumulate_grad_batches and not ends_epoch(trainer, batch_idx):
            return
        self._progress.advance_to(step)
        if self._is_due(step, _TRAINING_LOSSES):
            self.history.train.append([step, sum(self._recent) / len(self._recent)])
            self._record(trainer, {"loss/train": self.history.train[-1][1]})
            self._recent.clear()
        is_due = self._is_due(step, self._validations)
        if self._validation and (is_due or (self._each_epoch and ends_epoch(trainer, batch_idx))):
            with evaluating(self._model):
                self._validate(trainer, self._validation, pl_module.device)
                if is_due and isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero:
                    self._draw(trainer.logger.experiment, next(iter(self._validation.batches)), pl_module.device, step)

    def teardown(self, *_: Any, **__: Any) -> None:
        self._progress.close()

    def _is_due(self, step: int, times: int) -> bool:
        return step * times // self._steps > (step - 1) * times // self._steps

    def _record(self, trainer: lightning.Trainer, values: dict[str, float]) -> None:
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in values.items()})
        if trainer.logger:
            trainer.logger.log_metrics(values, trainer.global_step)

    def _validate(self, trainer: lightning.Trainer, validation: Validation, device: torch.device) -> None:
        def sums(batch: Examples) -> torch.Tensor:
            images = as_images(self._model(batch.inputs.to(device)), batch.targets).cpu()
            return measures(images, batch.targets, validation.data_range).sum(0)

        mse, psnr, ssim = pooled(mean_over(validation.batches, sums, "Validating"), validation.data_range)
        self.history.validation.append([trainer.global_step, mse])
        self._record(trainer, {"loss/validation": mse, "psnr/validation": psnr, "ssim/validation": ssim})

    def _draw(self, board: Any, batch: Examples, device: torch.device, step: int) -> None:
        model: Any = self._model
        image = middle_slice(as_images(model(batch.inputs[:1].to(device)), batch.targets[:1])[0]).cpu()
        truth = middle_slice(batch.targets[0])
        extent = float(truth.max() - truth.min()) or 1
        panels = [(truth - truth.min()) / extent, (image - truth.min()) / extent, (image - truth) / extent * 2 + 0.5]
        zoom = math.ceil(_LEAST_SIDE / len(truth))
        picture = torch.cat(panels, 1).clamp(0, 1).repeat_interleave(zoom, 0).repeat_interleave(zoom, 1)
        board.add_image("truth, reconstruction, error", picture, step, dataformats="HW")
        if not self._is_due(step, _FILTER_PLOTS):
            return
        axes = Figure(figsize=(5, 3)).add_axes((0.15, 0.17, 0.8, 0.78))
        if spectrum := model.spectrum():
            axes.semilogx(*spectrum, ".", markersize=1)
            axes.set(xlabel="singular value", ylabel="coefficient")
        for one in model.filters_for(middle_slice(batch.inputs[0])).values():
            axes.plot(one.frequencies, one.curves.mean(0) * one.frequencies)
            axes.set(xlabel="frequency (cycles per unit length)", ylabel="filter (per unit length)")
        if axes.has_data():
            board.add_figure("filter", axes.figure, step, close=False)
