"""The estimated error of any model's image."""

from typing import Any

from torch import Tensor, nn

from learnfbp.geometry import Geometry
from learnfbp.models.bootstrap import bootstrap
from learnfbp.models.loop.model import FilterLoop
from learnfbp.models.plain import as_model, evaluating
from learnfbp.system.checks import InputError, whole_number


def why_no_error_map(geometry: Geometry) -> str:
    """Return the reason why the error of a scan's images cannot be estimated, or an empty text if it can."""
    if geometry.sampling == "limited":
        return "the views miss a wedge or a cone of directions, and nothing in the scan tells the error there"
    return ""


def uncertainty(
    model: nn.Module, sinogram: Tensor, geometry: Geometry | None = None, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """Reconstruct, and estimate the error of each pixel without a truth.

    The model runs three times, and so does the loop, which gives the sharp image from which scans are simulated.
    The estimate covers noise, streaks and blur, and no fault of the scan such as a wrong axis. A scan that misses a
    wedge is refused.

    Args:
        model: Any model.
        sinogram: Line integrals, as the model takes them.
        geometry: The rays, for a plain module. By default they are the model's.
        seed: Of the simulated noise.

    Returns:
        The image, and the standard deviation of its error, in the same shape and unit.

    Example:
        >>> from learnfbp import FBP, ParallelGeometry, data
        >>> geometry = ParallelGeometry(64, 90)
        >>> noisy = data.GaussianNoise(0.01)(data.shepp_logan(0.5).sinogram(geometry))
        >>> image, error = uncertainty(FBP(geometry, "hann"), noisy)
        >>> error.shape
        torch.Size([64, 64])
    """
    if (rays := geometry or getattr(model, "geometry", None)) is None:
        raise InputError("This module has no geometry of its own. Pass its rays as `geometry`.")
    if reason := why_no_error_map(rays):
        raise InputError(f"There is no error map, since {reason}. Compare methods with `learnfbp assess`.")
    with evaluating(model):
        own: Any = as_model(model, rays).with_views(rays)
        pilot = own if own.has_learned_prior else FilterLoop(rays, across_slices=own.across_slices).to(sinogram.device)
        image, error, _ = bootstrap(own, pilot, sinogram, whole_number("seed", seed, least=0))
    return image, error
