"""What the targets that take one linear filter have in common."""

from pathlib import Path
from typing import cast

import numpy as np

from learnfbp.checks import InputError, needs
from learnfbp.files import written_whole
from learnfbp.geometry import ConeGeometry, Geometry, ParallelGeometry
from learnfbp.models import FBP, Reconstructor


def check_single_slices(model: Reconstructor) -> None:
    """Refuse a model that needs a whole volume."""
    needs("The model", model, ("geometry", "across_slices"), "one of learnfbp's, such as an FBP")
    if isinstance(model.geometry, ConeGeometry):
        raise InputError("This filter is for a cone beam, and no target can take that. Use it in learnfbp.")
    if model.across_slices:
        raise InputError(
            "This filter reaches across the slices of a volume, and no target can take that. "
            "Use it in learnfbp, or make one for single slices, with --slice-by-slice or without across_slices."
        )


def as_linear(model: Reconstructor) -> FBP:
    """Return the model, if it is an FBP with a fixed filter."""
    check_single_slices(model)
    if not model.is_linear_filter:
        raise InputError(
            f"This target takes one linear filter, and the {model.kind} model is not a convolution of each view: "
            "it mixes the views, or works non-linearly. Use --to torch or --to onnx."
        )
    if not isinstance(model.geometry, ParallelGeometry):
        raise InputError("This target takes a filter for parallel rays, and this one is for a fan. Use --to torch.")
    return cast(FBP, model)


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


def save_array(path: Path, array: np.ndarray) -> None:
    """Write a .npy file whole, or not at all."""
    with written_whole(path) as partial, partial.open("wb") as stream:
        np.save(stream, array)
