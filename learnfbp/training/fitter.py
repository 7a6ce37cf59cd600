"""The table of methods, and `Fitter`, which turns their names into models."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from learnfbp.checks import InputError
from learnfbp.data.module import Batch, DataModule
from learnfbp.filters import Filter, Optimized
from learnfbp.filters.closed_forms import image_window, plane_window
from learnfbp.filters.names import FILTERS, FilterLike, as_filter, is_filter_name
from learnfbp.filters.pipeline import Pipeline
from learnfbp.models import FBP, Discrepancy, FilterBank, Reconstructor, Spectral
from learnfbp.models.decomposition import check_size
from learnfbp.training import closed_form
from learnfbp.training.adam import Stage, measured_in, train
from learnfbp.training.bank import train_bank
from learnfbp.training.closed_form import Powers
from learnfbp.training.distributed import mean_over
from learnfbp.training.exact import exact_window
from learnfbp.training.monitor import History
from learnfbp.training.settings import FitSettings, ModelSettings, TrainerSettings
from learnfbp.training.tuning import best_window


@dataclass
class _WithoutNoise:
    batches: Iterable[Batch]

    def __iter__(self) -> Iterator[Batch]:
        return (batch._replace(noisy=batch.clean) for batch in self.batches)


class Fitter:
    """Makes any method's model for one data set. Methods share the passes over the data that they have in common.

    A name is one of `METHODS`, or any filter name of `FBP`. It means the method for `model.kind` if there is one, and
    else the one for FBP or for the SVD. A prefix, as in `svd/analytic`, chooses another kind.

    Attributes:
        histories: The loss curves of the methods that Adam fitted, by name.

    Example:
        >>> from learnfbp import ParallelGeometry, data
        >>> module = data.DataModule(data.Ellipses(train_size=32), ParallelGeometry(16, 24), data.GaussianNoise(0.02))
        >>> Fitter(module).fit("analytic-fov").method
        'analytic-fov'
    """

    def __init__(
        self,
        data: DataModule,
        model: ModelSettings | None = None,
        fit: FitSettings | None = None,
        trainer: TrainerSettings | None = None,
    ) -> None:
        self.data, self.model = data, model or ModelSettings()
        self.settings, self.trainer = fit or FitSettings(), trainer or TrainerSettings()
        self.histories: dict[str, History] = {}
        self._interpolation = self.model.interpolation or data.interpolation
        self._pipeline = Pipeline(data.geometry, self._interpolation, self.model.angular_interpolation)

    def resolve(self, name: str) -> tuple[str, str]:
        """Return the kind of model and the method that `name` stands for, without fitting anything."""
        prefix, _, method = str(name).rpartition("/")
        if not prefix and is_filter_name(method):
            as_filter(method)
            return "fbp", method
        kind = next(
            (kind for kind in ([prefix] if prefix else [self.model.kind, *METHODS]) if method in METHODS.get(kind, ())),
            None,
        )
        if kind is None:
            fits = dict.fromkeys(method for methods in METHODS.values() for method in methods)
            raise InputError(f"Unknown method {name!r}. Choose from: {', '.join([*fits, *FILTERS])}.")
        if kind == "svd":
            check_size(self.data.geometry)
        return kind, method

    def fit(self, name: str) -> Any:
        """Return the module of a method, of whichever class that is, fitted to the training split if it needs that."""
        kind, method = self.resolve(name)
        if is_filter_name(method):
            return self._named_filter(method)
        model = METHODS[kind][method](self)
        if isinstance(model, Reconstructor):
            model.method = model.method if method == "tuned-window" else method
            model.noise = self.data.describe_noise()
        if method == "adam":
            self.histories[name] = self._history
        return model.requires_grad_(False).eval()

    @cached_property
    def spectral_powers(self) -> Powers:
        """The terms of equation (9) of Kabri et al. for each singular value, on the scale of the image."""
        return closed_form.spectral_powers(self._svd(), self.data.batches("train"))

    @cached_property
    def _view_powers(self) -> Powers:
        powers = closed_form.view_powers(self._pipeline, self.data.batches("train"))
        return powers if self.model.per_angle else powers.shared(torch.from_numpy(self.data.geometry.view_weights()))

    @cached_property
    def _noise_level(self) -> float:
        known = self.data.describe_noise().get("level")
        return closed_form.noise_level(self.data.batches("train", self.data.quick_count)) if known is None else known

    @cached_property
    def _image_power(self) -> float:
        first = self.data.batches("train", self.data.batch_size)
        return float(mean_over(first, lambda batch: batch.image.double().square().mean((1, 2)).sum(), "Images"))

    def _fbp(self, design: FilterLike | Tensor = "ram-lak", learnable: bool = False) -> FBP:
        return FBP(
            self.data.geometry,
            Filter.on(self._pipeline, design) if isinstance(design, Tensor) else design,
            self._interpolation,
            learnable,
            per_angle=learnable and self.model.per_angle,
            angular_interpolation=self.model.angular_interpolation,
        )

    def _svd(self, factors: Tensor | None = None, learnable: bool = False) -> Spectral:
        model = Spectral(self.data.geometry, self._interpolation, learnable)
        if factors is not None:
            model.factors.data.copy_(factors)
        return model

    def _named_filter(self, name: str) -> FBP:
        design, data = as_filter(name), self.data
        spectrum = partial(data.noise.power, geometry=data.geometry)
        if isinstance(design, Optimized) and design.noise is None and "level" in data.describe_noise():
            design = replace(design, noise=spectrum)  # type: ignore[arg-type]
        model = self._fbp(design)
        model.method = name
        return model

    def _adam(self, model: FBP | Spectral, name: str, unit: Tensor | None) -> nn.Module:
        """Train the parameter `name`: as it is, or from zero in multiples of `unit`."""

        def run(parameter: Tensor) -> History:
            stage = Stage(model.kind, [(self.settings.learning_rate, [parameter])], decay=not self.settings.plain)
            return train(model, stage, self.data, self.trainer, self._image_power)

        if unit is None:
            self._history = run(getattr(model, name))
        else:
            with measured_in(unit, model, name) as parameter:
                self._history = run(parameter)
        return model

    def _fbp_adam(self) -> nn.Module:
        geometry = self.data.geometry
        # The paper's filter is followed by the plain transpose, and so carries all the factors of FBP.
        paper_ramp = torch.pi / geometry.views * self._pipeline.ramp / geometry.pixel_size**2
        return self._adam(self._fbp(learnable=True), "window", 1 / paper_ramp if self.settings.plain else None)

    def _svd_adam(self) -> nn.Module:
        model = self._svd(learnable=True)
        if self.settings.plain:
            return self._adam(model, "factors", model.singular_values)
        # Steps of one size in all factors would blow up the noise along the smallest singular values.
        tikhonov = plane_window(model.singular_values**2 * self._image_power, torch.tensor(self._noise_level**2))
        return self._adam(model, "factors", tikhonov)

    def _bank_adam(self) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.data.seed)
            bank = FilterBank(self.data.geometry, self.model.filters, self.model.hidden, self._interpolation)
        self._history = train_bank(bank, self.data, self.settings, self.trainer)
        return bank

    def _exact(self, noisy: bool) -> Tensor:
        signal, noise, _ = self._view_powers
        batches = self.data.batches("train") if noisy else _WithoutNoise(self.data.batches("train"))
        start, limits = image_window(signal, noise * noisy, self._pipeline), self.settings
        return exact_window(
            self._pipeline, batches, start, signal + noise * noisy, limits.exact_tolerance, limits.exact_steps
        )

    def _expected(self) -> Spectral:
        return self._svd(closed_form.expected_factors(self._svd(), self.spectral_powers.signal, self._noise_level))


# The methods that look at the data, for each kind of model. `FILTERS` has those that do not.
METHODS: dict[str, dict[str, Callable[[Fitter], nn.Module]]] = {
    "fbp": {
        "adam": Fitter._fbp_adam,
        "exact": lambda f: f._fbp(f._exact(noisy=True)),
        "analytic": lambda f: f._fbp(plane_window(*f._view_powers)),
        "analytic-clean-ramp": lambda f: f._fbp(plane_window(*f._view_powers) * f._exact(noisy=False)),
        "analytic-fov": lambda f: f._fbp(image_window(f._view_powers.signal, f._view_powers.noise, f._pipeline)),
        "tuned-window": lambda f: f._fbp(best_window(f._pipeline, f.data.batches("validation", f.data.quick_count))),
    },
    "svd": {
        "adam": Fitter._svd_adam,
        "analytic": lambda f: f._svd(plane_window(*f.spectral_powers)),
        "exact": lambda f: f._svd(plane_window(*f.spectral_powers)),  # Equation (9) is the exact minimiser.
        "analytic-expected": Fitter._expected,
        "tikhonov": lambda f: Discrepancy(f._svd(), "tikhonov", f._noise_level),
        "truncated-svd": lambda f: Discrepancy(f._svd(), "truncated-svd", f._noise_level),
    },
    "bank": {"adam": Fitter._bank_adam},
}
