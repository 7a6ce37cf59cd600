"""The spectra of the views.

Power is |sum_j g_j exp(-2 pi i v s_j)|^2 / D, for a view g of D cells. White noise then has its variance as its
power, at every frequency.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

_TRIED_VIEWS = 16


class ViewSpectra(NamedTuple):
    """The FFT of each view of one scan.

    Attributes:
        values: Complex (views, F), scaled so that their squared magnitude is power.
        frequencies: In cycles per cell.
        angles: Of the views, in radians.
    """

    values: Tensor
    frequencies: np.ndarray
    angles: np.ndarray


def power(spectra: Tensor) -> Tensor:
    """Return the squared magnitude."""
    return spectra.real.square() + spectra.imag.square()


def view_spectra(sinogram: Tensor, length: int) -> Tensor:
    """Return the FFT of each view, padded to `length` and scaled so that its squared magnitude is power."""
    return torch.fft.rfft(sinogram / math.sqrt(sinogram.shape[-1]), length)


def tapered_spectra(sinogram: Tensor, angles: np.ndarray, taper: np.ndarray, scale: float) -> ViewSpectra:
    """Return the spectra of `sinogram / scale` in float32, with each view multiplied by `taper`."""
    length = 2 * scipy.fft.next_fast_len(-(-len(taper) // 2), real=True)
    factors = torch.from_numpy(taper / (scale * np.linalg.norm(taper))).to(sinogram)
    return ViewSpectra(torch.fft.rfft((sinogram * factors).float(), length), np.fft.rfftfreq(length), angles)


def slice_variances(sinograms: Tensor) -> Tensor:
    """Return the variance of each of (slices, views, cells), from a subset of its views. Air has the least."""
    return sinograms[:, :: max(1, sinograms.shape[1] // _TRIED_VIEWS)].double().var(dim=(1, 2))
