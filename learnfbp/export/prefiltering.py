"""For programs that take no custom filter: filter the sinogram first, and let them only back-project."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from learnfbp.export.linear import is_plain, spatial_kernels
from learnfbp.export.volumes import prefiltered
from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError


def _for_a_plain_fdk(values: np.ndarray, model: Reconstructor) -> np.ndarray:
    shape = model.geometry.sinogram_shape
    if values.ndim > 3 or values.shape[-len(shape) :] != shape:
        raise InputError(f"The projections have shape {values.shape}, and the filter needs {shape}.")
    return prefiltered(values.reshape(-1, *shape[-2:]), model).reshape(values.shape)


def prefilter(sinogram: ArrayLike, model: Reconstructor, axis: float | None = None) -> np.ndarray:
    """Filter a sinogram for scikit-image's `iradon(..., filter_name=None)` or MATLAB's `iradon(..., 'none')`.

    Both return pixels as wide as the cells.

    A filter for a fan, for a cone or across slices is for another use. The result then has the shape of the input,
    which is (rows, views, cells) for a volume, and goes to a plain FBP or FDK that applies the bare ramp itself.

    Args:
        sinogram: (views, cells), on the model's geometry.
        model: An FBP with a fixed filter.
        axis: The cell to which the rotation axis is moved. The default, D // 2, is that of scikit-image and
            of Octave. MATLAB's is (D - 1) // 2, which is the same for odd D.

    Returns:
        (cells, views), the layout that both expect, scaled so that they return the image's own values.
    """
    if not is_plain(model):
        return _for_a_plain_fdk(np.asarray(sinogram), model)
    values, geometry = np.asarray(sinogram, np.float64), model.geometry
    if values.shape != geometry.sinogram_shape:
        raise InputError(f"The sinogram has shape {values.shape}, and the filter needs {geometry.sinogram_shape}.")
    cells = geometry.detectors
    length = scipy.fft.next_fast_len(4 * cells, real=True)
    start = cells - 1 + geometry.axis - (cells // 2 if axis is None else axis)
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(length) * start)
    spectrum = np.fft.rfft(values, length) * np.fft.rfft(spatial_kernels(model), length) * shift
    return 2 / geometry.detector_spacing * np.fft.irfft(spectrum, length)[:, :cells].T
