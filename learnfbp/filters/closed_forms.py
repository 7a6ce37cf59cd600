"""The optimal windows, given the power of signal and noise.

Power is |sum_j g_j exp(-2 pi i v s_j)|^2 / D, for a view g of D cells. White noise then has its variance as its
power, at every frequency.
"""

import math

import torch
from torch import Tensor

from learnfbp.filters.pipeline import Pipeline


def view_spectra(sinogram: Tensor, length: int) -> Tensor:
    """Return the FFT of each view, padded to `length` and scaled so that its squared magnitude is power."""
    return torch.fft.rfft(sinogram / math.sqrt(sinogram.shape[-1]), length)


def power(spectra: Tensor) -> Tensor:
    """Return the squared magnitude."""
    return spectra.real.square() + spectra.imag.square()


def plane_window(signal_power: Tensor, noise_power: Tensor, cross_power: Tensor | float = 0.0) -> Tensor:
    """Return the window with the least error over the whole plane.

    This is equation (17) of Kabri et al., with Gamma as `cross_power`. Without it, it is Theorem 4.4 and
    Definition 4.5 of Beckmann and Nickel. Where there is neither signal nor noise, it is one.
    """
    total = signal_power + noise_power + 2 * cross_power
    return torch.where(total > 0, (signal_power + cross_power) / total, 1.0)


def image_window(signal_power: Tensor, noise_power: Tensor, pipeline: Pipeline) -> Tensor:
    """Return the window with the least error over the image, at the pipeline's frequencies.

    It is P / (P + N pi w^2 |v| / (K h D)), for an image of width w and K views of D cells of spacing h, with a
    correction for the streaks of few views and one for the blur of interpolation. docs/methods.md derives it.
    """
    geometry, frequencies = pipeline.geometry, pipeline.frequencies
    extent = geometry.detectors * geometry.detector_spacing
    # The signal power counts the whole object, so an image of just a part of it must not shrink the noise's share.
    width = max(geometry.width, extent / math.sqrt(2))
    weights, gaps = geometry.view_weights(), geometry.directions().gaps
    noise_share = width**2 * frequencies / extent * math.pi * float((weights**2).sum() / weights.sum() ** 2)
    streaks = (width * frequencies * float((gaps**2).sum() / gaps.sum())).clamp(min=1)
    total = signal_power * streaks + noise_power * noise_share
    window = torch.where(total > 0, signal_power / total, 1.0)
    if pipeline.interpolation == "linear":
        per_cell = frequencies * geometry.detector_spacing
        window = window * torch.sinc(per_cell) ** 2 * 3 / (2 + torch.cos(2 * math.pi * per_cell))
    return window
