"""Measure how the signal and the noise of neighbouring slices are related, in bands of frequency along the cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.estimation import NoiseSample, ScanPower, noise_sample, row_correlations, scan_power
from learnfbp.geometry import Geometry
from learnfbp.system.precision import product

_MARGIN = 32  # Cells by which each end of a view is mirrored, so that the two do not meet in the FFT.
_MOST_SAMPLES = 2**16  # Of one slice's spectra, from which its covariances are measured.
_BANDS, _BAND_WIDTH = 24, 0.25  # The covariances are measured in so many bands, each this share of its frequency wide.
_RELATED = 4  # Slices share a signal if their covariance is this many standard errors.
_LOWEST_BAND = 1 / 128  # In cycles per cell. Below that, the ramp leaves almost no noise.


class Analysed(NamedTuple):
    """One slice, ready to be mixed with its neighbours.

    Attributes:
        sinogram: The slice itself.
        spectra: The FFT of its views, (views, F).
        power: Its signal and noise.
        sampled: The FFT of some of its views, in the units of `power`, with the frequencies first.
        noise: A sample of its noise, for the correlation with other slices.
    """

    sinogram: Tensor
    spectra: Tensor
    power: ScanPower
    sampled: Tensor
    noise: NoiseSample


def _length(cells: int) -> int:
    return 2 * scipy.fft.next_fast_len(cells // 2 + 1 + min(_MARGIN, cells // 2), real=True)


def mirrored_spectra(sinogram: Tensor) -> Tensor:
    """Return the FFT of each view, with both ends extended by mirroring so that they do not wrap into each other."""
    cells = sinogram.shape[-1]
    spare = _length(cells) - cells
    sources = np.pad(np.arange(cells), (spare // 2, spare - spare // 2), mode="symmetric")
    after, before = (
        torch.from_numpy(part).to(sinogram.device) for part in (sources[spare // 2 + cells :], sources[: spare // 2])
    )
    return torch.fft.rfft(torch.cat([sinogram, sinogram[..., after], sinogram[..., before]], -1))


def analyse(sinogram: Tensor, geometry: Geometry) -> Analysed:
    """Measure one finite slice, or one row of a cone."""
    geometry = geometry.plane
    views, cells = geometry.sinogram_shape
    power = scan_power(sinogram.detach().cpu(), geometry)
    order = np.argsort(geometry.angles, kind="stable")
    sampled = power.spectra[order[:: math.ceil(views * cells / 2 / _MOST_SAMPLES)]]
    noise = noise_sample(power, geometry)
    return Analysed(
        sinogram, mirrored_spectra(sinogram), power._replace(spectra=sampled[:0]), sampled.T.contiguous(), noise
    )


class Bands(NamedTuple):
    """For each band: its frequency in cycles per cell, the covariances, and the independent samples behind them."""

    frequencies: np.ndarray
    total: np.ndarray
    noise: np.ndarray
    samples: np.ndarray


def measure_bands(slices: Sequence[Analysed]) -> Bands:
    """Measure the covariances of two or more neighbouring slices."""
    frequencies = slices[0].power.frequencies[1:]
    centres = np.geomspace(max(2 * frequencies[0], _LOWEST_BAND), 0.5, _BANDS)
    widths = np.maximum(_BAND_WIDTH * centres, frequencies[0])
    weights = np.exp(-0.5 * ((frequencies - centres[:, None]) / widths[:, None]) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    weights *= np.minimum(frequencies / centres[:, None], 2) ** 3  # As in `auto`, the power is flattened first.

    parts = torch.stack([torch.view_as_real(one.sampled[1:]).flatten(1) for one in slices], dim=1)
    views, scales = parts.shape[-1] // 2, np.array([one.power.scale for one in slices])
    products = product(parts, parts.mT).double().numpy() / views * np.outer(scales, scales)
    deviations = np.sqrt(weights @ np.stack([one.power.noise[1:] for one in slices], axis=1))
    correlations = row_correlations([one.noise for one in slices], centres)
    noise = deviations[:, :, None] * correlations * deviations[:, None, :]
    evenness = np.mean([one.power.views / len(one.sinogram) for one in slices])
    samples = 2 * views * evenness * weights.sum(1) ** 2 / (weights**2).sum(1)
    return Bands(centres, np.tensordot(weights, products, 1), noise, samples)


def are_related(bands: Bands, own: int) -> np.ndarray:
    """Tell for each band whether a slice clearly shares signal with one next to it."""
    beside = [other for other in (own - 1, own + 1) if 0 <= other < bands.total.shape[1]]
    powers = np.diagonal(bands.total, axis1=1, axis2=2)
    shared = (bands.total - bands.noise)[:, own, beside]
    # Signals average out more slowly than noise, since adjacent views are alike. That adds to the error.
    signals = np.maximum(powers - np.diagonal(bands.noise, axis1=1, axis2=2), 0)
    errors = np.sqrt(powers[:, [own]] * powers[:, beside] / bands.samples[:, None])
    errors += np.sqrt(signals[:, [own]] * signals[:, beside]) / _RELATED**2
    return (shared > _RELATED * errors).any(axis=1)
