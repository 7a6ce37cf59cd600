"""Filters for fans, cones and volumes, for programs whose FBP or FDK has only the ramp.

The projections g are replaced by C^-1 R^-1 H C g, with C the cosine weights, R the ramp and H the exported filter.
The other program then applies R C, which gives H C g.
"""

import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.signal

from learnfbp.export.linear import as_fbp, save_array
from learnfbp.fbp_plans import ram_lak_kernel
from learnfbp.filters import kernel_across
from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError, LearnFBPWarning


def _kernels(model: Reconstructor) -> np.ndarray:
    """Return the filter at unit spacing as (2 reach + 1 rows, 1 or views, 2D - 1)."""
    fbp = as_fbp(model)
    if not fbp.geometry.is_circular:
        raise InputError("A kernel is for a source on a circle, and this filter is for another path. Use --to torch.")
    if fbp.geometry.curved or fbp.geometry.roll:
        raise InputError("A kernel is for a flat, level detector, and this one is curved or rolled. Use --to torch.")
    if fbp.plan.interpolation not in ("linear", "fourier"):
        message = f"This filter was fitted for the interpolation `{fbp.plan.interpolation}`, and other programs use"
        warnings.warn(f"{message} `linear`. Train with model.interpolation=linear.", LearnFBPWarning, stacklevel=3)
    window = fbp.filter.sample(fbp.plan.plane)
    if not fbp.across_slices:
        return fbp.plan.kernel(window, fbp.geometry.detectors - 1).numpy()[None]
    half = fbp.plan.kernel(kernel_across(window), fbp.geometry.detectors - 1).numpy()
    return np.concatenate([half[:0:-1], half])[:, None]


def prefiltered(projections: np.ndarray, model: Reconstructor) -> np.ndarray:
    """Return (rows, views, cells) for a program that weights by the cosine and applies the ramp."""
    kernels, (rows, _, cells) = _kernels(model), projections.shape
    lean, rise, middle = model.geometry.ray_slopes()
    across, up = (np.arange(cells) - model.geometry.axis) * lean, (np.arange(rows)[:, None] - middle) * rise
    cosines, reach = (1 + across**2 + up**2) ** -0.5, len(kernels) // 2
    # Inverting the ramp on the detector's own cells, and not in the FFT, loses nothing beyond its ends.
    ramp = scipy.linalg.cho_factor(scipy.linalg.toeplitz(ram_lak_kernel(cells).numpy()))
    result = np.empty(projections.shape, np.float32)
    for view in range(projections.shape[1]):
        weighted = np.pad(projections[:, view] * cosines, ((reach, reach), (0, 0)), mode="symmetric")
        filtered = scipy.signal.fftconvolve(weighted, kernels[:, view % kernels.shape[1]], mode="same")
        result[:, view] = scipy.linalg.cho_solve(ramp, filtered[reach : reach + rows].T).T / cosines
    return result


def write(model: Reconstructor, path: Path) -> str:
    """Write float64 (rows, 2D - 1), or (views, 2D - 1), and return lines that do what `prefiltered` does."""
    kernels, geometry, suffix = _kernels(model), model.geometry, path.suffix.lower()
    (lean, rise, middle), cells, reach = geometry.ray_slopes(), geometry.detectors, len(kernels) // 2
    save_array(path, kernels.reshape(-1, kernels.shape[-1]), detector_spacing=geometry.axis_spacing)
    loading = {".mat": "scipy.io.loadmat({!r})['kernel']", ".csv": "np.loadtxt({!r}, delimiter=',')"}
    return f"""\
# projections: (rows, views, {cells}) line integrals. Give `prefiltered` to a plain FBP or FDK with the bare ramp.
import numpy as np, scipy.io, scipy.linalg, scipy.signal
kernel = {loading.get(suffix, "np.load({!r})").format(str(path))}.reshape{kernels.shape}
rows, cells = np.arange(len(projections))[:, None], np.arange({cells})
cosines = (1 + ((cells - {geometry.axis!r}) * {lean!r}) ** 2 + ((rows - {middle!r}) * {rise!r}) ** 2) ** -0.5
ramp = scipy.linalg.cho_factor(scipy.linalg.toeplitz(np.r_[0.25, -(cells[1:] % 2) / (np.pi * cells[1:]) ** 2]))
prefiltered = np.empty(projections.shape, np.float32)
for view in range(projections.shape[1]):
    weighted = np.pad(projections[:, view] * cosines, (({reach}, {reach}), (0, 0)), mode='symmetric')
    filtered = scipy.signal.fftconvolve(weighted, kernel[:, view % kernel.shape[1]], mode='same')
    prefiltered[:, view] = scipy.linalg.cho_solve(ramp, filtered[{reach} : {reach} + len(rows)].T).T / cosines
"""
