"""The ASTRA Toolbox: a spatial kernel for its FBP algorithm."""

from pathlib import Path

from learnfbp.export.linear import as_linear, save_array, spatial_kernels
from learnfbp.models import Reconstructor

SUFFIXES = (".npy",)


def write(model: Reconstructor, path: Path) -> str:
    """Write float32 (1 or views, 2D - 1). ASTRA's own ramp is twice the Ram-Lak kernel, at any spacing."""
    kernels, geometry = 2 * spatial_kernels(model), model.geometry
    save_array(path, kernels.astype("float32"))
    half, shift = geometry.width / 2, (geometry.detectors - 1) / 2 - geometry.axis
    # ASTRA's `linear` spreads a view unevenly over the pixels near 45 degrees. Its `strip` is the nearest to our FBP.
    projector = "line" if as_linear(model).plan.interpolation == "exact" else "strip"
    # The CPU FBP cannot move its detector, so the data is padded, and then shifted by what is left, to centre it.
    extra, centring = round(2 * shift), ""
    if extra:
        centring += f"sinogram = np.pad(sinogram, ((0, 0), ({max(extra, 0)}, {max(-extra, 0)})))\n"
    if rest := round(shift - extra / 2, 3):
        centring += f"import scipy.ndimage\nsinogram = scipy.ndimage.shift(sinogram, (0, {rest}), mode='nearest')\n"
    return f"""\
# sinogram: (views, {geometry.detectors}) line integrals; angles: radians
import astra, numpy as np
{centring}kernel = np.load({str(path)!r})
rays = astra.create_proj_geom('parallel', {geometry.detector_spacing!r}, sinogram.shape[1], angles)
grid = astra.create_vol_geom({geometry.image_size}, {geometry.image_size}, {-half!r}, {half!r}, {-half!r}, {half!r})
kernel_rays = astra.create_proj_geom('parallel', 1.0, kernel.shape[1], np.zeros(len(kernel)))
config = astra.astra_dict('FBP')
config['ProjectorId'] = astra.create_projector('{projector}', rays, grid)
config['ProjectionDataId'] = astra.data2d.create('-sino', rays, sinogram)
config['ReconstructionDataId'] = astra.data2d.create('-vol', grid)
config['option'] = {{'FilterType': '{"rprojection" if len(kernels) == 1 else "rsinogram"}',
                    'FilterSinogramId': astra.data2d.create('-sino', kernel_rays, kernel)}}
astra.algorithm.run(astra.algorithm.create(config))
image = astra.data2d.get(config['ReconstructionDataId'])
"""
