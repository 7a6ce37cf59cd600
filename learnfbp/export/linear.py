"""Shared by the export targets that take one linear filter: check the model, and compute and save its kernel."""

from pathlib import Path
from typing import cast

import numpy as np
import scipy.io

from learnfbp.geometry import Geometry
from learnfbp.models import FBP, Reconstructor
from learnfbp.system.checks import InputError, needs
from learnfbp.system.files import written_whole


def as_fbp(model: Reconstructor) -> FBP:
    """Return the model, if it is an FBP."""
    needs("The model", model, ("geometry", "is_linear_filter"), "one of learnfbp's, such as an FBP")
    if not model.is_linear_filter:
        raise InputError(
            f"This target takes one linear filter, and the {model.kind} model is not a convolution of each view: "
            "it mixes the views, or works non-linearly. Use --to torch or --to onnx."
        )
    return cast(FBP, model)


def is_plain(model: Reconstructor) -> bool:
    """Tell whether an FBP is for single slices of parallel rays."""
    return not as_fbp(model).geometry.has_source and not model.across_slices


def as_linear(model: Reconstructor) -> FBP:
    """Return the model, if it is an FBP for single slices of parallel rays."""
    if not is_plain(model):
        raise InputError(
            "This target takes a filter for single slices of parallel rays, and this one is for a fan or a cone, or "
            "reaches across the slices. Use --to kernel."
        )
    return as_fbp(model)


def spatial_kernels(model: Reconstructor, weighted: bool = True) -> np.ndarray:
    """Return the filter at unit spacing as (1 or views, 2D - 1), centred on D - 1. Ram-Lak has 1/4 there.

    Other programs give all views the same weight. `weighted` puts the weights of uneven views into the kernels.
    """
    fbp = as_linear(model)
    geometry = fbp.geometry
    kernels = fbp.plan.kernel(fbp.filter.sample(fbp.plan), geometry.detectors - 1).numpy()
    weights = geometry.view_weights()[:, None] * geometry.views / np.pi
    return kernels * weights if weighted and not np.allclose(weights, 1, atol=1e-3) else kernels


def size_in_cells(geometry: Geometry) -> int:
    """Return the side of the image for programs whose pixels are as wide as the cells."""
    return max(1, round(geometry.width / geometry.detector_spacing))


def save_array(path: Path, array: np.ndarray, **for_matlab: object) -> None:
    """Write a .npy, .csv or .mat file whole, or not at all. In .mat it is `kernel`, beside the values `for_matlab`."""
    with written_whole(path) as partial, partial.open("wb") as stream:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(stream, {"kernel": np.atleast_2d(array), **for_matlab})
        elif path.suffix.lower() == ".csv":
            np.savetxt(stream, np.atleast_2d(array), delimiter=",")
        else:
            np.save(stream, array)
