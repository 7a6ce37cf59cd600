"""TomoPy: a `filter_par` for its gridrec. It follows TomoPy's source code, and has not been run with it."""

from pathlib import Path

import numpy as np
import torch

from learnfbp.export.linear import as_linear, save_array, size_in_cells, spatial_kernels
from learnfbp.models import FBP, Reconstructor

SUFFIXES = (".npy",)
_SHORTEST = 16  # gridrec's shortest FFT.
_PADDING = 4  # gridrec does not pad, and a short FFT gives a large offset.


def _probe(model: Reconstructor, radius: float) -> tuple[float, float]:
    """Return the mean of the model's image of a centred disc of value 1: in its inner half, and in a ring outside."""
    fbp, geometry = as_linear(model), model.geometry
    rays = geometry.replace(image_size=size_in_cells(geometry), pixel_size=geometry.detector_spacing)
    offsets = np.arange(geometry.detectors) - geometry.axis
    view = 2 * np.sqrt(np.maximum(radius**2 - offsets**2, 0)) * geometry.detector_spacing
    image = FBP(rays, fbp.filter)(torch.from_numpy(view).expand(geometry.views, -1)).numpy()
    radii = np.hypot(*rays.pixel_positions()) / rays.pixel_size / radius
    return float(image[radii <= 0.5].mean()), float(image[np.abs(radii - 1.5) <= 0.25].mean())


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
    radius = max(min(size / 2, geometry.axis, cells - 1 - geometry.axis) / 2, 1.5)
    inner, outer = _probe(model, radius)
    return f"""\
# projections: ({geometry.views}, slices, {cells}) line integrals; angles: radians. Pixels are as wide as the cells.
import numpy as np, tomopy
assert projections.shape[::2] == ({geometry.views}, {cells}), 'gridrec does not check that the filter fits'
steps = np.arange({padded // 2}) / {padded // length}  # The filter is sampled as finely as the padded views need.
response = np.apply_along_axis(lambda row: np.interp(steps, np.arange(len(row)), row), -1, np.load({str(path)!r}))
def gridrec(views):
    padded = np.pad(views, ((0, 0), (0, 0), ({before}, {padded - cells - before})), mode={mode!r}).astype(np.float32)
    images = tomopy.recon(padded, angles, center={geometry.axis + before!r}, algorithm='gridrec',
                          num_gridx={size}, num_gridy={size}, filter_name={name!r},
                          filter_par=response.astype(np.float32))
    return images, padded.sum(2).mean(0)[:, None, None]
# gridrec has a gain of its own, and an offset in proportion to the mass. A disc of known values measures both.
view = 2 * np.sqrt(np.maximum({radius**2!r} - (np.arange({cells}) - {geometry.axis!r}) ** 2, 0))
(disc,), disc_mass = gridrec(np.tile(view, ({geometry.views}, 1, 1)))
radii = np.hypot(*np.indices(disc.shape) - {(size - 1) / 2!r}) / {radius!r}
inner, outer = disc[radii <= 0.5].mean(), disc[abs(radii - 1.5) <= 0.25].mean()
gain = (inner - outer) / {inner - outer!r}
images, masses = gridrec(projections)
images = (images / gain - (outer / gain - {outer!r}) * masses / disc_mass) / {geometry.detector_spacing!r}
"""
