"""The other libraries behind one interface, for benchmark.py. Install them with the extra `peers`.

Each takes a geometry with as many cells as pixels, both of size one, and returns its operators on batches.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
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


LIBRARIES = {"learnfbp": ours, "algotom": algotom, "ASTRA": astra, "scikit-image": scikit_image, "deepinv": deepinv}
