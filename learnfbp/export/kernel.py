"""The bare spatial kernel, for any program."""

from pathlib import Path

import numpy as np
import scipy.io

from learnfbp.export.linear import spatial_kernels
from learnfbp.files import written_whole
from learnfbp.models import Reconstructor

SUFFIXES = (".npy", ".csv", ".mat")


def write(model: Reconstructor, path: Path) -> str:
    """Write float64 (2D - 1,) or (views, 2D - 1), at unit spacing and without the views' weights."""
    kernels, spacing, suffix = (
        spatial_kernels(model, weighted=False),
        model.geometry.detector_spacing,
        path.suffix.lower(),
    )
    with written_whole(path) as partial, partial.open("wb") as stream:
        if suffix == ".mat":
            scipy.io.savemat(stream, {"kernel": kernels, "detector_spacing": spacing, "angles": model.geometry.angles})
        elif suffix == ".csv":
            np.savetxt(stream, kernels, delimiter=",")
        else:
            np.save(stream, kernels[0] if len(kernels) == 1 else kernels)
    if suffix == ".mat":
        return f"""\
% sinogram: cells x views; theta: degrees
load('{str(path).replace("'", "''")}');
for k = 1:size(sinogram, 2)
    filtered(:, k) = conv(sinogram(:, k), 2 * kernel(min(k, end), :)', 'same') / detector_spacing;
end
image = iradon(filtered, theta, 'linear', 'none');
"""
    loading = f"np.loadtxt({str(path)!r}, delimiter=',')" if suffix == ".csv" else f"np.load({str(path)!r})"
    return f"""\
# sinogram: (views, {model.geometry.detectors}) line integrals. Back-project `filtered`, with the weight pi / views.
import numpy as np, scipy.signal
kernel = np.atleast_2d({loading})
filtered = scipy.signal.fftconvolve(sinogram, kernel, mode='same', axes=1) / {spacing!r}
"""
