"""TomoPy: a `filter_par` for its gridrec. It follows TomoPy's source code, and has not been run with it."""

from pathlib import Path

import numpy as np

from learnfbp.export.linear import save_array, spatial_kernels
from learnfbp.models import Reconstructor

SUFFIXES = (".npy",)


def write(model: Reconstructor, path: Path) -> str:
    """Write float32 (Q / 2,) or (views, Q / 2), with Q the power of two from D up. TomoPy's own ramp is 2j / Q."""
    kernels, geometry = spatial_kernels(model), model.geometry
    length, lags = (
        max(16, 1 << (geometry.detectors - 1).bit_length()),
        np.arange(1 - geometry.detectors, geometry.detectors),
    )
    folded = np.stack([np.bincount(lags % length, kernel, length) for kernel in kernels])
    response = 2 * np.fft.rfft(folded).real[:, : length // 2]
    save_array(path, (response[0] if len(kernels) == 1 else response).astype(np.float32))
    return f"""\
# projections: (views, slices, {geometry.detectors}) line integrals; angles: radians.
# gridrec does not check that the filter has the right length for the cells.
import numpy as np, tomopy
images = tomopy.recon(projections, angles, center={geometry.axis!r}, algorithm='gridrec',
                      filter_name='{"custom" if len(kernels) == 1 else "custom2d"}', filter_par=np.load({str(path)!r}))
"""
