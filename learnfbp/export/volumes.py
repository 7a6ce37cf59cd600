"""Filters for fans, cones and volumes, for programs whose plain FBP or FDK has only the ramp.

The projections are changed so that the ramp makes of them what our filter makes of the measured ones.
"""

import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import scipy.signal

from learnfbp.export.linear import as_fbp
from learnfbp.fbp_plans import ram_lak_kernel
from learnfbp.filters import kernel_across
from learnfbp.geometry import Geometry
from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import written_whole


def _kernels(model: Reconstructor) -> np.ndarray:
    """Return the filter at unit spacing as (2 reach + 1 rows, 1 or views, 2D - 1)."""
    fbp = as_fbp(model)
    if not fbp.geometry.is_circular:
        raise InputError("A kernel is for a source on a circle, and this filter is for another path. Use --to torch.")
    if getattr(fbp.geometry, "curved", False) or getattr(fbp.geometry, "roll", 0):
        raise InputError("A kernel is for a flat, level detector, and this one is curved or rolled. Use --to torch.")
    if fbp.plan.interpolation not in ("linear", "fourier"):
        message = f"This filter was fitted for the interpolation `{fbp.plan.interpolation}`, and other programs use"
        warnings.warn(f"{message} `linear`. Train with model.interpolation=linear.", LearnFBPWarning, stacklevel=3)
    window = fbp.filter.sample(fbp.plan.plane)
    if not fbp.across_slices:
        return fbp.plan.kernel(window, fbp.geometry.detectors - 1).numpy()[None]
    half = fbp.plan.kernel(kernel_across(window), fbp.geometry.detectors - 1).numpy()
    return np.concatenate([half[:0:-1], half])[:, None]


def _slopes(geometry: Geometry) -> tuple[float, float, float]:
    """Return how the slope of a ray grows with each cell and with each row, and the row in which it is zero."""
    distance = getattr(geometry, "source_detector", np.inf)
    rise = getattr(geometry, "row_spacing", 0) / distance
    return geometry.detector_spacing / distance, rise, getattr(geometry, "middle_row", 0.0)


def prefiltered(projections: np.ndarray, model: Reconstructor) -> np.ndarray:
    """Return (rows, views, cells) for a program that weights by the cosine and applies the ramp."""
    kernels, (lean, rise, middle), (rows, _, cells) = _kernels(model), _slopes(model.geometry), projections.shape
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
    (lean, rise, middle), cells, reach = _slopes(geometry), geometry.detectors, len(kernels) // 2
    flat = kernels.reshape(-1, kernels.shape[-1])
    with written_whole(path) as partial, partial.open("wb") as stream:
        if suffix == ".mat":
            scipy.io.savemat(stream, {"kernel": flat, "detector_spacing": geometry.axis_spacing})
        elif suffix == ".csv":
            np.savetxt(stream, flat, delimiter=",")
        else:
            np.save(stream, flat)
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
