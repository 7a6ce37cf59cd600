"""A bank of filters, combined pixel by pixel: NN-FBP of Pelt and Batenburg (2013), with a linear path beside it."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.checks import InputError, LearnFBPWarning, whole_number
from learnfbp.filtering import FBPPlan
from learnfbp.filters import estimate_noise
from learnfbp.geometry import ParallelGeometry
from learnfbp.models.base import Reconstructor
from learnfbp.operators import check_tensor
from learnfbp.precision import full_precision
from learnfbp.storage import FilterFile

_TOLERANCE = 1.6  # A scan gets a warning beyond this factor from the training data. Half the dose is 1.41.


def band_windows(count: int, samples: int) -> Tensor:
    """Return overlapping hats (count, samples) that sum to one, and are narrower at low frequencies."""
    peaks, fractions = np.linspace(0, 1, count) ** 1.6, np.linspace(0, 1, samples)
    return torch.from_numpy(np.stack([np.interp(fractions, peaks, row) for row in np.eye(count)]))


class PixelMixer(nn.Module):
    """From the band values of a pixel, (..., bands), to its value: a linear mix plus a small perceptron.

    The buffers `centre`, `whitening` and `scale` bring the perceptron's input and output to unit size.
    """

    centre: Tensor
    whitening: Tensor
    scale: Tensor

    def __init__(self, bands: int, hidden: int) -> None:
        super().__init__()
        last = nn.Linear(hidden, 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(nn.Linear(bands, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), last)
        self.mix = nn.Parameter(torch.ones(bands), requires_grad=False)
        self.register_buffer("centre", torch.zeros(bands))
        self.register_buffer("whitening", torch.eye(bands))
        self.register_buffer("scale", torch.ones(()))

    @full_precision
    def forward(self, values: Tensor) -> Tensor:
        correction = self.network((values.to(self.mix.dtype) - self.centre) @ self.whitening)[..., 0] * self.scale
        return values @ self.mix.to(values.dtype) + correction.to(values.dtype)


class FilterBank(Reconstructor):
    """Several learnable filters, back-projected as one batch and combined pixel by pixel by a small network.

    Untrained, it equals Ram-Lak. It is not linear, so once trained it holds only for the geometry, the values and the
    noise of its training data. It warns about scans that are far from them.

    Args:
        geometry: The rays.
        filters: The number of filters.
        hidden: The width of the network's two hidden layers.
        interpolation: As for `FBP`.

    Attributes:
        windows: W of each filter at `frequencies`, with shape (filters, F).
        trained_on: The ranges of a view's peak (`values`) and of the noise level (`noise`) in the training data.
    """

    kind = "bank"

    def __init__(
        self, geometry: ParallelGeometry, filters: int = 8, hidden: int = 48, interpolation: str = "linear"
    ) -> None:
        super().__init__(geometry, "learned")
        self.plan = FBPPlan(geometry, interpolation)
        self.hidden = whole_number("hidden", hidden, most=1024)
        self.windows = nn.Parameter(
            band_windows(whole_number("filters", filters, 2, 64), len(self.frequencies)).float()
        )
        self.mixer = PixelMixer(filters, hidden)
        self.trained_on: dict[str, list[float]] = {}

    @property
    def pipeline(self) -> FBPPlan:
        """Another name for `plan`."""
        return self.plan

    @property
    def frequencies(self) -> Tensor:
        """The frequencies of `windows`, in cycles per unit length."""
        return self.plan.frequencies

    @full_precision
    def bands(self, sinogram: Tensor) -> Tensor:
        """Return the image under each filter: (..., views, cells) to (..., N, N, filters)."""
        return self.plan(sinogram[..., None, :, :], self.windows[:, None]).movedim(-3, -1)

    @full_precision
    def describe(self, sinogram: Tensor) -> dict[str, Tensor]:
        """Measure each sinogram in the terms of `trained_on`."""
        peaks = sinogram.detach().abs().amax(-1).median(-1).values
        return {"values": peaks, "noise": estimate_noise(sinogram, self.geometry)}

    @full_precision
    def forward(self, sinogram: Tensor) -> Tensor:
        """Reconstruct (..., views, cells) to (..., N, N)."""
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        if torch.compiler.is_compiling() or sinogram.numel() == 0:
            return self.mixer(self.bands(sinogram))
        if self.trained_on and not sinogram.is_meta:
            self._warn_if_unlike_training(sinogram)
        # Each pixel takes some hundred values on its way through the network, so a batch goes in parts.
        step = max(2, 2**18 // self.geometry.image_size**2)
        images = []
        for scans in sinogram.reshape(-1, *self.geometry.sinogram_shape).split(step):
            images += [self.mixer(pixels) for pixels in self.bands(scans).flatten(0, 2).split(2**13)]
        return torch.cat(images).reshape(*sinogram.shape[:-2], *self.geometry.image_shape)

    def _warn_if_unlike_training(self, sinogram: Tensor) -> None:
        floor = 1e-3 * self.trained_on["values"][1]  # Noise below this does not matter.
        for name, measured in self.describe(sinogram).items():
            found, (low, high) = float(measured.median()), self.trained_on[name]
            if not low / _TOLERANCE - floor <= found <= high * _TOLERANCE + floor:
                warnings.warn(
                    f"This scan is far {'above' if found > high else 'below'} the bank's training data in its {name} "
                    f"({low:.3g} to {high:.3g} there). Train a bank on data like it, or use the filter `auto`.",
                    LearnFBPWarning,
                    stacklevel=2,
                )

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        options = {"filters": len(self.windows), "hidden": self.hidden, "interpolation": self.plan.interpolation}
        arrays = {name: values.numpy(force=True) for name, values in self.state_dict().items()}
        return options | {"trained_on": self.trained_on}, arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: ParallelGeometry) -> Self:
        if not geometry.matches(file.geometry):
            raise InputError(
                f"A filter bank is not linear, and holds only for its own geometry: {file.geometry}. "
                f"Here there are {geometry}, or other angles. Train a bank for this geometry, or use `auto`."
            )
        options = dict(file.options)
        trained_on = options.pop("trained_on")
        bank = cls(file.geometry, **options)
        bank.load_state_dict({name: torch.from_numpy(values) for name, values in file.arrays.items()})
        bank.trained_on = trained_on
        return bank
