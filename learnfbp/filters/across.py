"""`auto` on a volume: the best filter along the cells and across the slices together.

An object continues from slice to slice, and most of the noise does not. At each frequency along the cells, the views of
some neighbouring slices have a covariance C, which is that of the signal S plus that of the noise N. As in
`image_window`, the weights h that give one slice the least error solve

    (S / streaks + share N) h = S e,

where e picks that slice. Where the volume is much the same along its height, that is the Wiener filter in the two
frequencies. Since S is measured anew around each slice, it also holds at the top and the bottom, and where air ends.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.estimation import ScanPower, scan_power
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.auto import auto_window, noise_emphasis
from learnfbp.filters.closed_forms import noise_share, sharpening, streak_window
from learnfbp.geometry import Geometry

REACH = 5  # Slices on each side. Twice as many gain up to 0.2 dB, for twice the time and memory of the mixing.
_MARGIN = 32  # Cells by which each end of a view is mirrored, so that the two do not meet in the FFT.
_MOST_SAMPLES = 2**16  # Of one slice's spectra, from which its covariances are measured.
_BANDS, _BAND_WIDTH = 24, 0.25  # The covariances are measured in so many bands, each this share of its frequency wide.
_RELATED = 4  # Slices share a signal if their covariance is this many standard errors.
_FEWEST_RELATED = 1 / 4  # Of the bands. With fewer, a slice is filtered alone.
_LOWEST_BAND = 1 / 128  # In cycles per cell. Below that, the ramp leaves next to no noise.
_FAST_FREQUENCIES = 32  # So many of the lowest frequencies show how the noise of the rows correlates.
_WHITE_PART = 0.02  # Some noise comes after any scintillator, so no mix of rows has less than this share of it.
_UNSEEN = 1 / 8  # A signal too faint to measure is taken as this share of the faintest that could be.
_VIEWS_AT_ONCE = 32  # So many stay in the cache while the slices are summed.


class Analysed(NamedTuple):
    """One slice, ready to be mixed with its neighbours.

    Attributes:
        sinogram: The slice itself.
        spectra: The FFT of its views, (views, F).
        power: Its signal and noise.
        sampled: The FFT of some of its views, in the units of `power`, with the frequencies first.
        fast: Its fast changes from view to view at low frequencies, which are noise alone, as pairs of real numbers.
    """

    sinogram: Tensor
    spectra: Tensor
    power: ScanPower
    sampled: Tensor
    fast: np.ndarray


def _length(cells: int) -> int:
    return 2 * scipy.fft.next_fast_len(cells // 2 + 1 + min(_MARGIN, cells // 2), real=True)


def _spectra(sinogram: Tensor) -> Tensor:
    """The end of a view leads on to its mirror image, and that of its start back to the start."""
    cells = sinogram.shape[-1]
    spare = _length(cells) - cells
    sources = np.pad(np.arange(cells), (spare // 2, spare - spare // 2), mode="symmetric")
    after, before = (
        torch.from_numpy(part).to(sinogram.device) for part in (sources[spare // 2 + cells :], sources[: spare // 2])
    )
    return torch.fft.rfft(torch.cat([sinogram, sinogram[..., after], sinogram[..., before]], -1))


def analyse(sinogram: Tensor, geometry: Geometry) -> Analysed:
    """Measure one finite slice."""
    views, cells = geometry.sinogram_shape
    power = scan_power(sinogram.detach().cpu(), geometry)
    order = np.argsort(geometry.angles, kind="stable")
    sampled = power.spectra[order[:: math.ceil(views * cells / 2 / _MOST_SAMPLES)]]
    # At these frequencies the rim of the detector moves by a small part of a wave from one view to the next.
    slow = max(3, min(int(1 / np.diff(np.sort(geometry.angles)).mean() / 8), cells // 8, _FAST_FREQUENCIES))
    fast = np.diff(power.spectra[:, 1:slow].numpy()[order], 4, axis=0).ravel().astype(np.complex128)
    unit = (fast / (np.linalg.norm(fast) or 1)).astype(np.complex64).view(np.float32)
    return Analysed(sinogram, _spectra(sinogram), power._replace(spectra=sampled[:0]), sampled.T.contiguous(), unit)


def _noise_correlation(slices: Sequence[Analysed]) -> np.ndarray:
    """Return how the noise of the slices correlates. A scintillator's blur is taken as Gaussian, unless it is wider."""
    fast = np.stack([one.fast for one in slices])
    products, distances = (fast @ fast.T).astype(np.float64), np.arange(len(slices))
    measured = np.array([np.diagonal(products, distance).mean() for distance in distances])
    errors = np.sqrt(2 / max(fast.shape[1] // 2, 1) / (len(slices) - distances))
    measured = np.where(measured > _RELATED * errors, np.minimum.accumulate(measured), 0)
    by_distance = np.maximum(measured, max(measured[1], 0) ** distances**2)
    values, vectors = np.linalg.eigh(by_distance[np.abs(distances[:, None] - distances)])
    return (vectors * np.maximum(values, _WHITE_PART)) @ vectors.T


class _Bands(NamedTuple):
    """For each band: its frequency in cycles per cell, the covariances, and the independent samples behind them."""

    frequencies: np.ndarray
    total: np.ndarray
    noise: np.ndarray
    samples: np.ndarray


def _bands(slices: Sequence[Analysed]) -> _Bands:
    frequencies = slices[0].power.frequencies[1:]
    centres = np.geomspace(max(2 * frequencies[0], _LOWEST_BAND), 0.5, _BANDS)
    widths = np.maximum(_BAND_WIDTH * centres, frequencies[0])
    weights = np.exp(-0.5 * ((frequencies - centres[:, None]) / widths[:, None]) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    weights *= np.minimum(frequencies / centres[:, None], 2) ** 3  # As in `auto`, the power is flattened first.

    parts = torch.stack([torch.view_as_real(one.sampled[1:]).flatten(1) for one in slices], dim=1)
    views, scales = parts.shape[-1] // 2, np.array([one.power.scale for one in slices])
    products = (parts @ parts.mT).double().numpy() / views * np.outer(scales, scales)
    deviations = np.sqrt(weights @ np.stack([one.power.noise[1:] for one in slices], axis=1))
    noise = deviations[:, :, None] * _noise_correlation(slices) * deviations[:, None, :]
    evenness = np.mean([one.power.views / len(one.sinogram) for one in slices])
    samples = 2 * views * evenness * weights.sum(1) ** 2 / (weights**2).sum(1)
    return _Bands(centres, np.tensordot(weights, products, 1), noise, samples)


def _are_related(bands: _Bands, own: int) -> np.ndarray:
    """Tell for each band whether a slice clearly shares signal with one next to it."""
    beside = [other for other in (own - 1, own + 1) if 0 <= other < bands.total.shape[1]]
    powers = np.diagonal(bands.total, axis1=1, axis2=2)
    shared = (bands.total - bands.noise)[:, own, beside]
    # The views of unrelated slices do not average out as their noise does, since each is much like the next.
    signals = np.maximum(powers - np.diagonal(bands.noise, axis1=1, axis2=2), 0)
    errors = np.sqrt(powers[:, [own]] * powers[:, beside] / bands.samples[:, None])
    errors += np.sqrt(signals[:, [own]] * signals[:, beside]) / _RELATED**2
    return (shared > _RELATED * errors).any(axis=1)


def _weights(bands: _Bands, slices: Sequence[Analysed], own: int, plan: FBPPlan) -> np.ndarray:
    """Return h for each band. In a basis in which the noise is white, the equation falls into single terms."""
    power, geometry = slices[own].power, plan.geometry
    least = np.finfo(np.float32).eps ** 2 * np.trace(bands.total, axis1=1, axis2=2) + np.finfo(float).tiny
    factors = np.linalg.cholesky(bands.noise + least[:, None, None] * np.eye(len(slices)))
    whitening = np.linalg.inv(factors)
    totals, directions = np.linalg.eigh(whitening @ bands.total @ whitening.mT)
    # Noise alone spreads the eigenvalues this far (Marchenko and Pastur), and its own level is uncertain too.
    chance = ((1 + np.sqrt(len(slices) / bands.samples)) ** 2 - 1 + power.uncertainty)[:, None]
    excess = np.maximum(totals - 1, chance)
    signal = np.maximum(excess - chance**2 / excess, _UNSEEN * chance)

    per_cell, depth = plan.frequencies.numpy() * geometry.axis_spacing, power.depth * geometry.axis_spacing
    share = np.interp(bands.frequencies, per_cell, noise_share(plan, depth).numpy()) * noise_emphasis(power, geometry)
    streaks = np.interp(bands.frequencies, per_cell, streak_window(plan, depth).numpy())
    gains = signal / (signal + (share * streaks)[:, None])
    picked = directions.mT @ factors[:, own, :, None]
    return (whitening.mT @ directions @ (gains[..., None] * picked))[..., 0]


class Mixed(NamedTuple):
    """One slice after the filter across the slices.

    Attributes:
        sinogram: What is to be reconstructed,
        window: and with which window.
        weights: What each of the slices around it adds, the window included, (slices, bands).
        frequencies: Of those bands, in cycles per cell.
    """

    sinogram: Tensor
    window: Tensor
    weights: np.ndarray
    frequencies: np.ndarray


def _summed(slices: Sequence[Analysed], weights: Tensor) -> Tensor:
    parts, cells = [], slices[0].sinogram.shape[-1]
    factors = weights.repeat_interleave(2, dim=-1).to(slices[0].sinogram)
    for views in zip(
        *(torch.view_as_real(one.spectra).flatten(1).split(_VIEWS_AT_ONCE) for one in slices), strict=True
    ):
        total = views[0] * factors[0]
        for other, factor in zip(views[1:], factors[1:], strict=True):
            total.addcmul_(other, factor)
        parts.append(torch.fft.irfft(torch.view_as_complex(total.unflatten(1, (-1, 2))))[:, :cells])
    return torch.cat(parts)


def mix(slices: Sequence[Analysed], own: int, plan: FBPPlan) -> Mixed:
    """Filter the slice at the index `own` of some neighbours. If none shares its signal, it gets `auto` alone."""
    power, geometry = slices[own].power, plan.geometry
    bands = _bands(slices) if len(slices) > 1 and power.total.any() else None
    per_cell = plan.frequencies.numpy() * geometry.axis_spacing
    if bands is None or _are_related(bands, own).mean() < _FEWEST_RELATED:
        window = auto_window(power, plan)
        return Mixed(slices[own].sinogram, window, np.eye(len(slices))[:, [own]] * window.numpy(), per_cell)

    # The mean of a view is kept, and so are the slice's values.
    frequencies = np.append(0, bands.frequencies)
    weights = np.vstack([np.eye(len(slices))[own], _weights(bands, slices, own, plan)]).T
    wanted = np.fft.rfftfreq(_length(geometry.detectors))
    sinogram = _summed(slices, torch.from_numpy(np.stack([np.interp(wanted, frequencies, row) for row in weights])))
    window = streak_window(plan, power.depth * geometry.axis_spacing) * sharpening(plan)
    return Mixed(sinogram, window, weights * np.interp(frequencies, per_cell, window.numpy()), frequencies)
