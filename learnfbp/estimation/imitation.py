"""Draw noise like a scan's own: with its spectrum along the detector, and a variance that follows the line integral."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.estimation.split import ScanPower

_SMOOTHING = 5  # Views and cells that are averaged for the level of a sample, so that its own noise does not count.
_LEVELS = 16
_TRIED_VIEWS = 256
_LEAST_SAMPLES = 50  # In a level.
# The variance may span a factor of exp(12). With photon counts, that is a line integral of 12.
_MOST_GROWTH = 12


class NoiseModel(NamedTuple):
    """The noise of one sinogram.

    Attributes:
        deviation: The relative standard deviation of each sample, (views, cells), with a mean square of one.
        scan: The scan's power spectra, of which the noise's is used.
    """

    deviation: Tensor
    scan: ScanPower

    def white(self, generator: torch.Generator) -> Tensor:
        """Return the spectra of white noise, from which `shaped` makes one sinogram."""
        views, length = len(self.deviation), 2 * (len(self.scan.frequencies) - 1)
        return torch.fft.rfft(torch.randn(views, length, generator=generator))

    def shaped(self, white: Tensor) -> Tensor:
        """Give white noise this spectrum and these variances."""
        spectra = white * torch.from_numpy(self.scan.noise).sqrt().float()
        return torch.fft.irfft(spectra)[:, : self.deviation.shape[-1]] * self.deviation

    def draw(self, generator: torch.Generator) -> Tensor:
        """Return one sinogram of noise."""
        return self.shaped(self.white(generator))


def _growth(sinogram: np.ndarray, levels: np.ndarray, order: np.ndarray) -> float:
    """Return the slope of log(variance) against the line integral. `levels` is the smoothed sinogram."""
    middles = np.arange(1, len(order) - 1, max(1, len(order) // _TRIED_VIEWS))
    before, view, after = (sinogram[order[middles + offset]] for offset in (-1, 0, 1))
    # Differences in both directions leave little of the object, and the median ignores its edges.
    changes, levels = np.abs(np.diff(before - 2 * view + after, 2)).ravel(), levels[order[middles], 1:-1].ravel()
    span = np.ptp(levels)
    labels = np.minimum((levels - levels.min()) / (span or 1) * _LEVELS, _LEVELS - 1).astype(int)
    groups = [group for label in range(_LEVELS) if (group := labels == label).sum() >= _LEAST_SAMPLES]
    centres, sizes = (np.array([np.median(values[group]) for group in groups]) for values in (levels, changes))
    if len(groups) < 3 or not sizes.min() > 0:
        return 0.0
    slope = np.polyfit(centres, 2 * np.log(sizes), 1, w=np.array([group.sum() for group in groups]) ** 0.25)[0]
    return float(np.clip(slope, 0, _MOST_GROWTH / span))


def noise_model(sinogram: Tensor, angles: tuple[float, ...], scan: ScanPower) -> NoiseModel:
    """Fit the variance as an exponential of the line integral, as for photon counts. `scan` has the power spectra."""
    order = np.argsort(angles, kind="stable")
    levels = torch.empty_like(sinogram)
    levels[order] = functional.avg_pool2d(
        sinogram[order][None], _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False
    )[0]
    variance = torch.exp(_growth(sinogram.numpy(), levels.numpy(), order) * (levels - levels.max()))
    # Cap the noise at the total power. Too much added noise would teach a network to amplify the scan's noise.
    top = slice(len(scan.total) // 2, None)
    scan = scan._replace(noise=scan.noise * min(1.0, scan.total[top].sum() / (scan.noise[top].sum() or 1)))
    return NoiseModel((variance / variance.mean()).sqrt().float(), scan)
