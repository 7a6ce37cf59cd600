"""`auto`: the closed form for a finite image, with signal and noise both taken from the scan."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation import LEAST_CELLS, ScanPower, is_truncated, scan_power, warn_about_views
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.closed_forms import image_window
from learnfbp.filters.value import Filter, ScanFilter
from learnfbp.geometry import Geometry
from learnfbp.system.checks import LearnFBPWarning

_KNOTS = 64
_RELATIVE_WIDTH = 0.08  # The signal's power is smoothed over this share of its frequency.
_SIGNIFICANCE = 3  # Signal counts if its square is this multiple of its variance. Below that, it may be noise.


def _signal_power(scan: ScanPower, wanted: np.ndarray) -> np.ndarray:
    """Return the signal's power at `wanted` cycles per cell: total minus noise, smoothed, and shrunk by its error."""
    frequencies, step = scan.frequencies[1:], scan.frequencies[1]
    knots = np.geomspace(step, 0.5, _KNOTS)
    weights = np.exp(-0.5 * ((frequencies - knots[:, None]) / np.maximum(_RELATIVE_WIDTH * knots[:, None], step)) ** 2)
    # An object with edges has power like 1 / v^3. Flattening it first keeps the smoothing from bending it.
    weights *= (frequencies / knots[:, None]) ** 3 / weights.sum(axis=1, keepdims=True)
    noise = scan.noise[1:]
    signal = weights @ (scan.total[1:] - noise)
    variance = weights**2 @ noise**2 / scan.views + (scan.uncertainty * weights @ noise) ** 2
    signal = np.where(signal**2 > _SIGNIFICANCE * variance, np.maximum(signal, 0), 0)
    signal = signal - np.divide(_SIGNIFICANCE * variance, signal, out=np.zeros_like(signal), where=signal > 0)
    wanted = np.maximum(wanted, step)
    return np.interp(wanted, knots, signal * knots**3) / wanted**3


def noise_emphasis(scan: ScanPower, geometry: Geometry) -> float:
    """Return the factor by which the image's noise power exceeds that predicted from the mean over the cells.

    A ray brings noise in proportion to its length in the image, and with photon counts the long rays through the
    middle are also the noisy ones.
    """
    if geometry.detectors < LEAST_CELLS:
        return 1.0
    profile, positions = scan.profile, geometry.lines()[1]
    radius = max(geometry.width, geometry.detectors * geometry.axis_spacing / math.sqrt(2)) / math.sqrt(math.pi)
    lengths = np.sqrt(np.maximum(radius**2 - ((positions[1:-2] + positions[2:-1]) / 2) ** 2, 0))
    if not (profile.any() and lengths.any()):
        return 1.0
    gain = np.sin(np.pi * scan.frequencies) ** 6
    share = min(1.0, (gain @ scan.noise) / (gain @ scan.total))  # The rest of the differences is edges.
    return 1 + share * ((profile @ lengths) / profile.sum() / lengths.mean() - 1)


def auto_window(scan: ScanPower, plan: FBPPlan) -> Tensor:
    """Return the closed form for a finite image, with the signal and the noise of a scan."""
    geometry = plan.geometry
    per_cell = plan.frequencies.numpy() * geometry.axis_spacing
    if not scan.total.any():
        return torch.ones(len(per_cell), dtype=torch.float64)
    signal = _signal_power(scan, per_cell)
    noise = np.interp(per_cell, scan.frequencies, scan.noise) * noise_emphasis(scan, geometry)
    return image_window(torch.from_numpy(signal), torch.from_numpy(noise), plan, scan.depth * geometry.axis_spacing)


@dataclass(frozen=True)
class Auto(ScanFilter):
    """The window of least expected error, with signal and noise estimated from the scan. It has no parameters."""

    def fit(self, sinogram: Tensor, plan: FBPPlan, clean: Tensor | None) -> Filter:
        scan = self._power(sinogram, plan.geometry)
        self._warn(sinogram, plan, scan)
        return Filter.on(plan, auto_window(scan, plan), scan.noise_level)

    def _power(self, sinogram: Tensor, geometry: Geometry) -> ScanPower:
        return scan_power(sinogram, geometry)

    def _warn(self, sinogram: Tensor, plan: FBPPlan, scan: ScanPower) -> None:
        warn_about_views(plan.geometry, scan)
        if not plan.pad_edges and is_truncated(sinogram):
            warnings.warn(
                "The object is wider than the detector, so `auto` ignores the outermost cells. "
                "To avoid a bright rim, switch on the model's pad_edges, or use a wider detector.",
                LearnFBPWarning,
                stacklevel=3,
            )

    def __str__(self) -> str:
        return "auto"


class Measured(NamedTuple):
    """A sinogram, and its power."""

    sinogram: Tensor
    power: ScanPower


@dataclass(frozen=True)
class QuietAuto(Auto):
    """`auto` for the slices of a volume that has been checked as a whole. A slice of air would give false alarms.

    Attributes:
        checked: The slice by which the volume was checked. It is not measured again.
    """

    checked: Measured | None = field(default=None, compare=False, repr=False)

    def _power(self, sinogram: Tensor, geometry: Geometry) -> ScanPower:
        is_checked = self.checked is not None and torch.equal(sinogram, self.checked.sinogram)
        return self.checked.power if self.checked and is_checked else scan_power(sinogram, geometry)

    def _warn(self, sinogram: Tensor, plan: FBPPlan, scan: ScanPower) -> None:
        pass
