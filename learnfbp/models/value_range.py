"""The values on which a network was trained, and the gain that brings another scan into their range.

A network f is not linear, so it fails on a scan in another unit. For a scan y with the gain g, f(g y) / g is returned.
"""

import math
from collections import deque
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.fbp import FBP
from learnfbp.system.checks import real_number
from learnfbp.system.precision import full_precision

_REMEMBERED = 4096  # The range is that of the last so many slices of the training.
_SMOOTH_FILTER = "hann:0.5"  # With this filter, an image's peak is the object's, and hardly the noise's.
_QUIET = 0.25  # The noise is read at this quantile of the cells, since the object's edges inflate the others.
_USUAL = 0.75  # The quantile of the training samples to which other scans are scaled.
_FAINTEST = 0.1  # A training sample under this share of the usual peak counts as air, and does not widen the range.
_MARGIN = 1.25  # The range reaches so far beyond the samples that were seen.
_LEAST_RISE = 2.0  # A faint scan is scaled up only by more than this, since scaling raises its noise too.
_SAME_NOISE = 2.0  # Noise within this factor of the training's shows that a scan has the training's unit.
_HARMLESS_NOISE = 0.5  # A gain may always raise the noise to this share of the usual line integral.
_MOST_GAIN = 1e12  # The gain for a scan of zeros.


class ValueRange(NamedTuple):
    """The `least` and `most` peak of the training data, and its usual `peak`, `mean` and `noise` (`Gauge.sizes`)."""

    least: float
    most: float
    peak: float
    mean: float
    noise: float

    @classmethod
    def of(cls, sizes: np.ndarray) -> Self | None:
        """Summarise the training samples, (samples, 3), without those of air. Zeros alone give no range."""
        sizes = sizes[(sizes[:, 0] > 0) & np.isfinite(sizes).all(1)]
        if not len(sizes):
            return None
        is_air = sizes[:, 1] < sizes[:, 2]
        shown = sizes if is_air.all() else sizes[~is_air]
        peak, mean, noise = np.quantile(shown, _USUAL, axis=0).tolist()
        least = shown[shown[:, 0] >= _FAINTEST * peak, 0].min()
        return cls(float(least), float(sizes[:, 0].max()), peak, mean, noise)

    @classmethod
    def from_file(cls, values: dict[str, float]) -> Self:
        """Check a stored range."""
        return cls(*(real_number(f"The network's trained_on.{name}", values[name], 0) for name in cls._fields))

    def gains(self, sizes: Tensor) -> Tensor:
        """Return a gain for each row of `sizes`. It is exactly 1 within the range.

        Beyond the range, the gain gives a scan the usual peak, unless the noise would then exceed that of the training.
        A slice of air or of a faint object stays as it is, if it has the noise of the training.
        """
        peak, mean, noise = sizes.unbind(-1)
        allowed_noise = max(self.noise, _HARMLESS_NOISE * self.mean)
        gains = torch.minimum(self.peak / peak, allowed_noise / noise).clamp(max=_MOST_GAIN)
        has_same_noise = (noise * _SAME_NOISE > self.noise) & (noise < self.noise * _SAME_NOISE)
        has_same_unit = has_same_noise & ((mean < noise) | (peak > _FAINTEST * self.peak))
        is_below = (peak * _MARGIN < self.least) & (gains > _LEAST_RISE) & ~has_same_unit
        return torch.where(is_below | (peak > self.most * _MARGIN), gains, 1.0)


class Gauge:
    """Measures the scale of scans for a network. It is no torch module, and so stays out of the state_dict.

    Attributes:
        trained_on: The range of the training, or None if that is not known.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._smooth = FBP(geometry, _SMOOTH_FILTER)
        self._seen: deque[list[float]] = deque(maxlen=_REMEMBERED)
        self._trained_on: ValueRange | None = None

    @property
    def trained_on(self) -> ValueRange | None:
        if self._trained_on is None and self._seen:
            self._trained_on = ValueRange.of(np.array(self._seen))
        return self._trained_on

    def adopt(self, values: ValueRange | None) -> None:
        """Take the range from a file, or from another process."""
        self._trained_on = values

    @full_precision
    def sizes(self, sinograms: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Return (..., 3) for each slice, or for each scan of a cone: its peak, its mean and its noise.

        The peak is the largest magnitude in a smooth FBP image. The mean is that of the line integrals' magnitudes.
        The noise is the mean magnitude of their second differences along the detector, in a quiet cell.
        In air, the noise exceeds the mean.
        """
        sinograms, item = sinograms.detach(), -len(self._smooth.geometry.sinogram_shape)
        peak = self._smooth(sinograms, geometry=geometry).abs().flatten(item).amax(-1)
        differences = sinograms.roll(1, -1) - 2 * sinograms + sinograms.roll(-1, -1)
        of_cells = differences.abs().flatten(item, -2).mean(-2)
        noise = of_cells.topk(math.ceil(_QUIET * of_cells.shape[-1]), largest=False).values.amax(-1)
        mean = sinograms.abs().flatten(item).mean(-1)
        return torch.stack([peak, mean, noise], dim=-1)

    def observe(self, sinograms: Tensor, geometry: Geometry | None = None) -> None:
        """Add a training batch to the range."""
        self._seen.extend(self.sizes(sinograms, geometry).reshape(-1, 3).tolist())
        self._trained_on = None
