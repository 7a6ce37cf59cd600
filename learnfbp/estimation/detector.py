"""Estimate the noise variance of each sample, and the detector's blur. Both work even with few views.

A fourth difference along the views removes most of the object where the views are dense, and all of it in air. The
remainder is filtered along the cells by a high-pass and a band-pass kernel. The power after the high pass gives the
noise, and the ratio of the two powers gives the blur.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.estimation.truncation import is_truncated
from learnfbp.geometry import Geometry

_HIGH, _LOW = np.array([1, -4, 6, -4, 1]) / math.sqrt(70), np.array([1, 2, 0, -2, -1]) / math.sqrt(10)
_SIDE = len(_HIGH)
_MOST_SAMPLES = 2**17  # Of one sinogram.
_NORMAL_MEDIAN = 0.6745  # The median of the magnitude of a standard normal variable.
# The samples are binned by their line integral into _LEVELS bins. A bin needs _LEAST_SAMPLES to count.
_LEVELS, _LEAST_SAMPLES = 12, 24
_QUIET_LEVELS = 0.25  # The object only inflates a bin's variance, so the fit passes through this quantile of the bins.
_MOST_GROWTH = 12  # The variance may span a factor of exp(12). With photon counts, that is a line integral of 12.
_LEAST_NOISE = 1e-5  # Of the greatest value.
_AIR = 0.05  # Noise takes air at most this share of the greatest line integral below zero.
_DENSE = 1.5  # Views are dense if the rim of the detector moves by at most so many cells from one to the next.
_BLURS = np.linspace(0, 1.2, 61)  # The candidate blurs, in cells.
_RATIO_ERROR = 5.0  # The standard error of the logarithm of the bands' ratio, times the root of the samples.
_STANDARD_ERRORS = 3
_MOST_GAIN = 6  # The largest gain of deblurring. More would amplify noise that was added after the blur.
_MARGIN = 16  # Cells that are mirrored at each end before deblurring.


class NoiseLaw(NamedTuple):
    """Before any blur, a sample with the line integral g has the variance at_most * exp(growth * (g - most))."""

    at_most: float
    growth: float
    most: float


def blur_response(blur: float, frequencies: np.ndarray) -> np.ndarray:
    """Return the response of a Gaussian that is sampled at the cells."""
    lags = np.arange(-6, 7)
    kernel = np.exp(-0.5 * (lags / max(blur, 1e-3)) ** 2)
    return np.cos(2 * np.pi * frequencies[:, None] * lags) @ kernel / kernel.sum()


def _kept_power(band: np.ndarray, blur: float) -> float:
    """Return the share of white noise's power in a band that a blur leaves."""
    return float(np.mean(np.abs(np.fft.fft(band, 64)) ** 2 * blur_response(blur, np.fft.fftfreq(64)) ** 2))


_LOG_RATIOS = np.log([_kept_power(_LOW, blur) / _kept_power(_HIGH, blur) for blur in _BLURS])


def _along_cells(values: np.ndarray, band: np.ndarray) -> np.ndarray:
    return scipy.ndimage.correlate1d(values, band, axis=-1)[..., _SIDE // 2 : -(_SIDE // 2)]


def _changes(sinogram: Tensor, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return fourth differences along the views, for a subset of them, and the local mean of the line integral."""
    order, values = np.argsort(geometry.angles, kind="stable"), sinogram.numpy(force=True)
    if len(order) < _SIDE:
        return values.astype(np.float64), _along_cells(values.astype(np.float64), np.ones(_SIDE) / _SIDE)
    firsts = np.arange(0, len(order) - _SIDE + 1, math.ceil(values.size / _MOST_SAMPLES))
    runs = values[order[firsts + np.arange(_SIDE)[:, None]]].astype(np.float64)
    means = np.tensordot(_HIGH**2, runs, 1)  # Each view counts as much as its noise does.
    return np.tensordot(_HIGH, runs, 1), _along_cells(means, np.ones(_SIDE) / _SIDE)


def _blur_from(changes: np.ndarray, chosen: np.ndarray | bool, otherwise: float = 0.0) -> float:
    """Return the blur of the `chosen` noise samples, 0 if it is not significant, or `otherwise` with too few."""
    low, high = (np.abs(_along_cells(changes, band))[chosen] for band in (_LOW, _HIGH))
    if high.size < _LEAST_SAMPLES or not np.median(high) > 0:
        return otherwise
    ratio = 2 * math.log(max(np.median(low) / np.median(high), 1))
    is_clear = ratio > _STANDARD_ERRORS * _RATIO_ERROR / math.sqrt(high.size)
    return float(np.interp(ratio, _LOG_RATIOS, _BLURS)) if is_clear else 0.0


def blur_of_frames(frames: np.ndarray) -> float:
    """Return the blur from (rows, frames, cells) that differ only by their noise and their brightness, as flats do."""
    relative = frames / np.maximum(np.abs(frames.mean(1, keepdims=True)), np.finfo(np.float32).tiny)
    return _blur_from(np.diff(relative, axis=1), True) if frames.shape[-1] >= _SIDE else 0.0


def detector_blur(sinograms: Tensor, geometry: Geometry, otherwise: float = 0.0) -> float:
    """Return the standard deviation in cells of the Gaussian that has blurred the noise of (rows, views, cells).

    With few views the object looks like blurred noise, so only rays through air are used.
    If there are none, `otherwise` is returned.
    """
    if geometry.detectors < _SIDE:
        return 0.0
    rows = sinograms[:: math.ceil(sinograms.numel() / _MOST_SAMPLES)]
    changes, levels = (np.stack(parts) for parts in zip(*(_changes(row, geometry) for row in rows), strict=True))
    step = geometry.arc / geometry.views
    if 0 < step * max(geometry.axis, geometry.detectors - geometry.axis) <= _DENSE:
        return _blur_from(changes, True)
    # Only noise makes a line integral negative. One that is just above zero may have passed through something faint.
    is_air = (levels < 0) & (levels > -_AIR * np.abs(levels).max())
    return otherwise if is_truncated(rows) else _blur_from(changes, is_air, otherwise)


def noise_law(sinogram: Tensor, geometry: Geometry, blur: float = 0.0, growth: float | None = None) -> NoiseLaw:
    """Fit the noise of one sinogram. Its `growth` is 1 if the values are known to be the logarithms of counts."""
    floor = (_LEAST_NOISE * float(sinogram.detach().abs().max())) ** 2
    if geometry.detectors < _SIDE:
        return NoiseLaw(floor, 0.0, 0.0)
    changes, levels = _changes(sinogram, geometry)
    sizes, levels = np.abs(_along_cells(changes, _HIGH)).ravel(), levels.ravel()
    most, span = float(levels.max()), float(np.ptp(levels)) or 1.0
    labels = np.minimum((levels - levels.min()) / span * _LEVELS, _LEVELS - 1).astype(np.int8)
    groups = [(levels[group], sizes[group]) for group in (labels == label for label in range(_LEVELS))]
    found = [(one.mean() - most, np.median(own), len(own)) for one, own in groups if len(own) >= _LEAST_SAMPLES]
    if not (found := [one for one in found if one[1] ** 2 > floor]):
        return NoiseLaw(floor, 0.0, most)
    depths, medians, counts = np.array(found).T
    logarithms, weights = np.log((medians / _NORMAL_MEDIAN) ** 2 / _kept_power(_HIGH, blur)), np.sqrt(counts)
    if growth is None:
        growth = np.polyfit(depths / span, logarithms, 1, w=np.sqrt(weights))[0] / span if len(found) > 2 else 0.0
    growth = float(np.clip(growth, 0, _MOST_GROWTH / span))
    level = np.quantile(logarithms - growth * depths, _QUIET_LEVELS, weights=weights, method="inverted_cdf")
    return NoiseLaw(math.exp(level), growth, most)


def variances(sinogram: Tensor, law: NoiseLaw) -> Tensor:
    """Return the variance of each sample of one sinogram."""
    levels = functional.avg_pool1d(sinogram.detach(), _SIDE, 1, _SIDE // 2, count_include_pad=False)
    return law.at_most * torch.exp(law.growth * (levels - law.most).clamp(max=0))


def deblurred(sinograms: Tensor, blur: float) -> Tensor:
    """Undo a blur along the cells, which makes the noise white again."""
    if not blur:
        return sinograms
    cells = sinograms.shape[-1]
    sources = torch.from_numpy(np.pad(np.arange(cells), _MARGIN, mode="symmetric")).to(sinograms.device)
    gains = 1 / np.maximum(blur_response(blur, np.fft.rfftfreq(len(sources))), 1 / _MOST_GAIN)
    spectra = torch.fft.rfft(sinograms.index_select(-1, sources)) * torch.from_numpy(gains).to(sinograms)
    return torch.fft.irfft(spectra, len(sources))[..., _MARGIN : _MARGIN + cells]
