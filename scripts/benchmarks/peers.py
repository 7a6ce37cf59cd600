"""The other libraries behind one interface, for benchmark.py. Install them with the extra `peers`.

Each takes a geometry with as many cells as pixels, both of size one, and returns its operators on batches.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

import learnfbp as lf

Operators = dict[str, Callable[[Tensor], Tensor]]


def slice_by_slice(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """Turn a function of one array into one of a batch."""
    return lambda batch: torch.stack([torch.from_numpy(np.asarray(function(one.numpy()))) for one in batch])


def ours(geometry: lf.ParallelGeometry) -> Operators:
    return {"back": lf.BackProjection(geometry), "project": lf.Radon(geometry), "fbp": lf.FBP(geometry)}


def algotom(geometry: lf.ParallelGeometry) -> Operators:
    import numba
    from algotom.rec.reconstruction import back_projection_cpu

    numba.set_num_threads(min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))
    angles, axis = np.array(geometry.angles, np.float32), np.float32(geometry.axis)
    return {"back": slice_by_slice(lambda sinogram: back_projection_cpu(sinogram, angles, axis))}


def astra(geometry: lf.ParallelGeometry) -> Operators:
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, geometry.detectors, np.array(geometry.angles))
    operator = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(*geometry.image_shape)))
    functions = {"back": operator.BP, "project": operator.FP, "fbp": lambda data: operator.reconstruct("FBP", data)}
    return {name: slice_by_slice(function) for name, function in functions.items()}


def scikit_image(geometry: lf.ParallelGeometry) -> Operators:
    from skimage.transform import iradon, radon

    degrees, scale = np.degrees(geometry.angles), 2 * geometry.views / np.pi
    return {
        "back": slice_by_slice(lambda sinogram: scale * iradon(sinogram.T, degrees, filter_name=None)),
        "project": slice_by_slice(lambda image: radon(image, degrees).T),
    }


def deepinv(geometry: lf.ParallelGeometry) -> Operators:
    from deepinv.physics import Tomography

    degrees: Any = torch.tensor(np.degrees(geometry.angles), dtype=torch.float32)
    physics = Tomography(degrees, geometry.image_size, circle=True, normalize=False)
    return {
        "back": lambda sinograms: physics.A_adjoint(sinograms.mT[:, None])[:, 0],
        "project": lambda images: physics.A(images[:, None])[:, 0].mT,
        "fbp": lambda sinograms: physics.fbp(sinograms.mT[:, None])[:, 0],
    }


def torchtomo(geometry: lf.ParallelGeometry) -> Operators:
    from torchtomo import ParallelBeam

    # Its pixels are 2 / N wide.
    beam, scale = ParallelBeam(geometry.image_size, angles=torch.tensor(geometry.angles).float()), geometry.width / 2
    return {
        "back": lambda sinograms: scale * beam.adjoint(sinograms[:, None])[:, 0],
        "project": lambda images: scale * beam(images[:, None])[:, 0],
    }


def astra_fan(geometry: lf.FanGeometry) -> Operators:
    import astra

    distances = geometry.source_axis, geometry.source_detector - geometry.source_axis
    angles, volume = np.array(geometry.angles), astra.create_vol_geom(*geometry.image_shape)
    rays = astra.create_proj_geom("fanflat", geometry.detector_spacing, geometry.detectors, angles, *distances)
    operator = astra.OpTomo(astra.create_projector("line_fanflat", rays, volume))
    return {"back": slice_by_slice(operator.BP), "project": slice_by_slice(operator.FP)}


def finufft_fbp(geometry: lf.ParallelGeometry) -> Callable[[Tensor], Tensor]:
    """An FBP of one slice from torch's FFT and FINUFFT, which stands in for gridrec. Its plan is made beforehand."""
    import finufft

    size, length = geometry.image_size, scipy.fft.next_fast_len(round(2.44 * geometry.detectors), real=True)
    frequencies, angles = np.fft.rfftfreq(length), np.array(geometry.angles)[:, None]
    lags = np.fft.fftfreq(length, 1 / length)
    ramp = np.fft.rfft(np.where(lags % 2, -1 / (np.pi * np.maximum(abs(lags), 1)) ** 2, 0.25 * (lags == 0))).real
    down, across = -2 * np.pi * frequencies * np.sin(angles), 2 * np.pi * frequencies * np.cos(angles)
    phases = 2 * np.pi * frequencies * geometry.axis + (size // 2 - (size - 1) / 2) * (down + across)
    # Linear interpolation's sinc^2 is folded in, and the half of the spectrum that is left out counts too.
    gains = ramp * np.sinc(frequencies) ** 2 * np.where(frequencies % 0.5, 2, 1) * np.pi / geometry.views / length
    factors = torch.from_numpy((gains * np.exp(1j * phases)).astype(np.complex64))
    options: dict[str, Any] = {
        "eps": 1e-3,
        "dtype": "complex64",
        "upsampfac": 1.25,
        "nthreads": torch.get_num_threads(),
    }
    plan = finufft.Plan(1, (size, size), isign=1, **options)
    plan.setpts(down.astype(np.float32).ravel(), across.astype(np.float32).ravel())
    return lambda views: torch.from_numpy(plan.execute((torch.fft.rfft(views, length) * factors).numpy().ravel()).real)


def is_installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


LIBRARIES = {"learnfbp": ours, "algotom": algotom, "ASTRA": astra, "scikit-image": scikit_image, "deepinv": deepinv}
LIBRARIES["torchtomo"] = torchtomo
