"""Watch a training run: progress, the loss curves, and TensorBoard."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import nn

from learnfbp.checks import InputError
from learnfbp.data import Examples, middle_slice
from learnfbp.models import filters_in
from learnfbp.progress import Progress
from learnfbp.training.distributed import mean_loss

_TRAINING_LOSSES = 200


@dataclass
class History:
    """The mean squared error during training, as [step, loss] pairs."""

    train: list[list[float]] = field(default_factory=list)
    validation: list[list[float]] = field(default_factory=list)

    def followed_by(self, later: "History", steps: int) -> "History":
        """Join a stage of `steps` steps and the next."""
        train, validation = (
            [[steps + step, loss] for step, loss in curve] for curve in (later.train, later.validation)
        )
        return History(self.train + train, self.validation + validation)


class Monitor(lightning.Callback):
    """Keeps a `History` of at most some 200 training losses and `validations` others. Checkpoints include it."""

    def __init__(
        self, model: nn.Module, validation: Iterable[Examples] | None, steps: int, label: str, validations: int
    ) -> None:
        self.history = History()
        self._model, self._validation, self._steps = model, validation, steps
        self._validations = validations
        self._recent: list[float] = []
        self._progress = Progress(label, steps)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.history)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = History(**state_dict)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if not outputs["mse"].isfinite():
            raise InputError(f"The loss is not finite at step {step}. Lower fit.learning_rate.")
        self._recent.append(float(outputs["mse"]))
        self._progress.update(step)
        if self._is_due(step, _TRAINING_LOSSES):
            self._record(trainer, "train", sum(self._recent) / len(self._recent))
            self._recent.clear()
        if self._validation is not None and self._is_due(step, self._validations):
            self._record(trainer, "validation", mean_loss(self._model, self._validation, pl_module.device))
            if isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero:
                self._draw(trainer.logger.experiment, next(iter(self._validation)), pl_module.device, step)

    def teardown(self, *_: Any, **__: Any) -> None:
        self._progress.close()

    def _is_due(self, step: int, times: int) -> bool:
        return step * times // self._steps > (step - 1) * times // self._steps

    def _record(self, trainer: lightning.Trainer, split: str, loss: float) -> None:
        getattr(self.history, split).append([trainer.global_step, loss])
        if trainer.logger:
            trainer.logger.log_metrics({f"loss/{split}": loss}, trainer.global_step)

    @torch.no_grad()
    def _draw(self, board: Any, batch: Examples, device: torch.device, step: int) -> None:
        model, truth = self._model, batch.targets[0]
        image, extent = model(batch.inputs[:1].to(device))[0].cpu(), float(truth.max() - truth.min()) or 1
        panels = [(truth - truth.min()) / extent, (image - truth.min()) / extent, (image - truth) / extent * 2 + 0.5]
        board.add_image("truth, reconstruction, error", torch.cat(panels, 1).clamp(0, 1), step, dataformats="HW")
        axes = Figure(figsize=(5, 3), layout="constrained").subplots()
        if hasattr(model, "coefficients"):
            axes.semilogx(model.singular_values, model.coefficients, ".", markersize=1)
            axes.set(xlabel="singular value", ylabel="coefficient")
        for one in filters_in(model, middle_slice(batch.inputs[0])).values():
            axes.plot(one.frequencies, one.curves.mean(0) * one.frequencies)
            axes.set(xlabel="frequency (cycles per unit length)", ylabel="filter (per unit length)")
        board.add_figure("filter", axes.figure, step, close=False)
