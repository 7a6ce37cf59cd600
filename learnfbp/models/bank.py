"""A bank of filters, whose images a small network combines."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.estimation import estimate_noise
from learnfbp.fbp_plans import FBPPlan, make_plan
from learnfbp.filters import Filter, QuietAuto
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.mixers import ConvolutionalMixer, Mixer, PixelMixer
from learnfbp.models.stages import Stages, rows_of
from learnfbp.models.trained_views import ViewRange, check_sampling, stored_ranges
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, LearnFBPWarning, flag, whole_number
from learnfbp.system.precision import full_precision

LEARN = "learn"  # The name of the filter that a scan trains for itself.
MAX_FILTERS, MAX_HIDDEN, MAX_LAYERS = 64, 1024, 32
_TOLERANCE = 1.6  # A scan gets a warning beyond this factor from the training data. Half the dose is 1.41.
_NEGLIGIBLE_NOISE = 1e-3  # A share of the values. Smaller differences in the noise give no warning.
_HARMLESS_NOISE = 0.05  # A gain may always raise the noise to this share of the values.
_MOST_GAIN = 1e12  # The gain for a scan of zeros.
_PIXELS_AT_ONCE = 2**18
_NO_ARGUMENTS = ("trained_on", "trained_views", "across_slices")  # Options of a file that the class does not take.
_CROWDING = 1.6  # The power that crowds the bands towards low frequencies, where most of the signal is.


def band_windows(count: int, samples: int) -> Tensor:
    """Return overlapping hats (count, samples) that sum to one, and are narrower at low frequencies."""
    peaks, fractions = np.linspace(0, 1, count) ** _CROWDING, np.linspace(0, 1, samples)
    return torch.from_numpy(np.stack([np.interp(fractions, peaks, row) for row in np.eye(count)]))


class Bank(Reconstructor):
    """The base of `FilterBank` and `VolumeBank`: a `mixer` combines several filtered images of each slice.

    It keeps the ranges of the training data, and scales other scans into them.
    """

    kind = "bank"
    needs_training = True
    title = "The filters of the bank ({name})"
    windows: nn.Parameter
    mixer: Mixer

    def __init__(self, geometry: Geometry, hidden: int, layers: int, interpolation: str, pad_edges: bool) -> None:
        super().__init__(geometry, "learned")
        self.plan = make_plan(geometry, interpolation, pad_edges=pad_edges)
        self.hidden, self.layers = whole_number("hidden", hidden, most=MAX_HIDDEN), check_layers("layers", layers)
        self.trained_on: dict[str, list[float]] = {}
        self._trained_views = [ViewRange.of(geometry)]
        self._checks_each_call = True

    @abstractmethod
    def bands(self, sinogram: Tensor) -> Tensor:
        """Return the mixer's input, with the bands in the last dimension."""

    def record_training(self, ranges: dict[str, list[float]]) -> None:
        """Keep the ranges of the training data, in the terms of `describe`."""
        self.trained_on = ranges

    def _with_views(self, geometry: Geometry) -> Self:
        check_sampling("A filter bank", geometry, self.geometry, self._trained_views)
        other = self._shallow_copy()
        other.geometry, other.plan = geometry, make_plan(geometry, **self.plan.options)
        return other

    @property
    def frequencies(self) -> Tensor:
        """The frequencies of `windows`, in cycles per unit length."""
        return self.plan.frequencies

    @full_precision
    def describe(self, sinogram: Tensor) -> dict[str, Tensor]:
        """Return the median peak of the views (`values`) and the noise level (`noise`) of each sinogram."""
        peaks = sinogram.detach().abs().amax(-1).median(-1).values
        return {"values": peaks, "noise": estimate_noise(sinogram, self.geometry)}

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return {f"band {index}": Filter.on(self.plan, row) for index, row in enumerate(self.windows, 1)}

    def under_auto(self) -> FBP:
        return FBP(self.geometry, QuietAuto(), across_slices=self.across_slices, **self.plan.options)

    def judge_once(self, sinogram: Tensor) -> None:
        """Fold the volume's gain into the mixer, so that all slices share the gain, and a recipe stores it."""
        if self.trained_on and (gain := float(self._checked_gains(sinogram[None]))) != 1:
            self.mixer.centre = self.mixer.centre / gain
            self.mixer.whitening = self.mixer.whitening * gain
            self.mixer.scale = self.mixer.scale / gain
            self.trained_on = {name: [end / gain for end in ends] for name, ends in self.trained_on.items()}
        self.stop_warning()

    def stop_warning(self) -> None:
        self._checks_each_call = False

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        # A supervised bank has learned the effect of its own padding, so the scan must not change that.
        return file.options | (found if file.method == LEARN else {}) | given

    def _checked_gains(self, scans: Tensor) -> Tensor:
        """Return a gain for each of a batch of scans, and warn if the median scan is far from `trained_on`."""
        measured = self.describe(scans)
        values, noise = (measured[name].cpu().reshape(len(scans), -1).median(1).values for name in ("values", "noise"))
        gains = self._gains(values, noise)
        advice = "Train a bank on data like it, or use the filter `auto`."
        is_scaled = float(gains.median()) != 1
        self._warn_if_far("values", values, "It is scaled towards them, and its image back." if is_scaled else advice)
        self._warn_if_far("noise", noise * gains, advice)
        return gains

    def _gains(self, values: Tensor, noise: Tensor) -> Tensor:
        """Return the gain of each scan: 1 within the range of the training, and else one that reaches its middle.

        The gain is capped by the noise that it would cause. So a slice of air or of a faint object is not scaled.
        """
        low, high = self.trained_on["values"]
        middle = (low + high) / 2
        allowed_noise = max(self.trained_on["noise"][1], _HARMLESS_NOISE * middle)
        gains = torch.minimum(middle / values, allowed_noise / noise).clamp(max=_MOST_GAIN)
        is_below = (values < low / _TOLERANCE) & (gains > _TOLERANCE)
        is_above = (values > high * _TOLERANCE) & (gains > 0)
        return torch.where(is_below | is_above, gains, 1.0)

    def _warn_if_far(self, name: str, measured: Tensor, consequence: str) -> None:
        floor = _NEGLIGIBLE_NOISE * self.trained_on["values"][1]
        found, (low, high) = float(measured.median()), self.trained_on[name]
        if not low / _TOLERANCE - floor <= found <= high * _TOLERANCE + floor:
            warnings.warn(
                f"This scan is far {'above' if found > high else 'below'} the bank's training data in its {name} "
                f"({low:.3g} to {high:.3g} there). {consequence}",
                LearnFBPWarning,
                stacklevel=3,
            )

    def _options(self) -> dict[str, Any]:
        sizes = {"hidden": self.hidden, "layers": self.layers}
        return sizes | {"interpolation": self.plan.interpolation, "pad_edges": self.plan.pad_edges}

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        options, arrays = super()._contents()
        return options | {"trained_on": self.trained_on, "trained_views": self._trained_views}, arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        ranges = stored_ranges(file.options, file.geometry)
        check_sampling("A filter bank", geometry, file.geometry, ranges)
        bank = cls(geometry, **{name: value for name, value in file.options.items() if name not in _NO_ARGUMENTS})
        state = {name: torch.from_numpy(values) for name, values in file.arrays.items()}
        # Another axis or image size gives another length of the FFT.
        windows = [Filter(window, geometry.axis_spacing).sample(bank.plan) for window in state["windows"]]
        bank.load_state_dict(state | {"windows": torch.cat(windows)})
        bank.trained_on, bank._trained_views = file.options["trained_on"], ranges
        return bank


class FilterBank(Bank):
    """Several learnable filters, back-projected as one batch and combined by a small network.

    Untrained, it equals Ram-Lak. It is not linear, so once trained it holds only for the sampling, the values and the
    noise of its training data. A scan y with other values, as in another unit, is brought into their range by a gain g,
    and its image is f(g y) / g. The bank warns about scans that are far from its training data.

    Args:
        geometry: The rays.
        filters: The number of filters.
        hidden: The width of the network's hidden layers.
        interpolation: As for `FBP`.
        layers: The number of convolutional layers, from 2 up. With 0, the network is a perceptron on single pixels.
        pad_edges: As for `FBP`.
        dilated: Run the convolutions on the pixels themselves, with gaps, and not on squares of 2 x 2 pixels.

    Attributes:
        windows: W of each filter at `frequencies`, with shape (filters, F).
        trained_on: The ranges of a view's peak (`values`) and of the noise level (`noise`) in the training data.
    """

    def __init__(
        self,
        geometry: Geometry,
        filters: int = 8,
        hidden: int = 48,
        interpolation: str = "linear",
        layers: int = 0,
        pad_edges: bool = False,
        dilated: bool = False,
    ) -> None:
        super().__init__(geometry, hidden, layers, interpolation, pad_edges)
        self.plan.prepare_each()
        self.dilated = flag("dilated", dilated) and layers > 0
        bands = whole_number("filters", filters, 2, MAX_FILTERS)
        self.windows = nn.Parameter(band_windows(bands, len(self.frequencies)).float())
        if self.layers:
            self.mixer = ConvolutionalMixer(bands, self.hidden, self.layers, self.dilated)
        else:
            self.mixer = PixelMixer(bands, self.hidden)

    @full_precision
    def bands(self, sinogram: Tensor) -> Tensor:
        """Return the image under each filter: (..., views, cells) to (..., N, N, filters)."""
        return self.plan.under_each(sinogram, self.windows).movedim(-3, -1)

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N). `geometry` gives other views, such as a sixth fewer."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        item = self.geometry.sinogram_shape
        scans, shape = sinogram.reshape(-1, *item), (*sinogram.shape[: -len(item)], *self.geometry.image_shape)
        if torch.compiler.is_compiling():
            return self.mixer(self.bands(scans).flatten(0, -4)).reshape(shape)
        if len(scans) == 0:
            return sinogram.new_zeros(shape)
        if not (self._checks_each_call and self.trained_on) or sinogram.is_meta:
            return self._images(scans).reshape(shape)
        gains = self._checked_gains(scans).to(scans).reshape(-1, *[1] * len(item))
        return (self._images(scans * gains) / gains).reshape(shape)

    def _with_views(self, geometry: Geometry) -> Self:
        other = super()._with_views(geometry)
        other.plan.prepare_each()
        return other

    def _images(self, scans: Tensor) -> Tensor:
        step = max(1, _PIXELS_AT_ONCE // self.geometry.image_size**2)
        bands = (self.bands(some).flatten(0, -4) for some in scans.split(step if scans.ndim == 3 else 1))
        images = torch.cat([self.mixer.in_parts(some) for many in bands for some in many.split(step)])
        return images.reshape(len(scans), *self.geometry.image_shape)

    def stages(self) -> Stages:
        return _Bands(self)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"filters": len(self.windows), "dilated": self.dilated}


class _Bands(Stages):
    def __init__(self, bank: FilterBank) -> None:
        super().__init__(bank.plan)
        self._bank, self.bands = bank, len(bank.windows)

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        return plan.under_each(rows_of(examined, rows), self._bank.windows)

    def combine(self, bands: Mapping[int, Tensor], number: int) -> Tensor:
        return self._bank.mixer.in_parts(bands[number].movedim(0, -1).contiguous()[None])[0]


def check_layers(name: str, layers: int) -> int:
    """Return a number of convolutional layers, if a bank can have it."""
    if whole_number(name, layers, 0, MAX_LAYERS) == 1:
        raise InputError(f"{name} must be 2 or more, or 0 for a network on single pixels, not 1.")
    return layers
