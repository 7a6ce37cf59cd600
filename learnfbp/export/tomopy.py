"""TomoPy: a `filter_par` for its gridrec. It follows TomoPy's source code, and has not been run with it."""

from pathlib import Path

import numpy as np

from learnfbp.export.linear import as_linear, save_array, size_in_cells, spatial_kernels
from learnfbp.models import Reconstructor

SUFFIXES = (".npy",)
_SHORTEST = 16  # gridrec's shortest FFT.
# gridrec does not pad, and then returns 1.4 to 1.9 times the values, with an offset. Padded fourfold, it returns 1.17.
_PADDING, _GAIN = 4, 1.17


def write(model: Reconstructor, path: Path) -> str:
    """Write float32 (Q / 2,) or (views, Q / 2), with Q the power of two from D up. TomoPy's own ramp is 2j / Q."""
    kernels, geometry = spatial_kernels(model), model.geometry
    cells, size = geometry.detectors, size_in_cells(geometry)
    length = max(_SHORTEST, 1 << (cells - 1).bit_length())
    folded = np.stack([np.bincount(np.arange(1 - cells, cells) % length, kernel, length) for kernel in kernels])
    response = 2 * np.fft.rfft(folded).real[:, : length // 2]
    save_array(path, (response[0] if len(kernels) == 1 else response).astype(np.float32))

    padded = max(_PADDING * length, 1 << (size - 1).bit_length())
    before = (padded - cells) // 2
    name = "custom" if len(kernels) == 1 else "custom2d"
    mode = "edge" if as_linear(model).plan.pad_edges else "constant"
    return f"""\
# projections: ({geometry.views}, slices, {cells}) line integrals; angles: radians. Pixels are as wide as the cells.
import numpy as np, tomopy
assert projections.shape[::2] == ({geometry.views}, {cells}), 'gridrec does not check that the filter fits'
padded = np.pad(projections, ((0, 0), (0, 0), ({before}, {padded - cells - before})), mode={mode!r})
steps = np.arange({padded // 2}) / {padded // length}  # The filter is sampled as finely as the padded views need.
response = np.apply_along_axis(lambda row: np.interp(steps, np.arange(len(row)), row), -1, np.load({str(path)!r}))
images = tomopy.recon(padded, angles, center={geometry.axis + before!r}, algorithm='gridrec',
                      num_gridx={size}, num_gridy={size}, filter_name={name!r},
                      filter_par=response.astype(np.float32))
images = images / {geometry.detector_spacing!r} / {_GAIN}  # It measures in cells, and has a gain of its own.
"""
