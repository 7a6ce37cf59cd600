"""Models of measurement noise."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.system.checks import InputError, positive_number, real_number


def blurred(values: Tensor, cells: float) -> Tensor:
    """Blur along the detector's cells and any rows, by a Gaussian with the standard deviation `cells`."""
    widths = [cells, 0, cells][-values.ndim :]
    return torch.from_numpy(scipy.ndimage.gaussian_filter(values.detach().numpy(), widths)) if cells else values


@dataclass(frozen=True)
class Noise:
    """Noise on sinograms. `noise(clean, seed)` returns a noisy copy, and the same one for the same seed.

    To add a kind, subclass it as a frozen dataclass, and define `apply`. Its fields are recorded with each result.

    Attributes:
        thickest: If it is not zero, a `DataModule` scales its samples to have about this largest line integral.

    Example:
        >>> @dataclass(frozen=True)
        ... class Stripes(Noise):
        ...     size: float = 0.01
        ...
        ...     def apply(self, clean, seed):
        ...         generator = torch.Generator().manual_seed(seed)
        ...         return clean + self.size * torch.randn(clean.shape[-1], generator=generator)
        >>> Stripes().to_dict()
        {'kind': 'Stripes', 'size': 0.01}
    """

    kind: ClassVar[str] = ""
    thickest = 0.0

    def __call__(self, clean: Tensor, seed: int = 0) -> Tensor:
        return self.apply(clean.cpu(), seed).to(clean)

    def apply(self, clean: Tensor, seed: int) -> Tensor:
        """Return a noisy copy of one sample's sinogram or sinograms. The same seed must give the same noise."""
        raise InputError(f"{type(self).__name__} adds no noise. Give it a method apply(self, clean, seed).")

    def varied(self, clean: Tensor, seed: int, dose: float, blur: float) -> Tensor:
        """Return a noisy copy at `dose` times the dose, through a detector that blurs by `blur` cells."""
        return blurred(torch.lerp(clean, self(clean, seed), dose**-0.5), blur)

    def power(self, frequencies: Tensor, geometry: Geometry) -> Tensor | None:
        """Return the noise's power at frequencies in cycles per unit length, or None if it depends on the signal.

        White noise has its variance as its power.
        """
        return None

    def to_dict(self) -> dict[str, Any]:
        """Return the kind and the settings as plain values."""
        return {"kind": self.kind or type(self).__name__, **asdict(self)}


@dataclass(frozen=True)
class GaussianNoise(Noise):
    """Independent normal noise.

    Args:
        level: The standard deviation of each sample, in the unit of the line integrals.
    """

    kind = "gaussian"
    level: float = 0.015

    def __post_init__(self) -> None:
        real_number("noise.level", self.level, least=0)

    def power(self, frequencies: Tensor, geometry: Geometry) -> Tensor:
        return torch.full_like(frequencies, self.level**2)

    def apply(self, clean: Tensor, seed: int) -> Tensor:
        if self.level == 0:
            return clean.clone()
        return self._standard(clean, torch.Generator().manual_seed(seed)).mul_(self.level).add_(clean)

    def _standard(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        return torch.randn(clean.shape, dtype=clean.dtype, generator=generator)


@dataclass(frozen=True)
class UniformNoise(GaussianNoise):
    """Independent uniform noise.

    Args:
        level: The standard deviation of each sample, in the unit of the line integrals.
    """

    kind = "uniform"

    def _standard(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        return torch.empty(clean.shape, dtype=clean.dtype).uniform_(-math.sqrt(3), math.sqrt(3), generator=generator)


@dataclass(frozen=True)
class CorrelatedNoise(GaussianNoise):
    """An Ornstein-Uhlenbeck process along the detector, independent from view to view.

    Attributes:
        level: The standard deviation.
        length: Two cells that are d cells apart have the correlation exp(-d / length).
    """

    kind = "correlated"
    length: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("noise.length", self.length)

    def power(self, frequencies: Tensor, geometry: Geometry) -> Tensor:
        # The double sum of Theorem 4.4 of Beckmann and Nickel, over the cells, is a geometric series.
        cells = geometry.detectors
        step = torch.exp(-1 / self.length + 2j * math.pi * frequencies * geometry.detector_spacing)
        series = step / (1 - step) - step * (1 - step**cells) / (cells * (1 - step) ** 2)
        return self.level**2 * (1 + 2 * series.real)

    def _standard(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        correlation, shocks = math.exp(-1 / self.length), super()._standard(clean, generator)
        shocks[..., 1:] *= math.sqrt(1 - correlation**2)
        from scipy.signal import lfilter  # It takes a second to import.

        return torch.from_numpy(lfilter([1.0], [1.0, -correlation], shocks.numpy())).to(clean)


@dataclass(frozen=True)
class PoissonNoise(Noise):
    """Photon counting: -ln(max(Poisson(photons exp(-attenuation g)), 0.1) / photons) / attenuation.

    Here g is the clean line integral.

    Attributes:
        photons: The mean count of a ray through air. LoDoPaB has 4096.
        attenuation: The attenuation per unit length that an image value of one stands for. LoDoPaB has 81.35858.
    """

    kind = "poisson"
    photons: float = 4096
    attenuation: float = 1.0

    def __post_init__(self) -> None:
        real_number("noise.photons", self.photons, 1, 1e12)
        positive_number("noise.attenuation", self.attenuation)

    def apply(self, clean: Tensor, seed: int) -> Tensor:
        return self.varied(clean, seed, 1.0, 0.0)

    def varied(self, clean: Tensor, seed: int, dose: float, blur: float) -> Tensor:
        """Scale the photons by `dose`, and blur the counts before the logarithm, as a detector does."""
        photons = self.photons * dose
        means = (photons * torch.exp(-self.attenuation * clean.detach().double())).clamp(max=1e15)
        counts = blurred(torch.as_tensor(np.random.default_rng(seed).poisson(means.numpy())).double(), blur).numpy()
        return torch.as_tensor(np.log(photons / np.maximum(counts, 0.1)) / self.attenuation)
