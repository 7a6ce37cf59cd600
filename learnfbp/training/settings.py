"""What to fit, and how."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from learnfbp.models import MAX_FILTERS, MAX_HIDDEN, MAX_ROUNDS, MODELS, Maker, Network, check_layers, name_of, takes
from learnfbp.operators import INTERPOLATIONS
from learnfbp.system.checks import InputError, flag, one_of, positive_number, whole_number
from learnfbp.training.losses import BY_NAME, arguments_of

Loss = str | Callable[..., torch.Tensor]


@dataclass(frozen=True)
class ModelSettings:
    """The kind of model to fit, and its size.

    Attributes:
        kind: `fbp`, `svd`, `bank`, `loop` or any other row of `MODELS`, or `module` for a `network`.
        interpolation: By default `linear` for every FBP, and `DataModule.interpolation` for the SVD and `tv`.
        per_angle: Give an FBP one window for each view.
        angular_interpolation: Interpolate between the views in every FBP (MFBA of Rieder and Schneck).
        filters: The number of filters in a bank. By default the fit chooses `filters`, `hidden` and `layers`.
        hidden: The width of a bank's network.
        layers: The network's convolutional layers. With 0, it sees single pixels.
        across_slices: Let the model and the baselines read across the slices of each volume.
        pad_edges: As for `FBP`, for objects that are wider than the detector.
        network: The class of your own module, or a `partial` of it. It is called with `geometry=`.
        rounds: The iterations of a loop. By default the loop chooses them.
        pretrained: Whether a loop starts from the weights in the package, or the file of another loop.
        decomposition: That of an SVD, `dense` or `disc`. By default `Spectral` chooses it.
        denoiser: For a loop, the class of a denoiser to take in place of its network, or a `partial` of it.
    """

    kind: str = "fbp"
    interpolation: str | None = None
    per_angle: bool = False
    angular_interpolation: bool = False
    filters: int | None = None
    hidden: int | None = None
    layers: int | None = None
    across_slices: bool = False
    pad_edges: bool = False
    network: Maker | None = None
    rounds: int | None = None
    pretrained: bool | str = True
    decomposition: str | None = None
    denoiser: Maker | None = None

    @property
    def own_class(self) -> Maker | None:
        """The class that a file of this model needs again: the network's or the denoiser's."""
        return self.network or self.denoiser

    @property
    def name(self) -> str:
        """The kind, or the name of the network's class."""
        return name_of(self.network).rpartition(".")[2] if self.network else self.kind

    def __post_init__(self) -> None:
        if self.network is not None:
            object.__setattr__(self, "kind", Network.kind)
        if self.denoiser is not None and self.kind != "loop":
            raise InputError("model.denoiser is the prior of a loop. Add model=loop.")
        if self.rounds is not None:
            whole_number("model.rounds", self.rounds, most=MAX_ROUNDS)
        if not isinstance(self.pretrained, str):
            flag("model.pretrained", self.pretrained)
        if one_of("model", self.kind, MODELS) == Network.kind and self.network is None:
            raise InputError("A model of the kind `module` needs its class. Set model._target_.")
        flag("model.across_slices", self.across_slices)
        flag("model.pad_edges", self.pad_edges)
        if self.interpolation is not None:
            one_of("model.interpolation", self.interpolation, INTERPOLATIONS)
        flag("model.per_angle", self.per_angle)
        flag("model.angular_interpolation", self.angular_interpolation)
        if self.filters is not None:
            whole_number("model.filters", self.filters, 2, MAX_FILTERS)
        if self.hidden is not None:
            whole_number("model.hidden", self.hidden, most=MAX_HIDDEN)
        if self.layers is not None:
            check_layers("model.layers", self.layers)


@dataclass(frozen=True)
class FitSettings:
    """The settings of Adam and of the exact fit.

    Attributes:
        learning_rate: Adam's rate. The parameters have no unit and are of order one, so one rate serves all data.
        plain: Train as Kabri et al. do: the coefficients in their own units, from zero, at a constant rate.
        pixel_steps: The steps that a bank's network takes on cached band images, before the whole bank is trained.
        exact_tolerance: The exact fit stops when four steps lower the loss by less than this fraction.
        exact_steps: The most passes over the data that the exact fit takes.
        loss: What Adam minimises: the mean squared error, `mse`, the mean absolute error, `l1`, or a function of
            the images and their truths. It may also name `sinograms`, `geometry` and `model`, and leave out the
            truths, as `Splitting`, `Recorrupted` and `Equivariant` do.
        network_rate: The learning rate of a network, in place of `learning_rate`.
        steps: The steps of Adam, unless the epochs are given. By default 300, 150 for the SVD on the disc, and
            1,000 for a network.
        optimizer: In place of Adam: a function of the parameters, such as `partial(torch.optim.SGD, momentum=0.9)`.
        scheduler: In place of the cosine: a function of the optimiser, such as `partial(StepLR, step_size=100)`.
        scheduler_interval: Whether the scheduler takes a step after each `step` or each `epoch`.
        learn_angles: Have `learnfbp train` first learn the angles of the views, with `learned_angles`.
    """

    learning_rate: float = 0.05
    plain: bool = False
    pixel_steps: int = 6000
    exact_tolerance: float = 1e-5
    exact_steps: int = 200
    loss: Loss = "mse"
    network_rate: float = 1e-3
    steps: int | None = None
    optimizer: Callable[..., Any] | None = None
    scheduler: Callable[..., Any] | None = None
    scheduler_interval: str = "step"
    learn_angles: bool = False

    @cached_property
    def asks_for_scans(self) -> bool:
        """Whether the loss names the sinograms, the geometry or the model."""
        return any(name in BY_NAME for name in arguments_of(self.loss))

    @cached_property
    def needs_truth(self) -> bool:
        """Whether the loss reads the ground truth."""
        return "truths" in arguments_of(self.loss)

    def __post_init__(self) -> None:
        positive_number("fit.learning_rate", self.learning_rate)
        positive_number("fit.learning_rate", self.network_rate)
        if not callable(self.loss):
            one_of("fit.loss", self.loss, ("mse", "l1"))
        arguments_of(self.loss)  # This refuses an argument that nothing can fill.
        if self.steps is not None:
            whole_number("fit.steps", self.steps)
        one_of("scheduler.interval", self.scheduler_interval, ("step", "epoch"))
        flag("fit.plain", self.plain)
        flag("fit.learn_angles", self.learn_angles)
        whole_number("fit.pixel_steps", self.pixel_steps)
        positive_number("fit.exact_tolerance", self.exact_tolerance)
        whole_number("fit.exact_steps", self.exact_steps)


@dataclass(frozen=True)
class TrainerSettings:
    """Where and for how long Lightning's Trainer runs.

    Attributes:
        max_epochs: By default, as many as give about 300 steps (40 for a bank), and at least one.
        accelerator: `cpu`, `cuda`, `mps`, `gpu` or `auto`. It applies to Adam; the other fits run on the CPU.
        devices: The processes on each machine. With more than one in all, the run uses DDP.
        num_nodes: The machines.
        folder: Where checkpoints and TensorBoard events go. Training resumes from a checkpoint found there.
            Without it, your own logger and callbacks write to `lightning_logs`.
        device_index: Which GPU a single process takes. By default the first.
        callbacks: Functions that each return one of Lightning's callbacks, anew for each run of the Trainer.
        logger: The class of a logger, or a `partial` of it, or None for no logger.
        arguments: Any further arguments of the Trainer.
        hyper_parameters: Plain values for the logger to record.
    """

    max_epochs: int | None = None
    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    folder: Path | None = None
    device_index: int | None = None
    callbacks: Sequence[Callable[[], Any]] = ()
    logger: Callable[..., Any] | None = TensorBoardLogger
    arguments: Mapping[str, Any] = field(default_factory=dict)
    hyper_parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.max_epochs is not None:
            whole_number("trainer.max_epochs", self.max_epochs)
        one_of("trainer.accelerator", self.accelerator, ("cpu", "cuda", "mps", "gpu", "auto"))
        whole_number("trainer.devices", self.devices, most=256)
        whole_number("trainer.num_nodes", self.num_nodes)
        for name in self.arguments:
            if not takes(lightning.Trainer, name):
                raise InputError(f"Lightning's Trainer has no argument {name!r}. Check trainer.{name}.")

    @classmethod
    def on(cls, device: torch.device) -> "TrainerSettings":
        """Return the settings for one device. The CPU stands in for one that Lightning does not know."""
        return cls(accelerator=device.type, device_index=device.index) if device.type in ("cuda", "mps") else cls()

    @property
    def hardware(self) -> dict[str, Any]:
        """The arguments that Lightning's Trainer and Fabric share."""
        strategy = "ddp" if self.devices * self.num_nodes > 1 else "auto"
        return {
            "accelerator": self.accelerator,
            "devices": self.devices if self.device_index is None else [self.device_index],
            "num_nodes": self.num_nodes,
            "strategy": strategy,
        }
