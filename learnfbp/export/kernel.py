"""The bare spatial kernel, for any program."""

import math
from pathlib import Path

import numpy as np

from learnfbp.export import volumes
from learnfbp.export.linear import is_plain, save_array, size_in_cells, spatial_kernels
from learnfbp.models import Reconstructor

SUFFIXES = (".npy", ".csv", ".mat")


def _matlab_lines(path: Path, size: int) -> str:
    """MATLAB and Octave agree on the middle of an odd length only, so the views and the image are made odd."""
    odd, is_even = size // 2 * 2 + 1, size % 2 == 0
    half = math.ceil(odd / math.sqrt(2)) + 2
    middle = "rotation_axis + is_octave * sind(theta(k))"
    if is_even:
        middle += " + (cosd(theta(k)) - sind(theta(k))) / 2"
    crop = f"image = image(1:{size}, 1:{size});\n" if is_even else ""
    return f"""\
% sinogram: cells x views; theta: degrees. Pixels are as wide as the cells. Octave needs `pkg load image`.
load('{str(path).replace("'", "''")}');
cells = size(sinogram, 1);
is_octave = exist('OCTAVE_VERSION', 'builtin') > 0;  % Octave's image lies one row lower than MATLAB's.
filtered = zeros({2 * half + 1}, numel(theta));
for k = 1:numel(theta)
    middle = {middle};
    whole = conv(double(sinogram(:, k)), kernel(min(k, end), :)') * 2 * view_weights(k) / detector_spacing;
    filtered(:, k) = interp1((1 - cells:2 * cells - 2)', whole, middle + (-{half}:{half})', 'spline', 0);
end
image = iradon(filtered, theta, 'linear', 'none', 1, {odd});
{crop}"""


def write(model: Reconstructor, path: Path) -> str:
    """Write float64 (2D - 1,) or (views, 2D - 1), at unit spacing and without the views' weights."""
    if not is_plain(model):
        return volumes.write(model, path)
    kernels, geometry, suffix = spatial_kernels(model, weighted=False), model.geometry, path.suffix.lower()
    weights = geometry.view_weights() * geometry.views / np.pi
    rays = {"detector_spacing": geometry.detector_spacing, "angles": geometry.angles, "rotation_axis": geometry.axis}
    save_array(path, kernels[0] if len(kernels) == 1 else kernels, **rays, view_weights=weights)
    if suffix == ".mat":
        return _matlab_lines(path, size_in_cells(geometry))
    loading = f"np.loadtxt({str(path)!r}, delimiter=',')" if suffix == ".csv" else f"np.load({str(path)!r})"
    weight = (
        "pi / views" if np.allclose(weights, 1, atol=1e-3) else "of each view's share of the half circle, in radians"
    )
    return f"""\
# sinogram: (views, {geometry.detectors}) line integrals.
# Back-project `filtered` about the cell {geometry.axis:g}, counted from 0, with the weight {weight}.
import numpy as np, scipy.signal
kernel = np.atleast_2d({loading})
filtered = scipy.signal.fftconvolve(sinogram, kernel, mode='same', axes=1) / {geometry.detector_spacing!r}
"""
