"""For programs that take no custom filter: filter the sinogram first, and let them only back-project."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from learnfbp.checks import InputError
from learnfbp.export.linear import as_linear, spatial_kernels
from learnfbp.models import Reconstructor


def prefilter(sinogram: ArrayLike, model: Reconstructor, axis: float | None = None) -> np.ndarray:
    """Filter a sinogram for scikit-image's `iradon(..., filter_name=None)` or MATLAB's `iradon(..., 'none')`.

    Both return pixels as wide as the cells.

    Args:
        sinogram: (views, cells), on the model's geometry.
        model: An FBP with a fixed filter.
        axis: The cell to which the rotation axis is moved. The default, D // 2, is that of scikit-image and
            of Octave. MATLAB's is (D - 1) // 2, which is the same for odd D.

    Returns:
        (cells, views), the layout that both expect, scaled so that they return the image's own values.
    """
    values, geometry = np.asarray(sinogram, np.float64), as_linear(model).geometry
    if values.shape != geometry.sinogram_shape:
        raise InputError(f"The sinogram has shape {values.shape}, and the filter needs {geometry.sinogram_shape}.")
    cells = geometry.detectors
    length = scipy.fft.next_fast_len(4 * cells, real=True)
    start = cells - 1 + geometry.axis - (cells // 2 if axis is None else axis)
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(length) * start)
    spectrum = np.fft.rfft(values, length) * np.fft.rfft(spatial_kernels(model), length) * shift
    return 2 / geometry.detector_spacing * np.fft.irfft(spectrum, length)[:, :cells].T
