"""The LightningModule: a model with its loss, its optimiser and its schedule."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, cast, runtime_checkable

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from learnfbp.data import Examples, Varied
from learnfbp.geometry import Geometry
from learnfbp.models import takes
from learnfbp.system.checks import InputError
from learnfbp.training.calling import as_images
from learnfbp.training.losses import arguments_of
from learnfbp.training.settings import FitSettings


@dataclass(frozen=True)
class Stage:
    """One run of the Trainer.

    Attributes:
        name: Names the checkpoint and the TensorBoard run.
        rates: Learning rates, each with its parameters.
        steps: The steps to take, unless the epochs are given. They are rounded up to whole epochs.
        decay: Lower the rates to zero along a cosine, which averages out the noise of the batches.
        validations: How often the validation loss is measured.
        fit: The loss, and any optimiser and scheduler.
        warm_up: The share of the steps over which the rates rise from zero.
        usual_rate: The rate that a user's `optimizer.lr` replaces. All `rates` scale with it. By default the first.
    """

    name: str
    rates: Sequence[tuple[float, Sequence[Tensor]]]
    steps: int = 300
    decay: bool = True
    validations: int = 10
    fit: FitSettings = field(default_factory=FitSettings)
    warm_up: float = 0.0
    usual_rate: float | None = None


class OneEpoch:
    """The base of batches that are drawn for so many `steps`. A subclass counts `_done` as it yields them."""

    def __init__(self, steps: int) -> None:
        self._steps, self._done = steps, 0

    def state_dict(self) -> dict[str, int]:
        """Return the number of steps so far, so that Lightning can resume."""
        return {"done": self._done}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._done = state["done"]

    def __len__(self) -> int:
        return self._steps


@runtime_checkable
class Movable(Protocol):
    """Batches that are cut from a cache. On a GPU the cache lies there, so that no step copies any images."""

    def move_to(self, device: torch.device) -> None: ...


def with_defaults(maker: Callable[..., Any], group: str, *given: Any, **defaults: Any) -> Any:
    """Call a user's class. Pass each of the `defaults` that the class accepts and the user has not set."""
    named = getattr(maker, "keywords", {})
    try:
        return maker(
            *given, **{key: value for key, value in defaults.items() if takes(maker, key) and key not in named}
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use the settings of the {group}: {error}.") from error


def _checked(loss: object) -> Tensor:
    """Return the mean of a user's loss, which may have one value for each image."""
    if not isinstance(loss, Tensor) or not loss.requires_grad:
        raise InputError("The loss has no gradient. It must return a tensor that is computed from the images.")
    return loss.mean()


class Regression(lightning.LightningModule):
    """Minimises the loss between `model(batch.inputs)` and `batch.targets`. `unit` is the targets' mean square."""

    unit: Tensor

    def __init__(self, model: nn.Module, stage: Stage, steps: int, unit: float, batches: object) -> None:
        super().__init__()
        self.model, self.stage, self._steps, self._batches = model, stage, steps, batches
        self.loss = stage.fit.loss
        # Adam ignores the loss's scale, but for its epsilon. Dividing by the images' power removes that too.
        self.register_buffer("unit", torch.tensor(unit or 1.0))

    def on_fit_start(self) -> None:
        if isinstance(self._batches, Movable):
            self._batches.move_to(self.device)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch._replace(inputs=batch.inputs.to(device), targets=batch.targets.to(device))

    def training_step(self, batch: Examples | Varied) -> dict[str, Tensor]:
        views = [batch.geometry] if isinstance(batch, Varied) else []
        if self.stage.fit.asks_for_scans:
            return self._step_with_scans(batch, *views)
        images = as_images(self.model(batch.inputs, *views), batch.targets)
        return {
            "loss": self.loss_of(images, batch.targets),
            "mse": nn.functional.mse_loss(images.detach(), batch.targets),
        }

    def _step_with_scans(self, batch: Examples | Varied, geometry: Geometry | None = None) -> dict[str, Tensor]:
        """Call a loss with what it asks for. The curve of the training then shows that loss."""
        own = geometry or cast(Geometry, self.model.geometry)

        def model(sinograms: Tensor, geometry: Geometry = own) -> Tensor:
            return self.model(sinograms, geometry)

        asked, loss = arguments_of(self.loss), cast(Callable[..., Any], self.loss)
        offered: dict[str, Any] = {"sinograms": batch.inputs, "truths": batch.targets, "geometry": own}
        offered["model"] = model if geometry else self.model  # Under `vary`, a plain call takes the batch's views.
        if "images" in asked:
            offered["images"] = model(batch.inputs)
        value = _checked(loss(*(offered[name] for name in asked)))
        return {"loss": value, "mse": value.detach()}

    def loss_of(self, images: Tensor, truths: Tensor) -> Tensor:
        """Return the loss between images and their truths."""
        if self.loss == "l1":
            return nn.functional.l1_loss(images, truths) / self.unit.sqrt()
        if not callable(self.loss):
            return nn.functional.mse_loss(images, truths) / self.unit
        return _checked(self.loss(images, truths))

    def _share_of_rate(self, step: int) -> float:
        warm_up = min(1.0, (step + 1) / (1 + self.stage.warm_up * self._steps))
        return warm_up * math.cos(math.pi / 2 * max(step / self._steps, self._share_of_time())) ** 2

    def _share_of_time(self) -> float:
        """Return how much of any `max_time` has passed, so that the rates reach zero when it stops the training."""
        timer = next((one for one in self.trainer.callbacks if isinstance(one, Timer)), None)  # type: ignore[attr-defined]
        if timer is None or (left := timer.time_remaining()) is None:
            return 0.0
        return self.trainer.strategy.broadcast(min(1.0, timer.time_elapsed() / (timer.time_elapsed() + left)))

    def _optimizer(self) -> torch.optim.Optimizer:
        stage = self.stage
        if stage.fit.optimizer is None:
            groups = [{"lr": rate, "params": list(parameters)} for rate, parameters in stage.rates]
            # A short memory, since the first gradients are orders of magnitude above the later ones.
            return torch.optim.Adam(groups, betas=(0.9, 0.95 if stage.decay else 0.999), eps=1e-12)
        usual = stage.usual_rate or stage.rates[0][0]
        groups = [{"params": list(parameters)} for _, parameters in stage.rates]
        optimizer = with_defaults(stage.fit.optimizer, "optimizer", groups, lr=usual)
        for group, (rate, _) in zip(optimizer.param_groups, stage.rates, strict=False):
            group["lr"] *= rate / usual
        return optimizer

    def configure_optimizers(self) -> Any:
        optimizer, fit, trainer = self._optimizer(), self.stage.fit, self.trainer
        if trainer.accumulate_grad_batches > 1 or trainer.limit_train_batches != 1:
            self._steps = int(trainer.estimated_stepping_batches)
        if fit.scheduler is None:
            if not self.stage.decay:
                return optimizer
            schedule = {"scheduler": LambdaLR(optimizer, lambda step: self._share_of_rate(step)), "interval": "step"}
            return {"optimizer": optimizer, "lr_scheduler": schedule}
        length = self._steps if fit.scheduler_interval == "step" else trainer.max_epochs
        rates = [group["lr"] for group in optimizer.param_groups]
        scheduler = with_defaults(fit.scheduler, "scheduler", optimizer, T_max=length, total_steps=length, max_lr=rates)
        schedule = {"scheduler": scheduler, "interval": fit.scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": "loss/validation", "interval": "epoch", "strict": False}  # type: ignore[dict-item]
        return {"optimizer": optimizer, "lr_scheduler": schedule}
