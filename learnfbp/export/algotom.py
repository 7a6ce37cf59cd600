"""algotom: a `ramp_win` for its `fbp_reconstruction`."""

from pathlib import Path

import numpy as np

from learnfbp.export.linear import save_array, spatial_kernels
from learnfbp.models import Reconstructor

SUFFIXES = (".npy",)


def write(model: Reconstructor, path: Path) -> str:
    """Write complex (views, D + 2 pad): the shifted FFT of the kernel, centred on width // 2."""
    views, cells = model.geometry.sinogram_shape
    pad = cells // 2  # Enough to make the convolution linear.
    kernels = np.pad(spatial_kernels(model), ((0, 0), (1 - cells % 2, 0)))
    save_array(path, np.broadcast_to(np.fft.fftshift(np.fft.fft(kernels), axes=1), (views, cells + 2 * pad)))
    return f"""\
# sinogram: ({views}, {cells}) line integrals; angles: radians. Pixels are as wide as the cells.
import numpy as np
from algotom.rec.reconstruction import fbp_reconstruction
assert sinogram.shape == ({views}, {cells}), 'algotom ignores the window for any other shape'
image = fbp_reconstruction(sinogram, {model.geometry.axis!r}, angles, ratio=None, ramp_win=np.load({str(path)!r}),
                           pad={pad}, pad_mode='constant', apply_log=False, gpu=False)
image *= {views - 1} / {views} / {model.geometry.detector_spacing!r}  # It divides by views - 1, and measures in cells.
"""
