"""Split the power of a scan into signal and noise, from the scan alone."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation.harmonics import NoiseSpectrum, harmonic_noise
from learnfbp.estimation.neighbours import NoiseBound, flat_share, noise_bound
from learnfbp.estimation.spectra import power, tapered_spectra
from learnfbp.estimation.truncation import is_truncated, object_depth
from learnfbp.geometry import Geometry
from learnfbp.operators import check_tensor
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.precision import full_precision

LEAST_VIEWS, LEAST_CELLS = 12, 16
_TAPERED_SHARE = 0.1  # Of the cells of a truncated view, whose ends would otherwise be steps.
_HANN_COUPLING = 2  # Frequencies that count as one under a Hann taper.
_ROUGH_VIEWS = 128  # Views from which the noise's profile along the detector is measured.
_MOST_UNEVENNESS = 8
_MOST_OVER_MEDIAN = 10  # The noise level clips each band at this multiple of the median, to ignore beam drift.
# The bound replaces the harmonics' estimate where that exceeds it by this factor and so many standard errors.
_ABOVE_BOUND, _STANDARD_ERRORS = 1.2, 3
# Views are inconsistent if the high harmonics exceed both this multiple of the noise and this share of the power.
_INCONSISTENT_FACTOR, _INCONSISTENT_SHARE = 4, 0.02
# The sample vibrates if the noise's spectrum falls by the factor _STEEP, and `flat_share` is below _SHAKING.
_STEEP, _SHAKING = 8, 0.5
_MOST_UNCERTAINTY = 0.25  # A larger uncertainty of the noise would erase signal that is clearly above it.
_VISIBLE_NOISE = 0.25  # A share of the power in the upper half of the frequencies.


class ScanPower(NamedTuple):
    """The power of one scan, in the units of `spectra`.

    Attributes:
        frequencies: In cycles per cell.
        total: Signal plus noise, averaged over the views.
        noise: The noise alone.
        uncertainty: The relative standard error of `noise`.
        views: The effective number of views, which unequal variances reduce.
        profile: The mean square of the third differences along the detector, which shows where the noise lies.
        depth: For an object wider than the detector, the length of the rays within it, in cells. Otherwise zero.
        is_consistent: False if the views cannot all be of one still object that turns about the axis.
        spectra: The FFT of each view, divided by `scale`.
        scale: It keeps the squares of `spectra` within the range of float32.
    """

    frequencies: np.ndarray
    total: np.ndarray
    noise: np.ndarray
    uncertainty: float
    views: float
    profile: np.ndarray
    depth: float = 0.0
    is_consistent: bool = True
    spectra: Tensor = torch.empty(0)
    scale: float = 1.0

    @property
    def noise_shows(self) -> bool:
        """Whether the noise is a clear part of the power at the highest frequencies. If not, it may be aliasing."""
        top = slice(len(self.total) // 2, None)
        return bool(self.noise[top].mean() > _VISIBLE_NOISE * self.total[top].mean())

    @property
    def noise_level(self) -> float:
        """The noise's standard deviation in one sample."""
        return math.sqrt(np.minimum(self.noise, _MOST_OVER_MEDIAN * np.median(self.noise)).mean())


def check_finite(sinogram: Tensor) -> None:
    """Refuse a sinogram with NaN or infinite values."""
    if not sinogram.sum(-1).isfinite().all():
        raise InputError("The sinogram has NaN or infinite values. Replace them before computing a filter from it.")


def _taper(cells: int, share: float) -> np.ndarray:
    """Return Tukey's window, which fades over this share of the cells and reaches zero just beyond them."""
    from_end = np.minimum(np.arange(1, cells + 1), np.arange(cells, 0, -1)) / (cells + 1)
    return np.sin(np.pi / 2 * np.minimum(2 * from_end / share, 1)) ** 2


def _top_frequencies(total: np.ndarray, views: int) -> NoiseSpectrum:
    warnings.warn(
        f"Telling noise from signal takes {LEAST_VIEWS} views of {LEAST_CELLS} cells. "
        "The highest frequencies are taken as noise instead, which errs towards a smoother image.",
        LearnFBPWarning,
        stacklevel=3,
    )
    top = total[3 * len(total) // 4 :]
    return NoiseSpectrum(np.full_like(total, top.mean()), (len(top) * views) ** -0.5)


def _bounded(noise: NoiseSpectrum, bound: NoiseBound) -> NoiseSpectrum:
    """Cap the harmonics' estimate at the bound, if it has clearly taken a wide object or motion for noise."""
    is_above = noise.power > _ABOVE_BOUND * bound.power * np.exp(_STANDARD_ERRORS * bound.uncertainty)
    if not is_above.any():
        return noise
    uncertainty = float(np.median(np.where(is_above, bound.uncertainty, noise.uncertainty)))
    return NoiseSpectrum(np.minimum(noise.power, bound.power), uncertainty)


def _from_bound(bound: NoiseBound) -> NoiseSpectrum:
    """Estimate the noise from the bound. A minimum is biased low, so all bands that agree with it are averaged."""
    ceiling = bound.power[-1] * _ABOVE_BOUND * np.exp(_STANDARD_ERRORS * bound.uncertainty)
    is_white, level = bound.power <= ceiling, bound.measured[bound.measured <= ceiling].mean()
    return NoiseSpectrum(np.where(is_white, level, bound.power), float(np.median(bound.uncertainty)))


def scan_power(sinogram: Tensor, geometry: Geometry) -> ScanPower:
    """Split the power of one finite sinogram on the CPU into signal and noise. Of a cone, it is one row."""
    geometry = geometry.plane
    views, cells = geometry.sinogram_shape
    scale = float(sinogram.abs().max()) or 1.0  # Keeps squares within the range of float32, in any unit.
    truncated, angles = is_truncated(sinogram), np.array(geometry.angles)
    taper = _taper(cells, _TAPERED_SHARE) if truncated else np.ones(cells)
    spectra = tapered_spectra(sinogram, angles, taper, scale)
    weights = torch.from_numpy(geometry.view_weights()).float()
    total = (weights / weights.sum() @ power(spectra.values)).double().numpy()
    # Photon noise is concentrated in the few rays through dense matter, and so averages out more slowly.
    rough = (sinogram[:: math.ceil(views / _ROUGH_VIEWS)].double() / scale).diff(n=3).square()
    unevenness = float((rough.square().mean() / 3 / rough.mean() ** 2).nan_to_num(1).clamp(1, _MOST_UNEVENNESS))

    depth, is_consistent = 0.0, True
    if views < LEAST_VIEWS or cells < LEAST_CELLS:
        noise = _top_frequencies(total, views)
    else:
        # Only a Hann taper keeps a wide object's fine, fast-moving structure from leaking into low frequencies.
        gentle = tapered_spectra(sinogram, angles, _taper(cells, 1.0), scale) if truncated else spectra
        bound = noise_bound(gentle, unevenness * (_HANN_COUPLING if truncated else 1))
        if geometry.has_source:  # A fan's opposite views are not mirror images, so the harmonics do not apply.
            noise = _from_bound(bound)
        else:
            harmonics = harmonic_noise(
                spectra, geometry.axis, max(geometry.axis, cells - 1 - geometry.axis), unevenness
            )
            noise = _bounded(harmonics, bound)
            is_consistent = truncated or not _are_inconsistent(harmonics.power, noise.power, total)
        depth = object_depth(gentle, noise.power) if truncated else 0.0
        if _is_steep(noise.power, total) and (share := flat_share(sinogram, angles)) < _SHAKING:
            noise, is_consistent = noise._replace(power=np.maximum(noise.power * share, noise.power.min())), False
    return ScanPower(
        frequencies=spectra.frequencies,
        total=total * scale**2,
        noise=noise.power * scale**2,
        uncertainty=min(noise.uncertainty, _MOST_UNCERTAINTY),
        views=views / unevenness,
        profile=rough.mean(0).numpy(),
        depth=depth,
        is_consistent=is_consistent,
        spectra=spectra.values,
        scale=scale,
    )


def _is_steep(noise: np.ndarray, total: np.ndarray) -> bool:
    """Tell whether the noise falls with the frequency, as the edges of an object do, or a blurred detector's noise."""
    matters = np.median((noise > _INCONSISTENT_SHARE * total)[len(noise) // 4 :]) > 0
    return bool(matters and noise[len(noise) // 10] > _STEEP * noise[-1])


def _are_inconsistent(forbidden: np.ndarray, noise: np.ndarray, total: np.ndarray) -> bool:
    """Tell whether the harmonics that no object can fill hold much more than noise, in the lowest quarter."""
    low = slice(1, len(total) // 4)
    is_filled = forbidden > np.maximum(_INCONSISTENT_FACTOR * noise, _INCONSISTENT_SHARE * total)
    return bool(is_filled[low].mean() > 0.5)


def warn_about_views(geometry: Geometry, scan: ScanPower | None) -> None:
    """Warn about views that are missing, or that contradict each other."""
    if (missing := geometry.directions().missing) and not geometry.has_source:  # A fan's FBP warns.
        message = f"The views miss a wedge of {math.degrees(missing):.0f} degrees, which no filter can restore."
        warnings.warn(message, LearnFBPWarning, stacklevel=3)
    if scan and not scan.is_consistent:
        warnings.warn(
            "The views are inconsistent: they differ by more than their noise from those of any still object. "
            "The sample may have moved, or the axis or the angles are wrong. Expect blurred or double edges.",
            LearnFBPWarning,
            stacklevel=3,
        )


@full_precision
def estimate_noise(sinogram: Tensor, geometry: Geometry) -> Tensor:
    """Return the standard deviation of the noise in each sinogram: (..., views, cells) to (...).

    Args:
        sinogram: Line integrals, with shape (..., views, cells). Each row of a cone counts as one sinogram.
        geometry: The rays. Their angles tell which changes from view to view an object could cause.

    Returns:
        The standard deviation of one sample, in the unit of the line integrals, with shape (...).
    """
    geometry = geometry.plane  # Each row of a cone has its own.
    check_tensor(sinogram, geometry.sinogram_shape, "sinogram")
    check_finite(sinogram)
    scans = sinogram.detach().cpu().reshape(-1, *geometry.sinogram_shape)
    return sinogram.new_tensor([scan_power(scan, geometry).noise_level for scan in scans]).reshape(sinogram.shape[:-2])
