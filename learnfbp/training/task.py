"""The argument and the result of every way to fit."""

from functools import cached_property
from typing import NamedTuple

import torch

from learnfbp.data import DataModule
from learnfbp.fbp_plans import make_plan
from learnfbp.filters import WaveSums
from learnfbp.models import Reconstructor, Spectral
from learnfbp.system.checks import InputError
from learnfbp.training import statistics
from learnfbp.training.monitor import History
from learnfbp.training.settings import FitSettings, ModelSettings, TrainerSettings
from learnfbp.training.statistics import Powers


class Result(NamedTuple):
    """A fitted model, the loss curves if Adam fitted it, and its label if that is not the method's name."""

    model: Reconstructor
    history: History | None = None
    label: str | None = None


class Task:
    """The data, the settings, and the statistics that methods share. Each is one pass, made when first needed."""

    def __init__(
        self,
        data: DataModule,
        model: ModelSettings | None = None,
        fit: FitSettings | None = None,
        trainer: TrainerSettings | None = None,
    ) -> None:
        self.data, self.model = data, model or ModelSettings()
        self.settings, self.trainer = fit or FitSettings(), trainer or TrainerSettings()
        self.projector = self.model.interpolation or data.interpolation  # For the methods that invert `Radon` itself.
        # Under `exact`, a view at 45 degrees weighs more on the pixels of the diagonal, so an FBP draws a line there.
        self.use_interpolation(self.model.interpolation or "linear")
        if self.model.across_slices and not data.has_volumes:
            raise InputError("model.across_slices needs volumes. Use data=volumes, or give data.slices.")
        if self.model.across_slices and self.model.per_angle:
            raise InputError("A window across slices is the same for all views. Leave out model.per_angle.")

    def use_interpolation(self, name: str) -> None:
        """Set the interpolation of every FBP, before anything is fitted."""
        self.interpolation = name
        self.plan = make_plan(self.data.geometry, name, self.model.angular_interpolation, self.model.pad_edges)

    @cached_property
    def view_powers(self) -> Powers:
        """The terms of equation (17) of Kabri et al., for all views together or for each, as the model asks."""
        powers = statistics.view_powers(self.plan, self.data.batches("train"))
        return powers if self.model.per_angle else powers.shared(torch.from_numpy(self.data.geometry.view_weights()))

    @cached_property
    def wave_sums(self) -> WaveSums:
        """The signal and noise spectra from which a window across slices is solved."""
        return statistics.wave_sums(self.plan.plane, self.data.batches("train"))

    @cached_property
    def spectral_powers(self) -> Powers:
        """The terms of equation (9) of Kabri et al. for each singular value, on the scale of the image."""
        model = Spectral(self.data.geometry, self.projector, decomposition=self.model.decomposition)
        return statistics.spectral_powers(model, self.data.examples("train"))

    @cached_property
    def noise_level(self) -> float:
        """The noise's standard deviation."""
        known = self.data.describe_noise().get("level")
        return statistics.noise_level(self.data.batches("train", self.data.quick_count)) if known is None else known

    @cached_property
    def image_power(self) -> float:
        """The mean square of the first training images."""
        return statistics.image_power(self.data.examples("train", self.data.batch_size))
