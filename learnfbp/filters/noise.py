"""Measure the noise of a scan from the scan itself.

About the rotation axis, the FFT of a view at frequency v is a function of the angle with harmonics up to about
2 pi R v, for an object of radius R. Higher harmonics are noise. They are found by orthogonalising the harmonics in
ascending order on the scan's own angles, which works for any angles: uneven, repeated, or over any range.
"""

import math
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import torch
from torch import Tensor

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.filters.closed_forms import power
from learnfbp.geometry import ParallelGeometry
from learnfbp.operators.autograd import check_tensor

LEAST_VIEWS, LEAST_CELLS = 12, 16
_MOST_VIEWS = 2048  # More are thinned out, which bounds the cost of orthogonalising.
_BANDS = 12


class ScanPower(NamedTuple):
    """The power of one scan, in the units of `closed_forms`.

    Attributes:
        frequencies: In cycles per cell.
        total: Signal plus noise, averaged over the views.
        noise: The noise alone.
        uncertainty: The relative standard error of `noise`.
        views: The number of views of even noise that would give `total` as reliably.
        profile: The mean square of the third differences along the detector, which shows where the noise lies.
    """

    frequencies: np.ndarray
    total: np.ndarray
    noise: np.ndarray
    uncertainty: float
    views: float
    profile: np.ndarray

    @property
    def noise_level(self) -> float:
        """The noise's standard deviation in one sample."""
        # Drifts of the beam and a slightly wrong axis show as huge power in the lowest band, and harm no image.
        return math.sqrt(np.minimum(self.noise, 10 * np.median(self.noise)).mean())


def check_finite(sinogram: Tensor) -> None:
    """Refuse a sinogram with NaN or infinite values."""
    if not sinogram.sum(-1).isfinite().all():
        raise InputError("The sinogram has NaN or infinite values. Replace them before computing a filter from it.")


def is_truncated(sinogram: Tensor) -> bool:
    """Tell whether the object reaches beyond the detector: its edge cells are then far from zero."""
    edges = sinogram[..., [0, -1]]
    scatter = edges.diff(dim=-2).square().mean().sqrt() / math.sqrt(edges.shape[-2]) if edges.shape[-2] > 1 else 0
    return bool(edges.mean(-2).abs().max() > 0.1 * sinogram.mean(-2).abs().max() + 4 * scatter)


@lru_cache(maxsize=2)
def _harmonics(angles: tuple[float, ...]) -> Tensor:
    """Return orthonormal bases for the real and the imaginary part, (2, K, K). Row j has harmonics up to j + 1."""
    index = torch.arange(len(angles), dtype=torch.float64)
    orders = torch.stack([2 * ((index + 1) // 2), 2 * (index // 2) + 1])[:, None]
    is_sine = torch.stack([(index % 2 == 0) & (index > 0), index % 2 == 1])[:, None]
    waves = torch.cos(torch.tensor(angles, dtype=torch.float64)[:, None] * orders - is_sine.double() * (math.pi / 2))
    return torch.linalg.qr(waves).Q.mT.float().contiguous()


def _high_harmonics(spectra: Tensor, frequencies: np.ndarray, geometry: ParallelGeometry) -> tuple[np.ndarray, ...]:
    """Return some frequencies, the mean power of their high harmonics, how many those are, and if they are pure."""
    thinning = math.ceil(geometry.views / _MOST_VIEWS)
    angles = geometry.angles[::thinning]
    views = len(angles)
    columns = np.arange(1, len(frequencies) - 1, math.ceil(len(frequencies) / max(48, 2**25 // views**2)))
    frequencies = frequencies[columns]
    centred = spectra[::thinning, columns] * torch.from_numpy(np.exp(2j * np.pi * frequencies * geometry.axis)).to(
        spectra
    )
    parts = _harmonics(angles) @ torch.stack([centred.real, centred.imag])
    sums_from_top = parts.square().sum(0).double().flip(0).cumsum(0).numpy()

    highest = 2 * np.pi * frequencies * max(geometry.axis, geometry.detectors - 1 - geometry.axis)
    free = views - np.ceil(highest + 3 * np.cbrt(highest) + 4).astype(int)  # Bessel functions die out over x^(1/3).
    # Where the object may fill every harmonic, the top fifth still bounds the noise from above.
    counts = np.maximum(free, views // 5)
    return frequencies, sums_from_top[counts - 1, np.arange(len(columns))] / counts, counts, free >= views // 5


def _fit_noise(samples: tuple[np.ndarray, ...], wanted: np.ndarray, unevenness: float) -> tuple[np.ndarray, float]:
    """Pool the output of `_high_harmonics` into one level if the noise looks white, and into bands if not."""
    frequencies, powers, counts, pure = samples
    labels = np.minimum(frequencies * 2 * _BANDS, _BANDS - 1).astype(int) + _BANDS * ~pure
    bands = [labels == label for label in np.unique(labels)]  # In ascending order, the pure ones first.
    centres = np.array([frequencies[band].mean() for band in bands])
    is_pure = np.array([pure[band].all() for band in bands])
    sizes = np.array([counts[band].sum() for band in bands]) / unevenness
    clipped = [np.minimum(powers[band], 3 * np.median(powers[band])) for band in bands]
    levels = np.array([np.average(values, weights=counts[band]) for values, band in zip(clipped, bands, strict=True)])

    anchor = is_pure if is_pure.any() else levels == levels.min()
    level = np.average(levels[anchor], weights=sizes[anchor])
    # Bounds count as measurements too, unless they stand out: first from the pure bands, and then from each other.
    agrees = anchor | (levels <= level * np.exp(3 * np.sqrt(1 / sizes + 1 / sizes[anchor].sum())))
    for _ in range(_BANDS):
        level = np.average(levels[agrees], weights=sizes[agrees])
        agrees &= anchor | (levels <= level * (1 + 2.5 / np.sqrt(sizes)))
    if (np.abs(levels - level) <= level * (4 / np.sqrt(sizes) + 0.03))[agrees].all():
        return np.full_like(wanted, level), 1 / math.sqrt(sizes[agrees].sum())
    # A detector's blur only lowers the noise towards high frequencies, so a bound that rises is signal.
    for band in np.flatnonzero(~is_pure[1:]) + 1:
        levels[band] = min(levels[band], levels[band - 1])
    noise = np.exp(np.interp(wanted, centres, np.log(np.maximum(levels, 1e-300))))
    return noise, 1 / math.sqrt(np.median(sizes))


def scan_power(sinogram: Tensor, geometry: ParallelGeometry) -> ScanPower:
    """Split the power of one finite sinogram on the CPU into signal and noise."""
    cells = geometry.detectors
    scale = float(sinogram.abs().max()) or 1.0  # Keeps squares within the range of float32, in any unit.
    taper = scipy.signal.windows.tukey(cells + 2, 0.1 * is_truncated(sinogram))[1:-1]
    length = 2 * scipy.fft.next_fast_len(-(-cells // 2), real=True)
    spectra = torch.fft.rfft((sinogram * torch.from_numpy(taper / scale).to(sinogram)).float(), length)
    frequencies, unit = np.fft.rfftfreq(length), scale**2 / (taper**2).sum()
    weights = torch.from_numpy(geometry.view_weights()).float()
    total = (weights / weights.sum() @ power(spectra)).double().numpy() * unit
    # Photon noise is concentrated in the few rays through dense matter, and so averages out more slowly.
    rough = (sinogram[:: math.ceil(geometry.views / 128)].double() / scale).diff(n=3).square()
    unevenness = float((rough.square().mean() / 3 / rough.mean() ** 2).nan_to_num(1).clamp(1, 8))
    if geometry.views < LEAST_VIEWS or cells < LEAST_CELLS:
        warnings.warn(
            f"Telling noise from signal takes {LEAST_VIEWS} views of {LEAST_CELLS} cells. "
            "The highest frequencies are taken as noise instead, which errs towards a smoother image.",
            LearnFBPWarning,
            stacklevel=2,
        )
        top = total[3 * len(total) // 4 :]
        noise, uncertainty = np.full_like(total, top.mean() / unit), (len(top) * geometry.views) ** -0.5
    else:
        noise, uncertainty = _fit_noise(_high_harmonics(spectra, frequencies, geometry), frequencies, unevenness)
    return ScanPower(frequencies, total, noise * unit, uncertainty, geometry.views / unevenness, rough.mean(0).numpy())


def estimate_noise(sinogram: Tensor, geometry: ParallelGeometry) -> Tensor:
    """Return the standard deviation of the noise in each sinogram: (..., views, cells) to (...)."""
    check_tensor(sinogram, geometry.sinogram_shape, "sinogram")
    check_finite(sinogram)
    scans = sinogram.detach().cpu().reshape(-1, *geometry.sinogram_shape)
    return sinogram.new_tensor([scan_power(scan, geometry).noise_level for scan in scans]).reshape(sinogram.shape[:-2])
