"""Which axis of an array holds the views."""

import warnings

import numpy as np

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.scans.correction import looks_like_intensities
from learnfbp.scans.stored import Stored

LAYOUTS = ("projections", "sinograms")


def _unlike_a_sinogram(image: np.ndarray) -> float:
    """Return how much the rows' sums vary, over how much the rows do. All views of one slice have the same sum."""
    image = np.nan_to_num(image.astype(np.float64), posinf=0, neginf=0)
    if looks_like_intensities(image[None]):
        image = np.log(np.maximum(image, 1e-6 * image.max()))
    variation = image.var(axis=0).sum()
    return float(np.sqrt(image.sum(axis=1).var() / variation)) if variation > 1e-12 * (image**2).mean() else np.inf


def guess_layout(stack: Stored, views: int | None, likely: str) -> str:
    """Decide what a stack holds: by the number of angles, or else by the data, with a warning."""
    first, second, _ = stack.shape
    if first != second and views in (first, second):
        return LAYOUTS[views == second]
    if min(first, second) == 1:
        return LAYOUTS[first == 1]
    across = stack.read(slice(None), slice(second // 2, second // 2 + 1))[:, 0]
    within = stack.read(slice(first // 2, first // 2 + 1))[0]
    as_projections, as_sinograms = _unlike_a_sinogram(across), _unlike_a_sinogram(within)
    layout = likely
    if min(first, second) < 8 <= max(first, second):  # So few cannot be the views.
        layout = LAYOUTS[first < second]
    elif max(as_projections, as_sinograms) > 2 * min(as_projections, as_sinograms):
        layout = LAYOUTS[as_sinograms < as_projections]
    axes, other = ("views, slices", "sinograms") if layout == "projections" else ("slices, views", "projections")
    warnings.warn(
        f"The file does not say what its axes {stack.shape} are. They are taken as ({axes}, cells). "
        f"Pass --layout {layout} to confirm that, or --layout {other}.",
        LearnFBPWarning,
        stacklevel=3,
    )
    return layout


def check_orientation(sinogram: np.ndarray) -> None:
    """Refuse a sinogram that is clearly stored as (cells, views)."""
    if _unlike_a_sinogram(sinogram) > 2 and _unlike_a_sinogram(sinogram.T) < 0.5:
        raise InputError(
            "The data looks transposed: its columns have equal sums, as views do, and its rows do not. "
            "Pass --transpose, or --no-transpose if the rows are the views."
        )
