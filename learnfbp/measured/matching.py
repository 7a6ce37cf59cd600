"""Check that a target shows the same object as its scan, in the same place and the same unit."""

import math

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models import FBP
from learnfbp.operators import Radon

_COARSE_CELLS = 48  # Images are compared at the resolution of a detector with so many cells, to suppress noise.
_INNER = 0.45  # The radius of the compared disc, as a share of the image's or the detector's width.
_LEAST_CORRELATION = 0.9
_MOST_SCALE = 1.25
_LEAST_OVER_NOISE = 3  # Images are compared only if one has this multiple of the noise's power.
_BETTER_TURNED = 0.5  # A turned or mirrored target is the right one if it leaves under this share of the misfit.


def mismatch(sinogram: Tensor, target: Tensor, geometry: Geometry) -> str | None:
    """Return what is wrong with a pair, or None.

    The target is projected, and both sinograms are reconstructed alike, so that the images share their artefacts.
    """
    fbp = FBP(geometry, f"hann:{min(1.0, _COARSE_CELLS / geometry.detectors)}", pad_edges=True)
    radon, width = Radon(geometry, "linear"), min(geometry.width, geometry.detectors * geometry.axis_spacing)
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < _INNER * width)

    def seen(views: Tensor) -> Tensor:
        values = fbp(views)[..., inside].flatten().double()
        return values - values.mean()

    def correlation(other: Tensor) -> float:
        return min(1.0, float(measured @ other) / math.sqrt(signal * float(other.square().sum()) or 1))

    measured, given = seen(sinogram), seen(scanned := radon(target))
    # With every second view negated, the object cancels and the noise stays.
    signs = (-1.0) ** torch.arange(geometry.views)[:, None]
    noise, power = float(seen(signs * (sinogram - scanned)).square().sum()), float(measured.square().sum())
    if max(power, float(given.square().sum())) < _LEAST_OVER_NOISE * min(noise, power):
        return None  # A uniform sample has no structure to compare.
    signal = max(power - noise, power / _LEAST_OVER_NOISE)
    turned = [side.rot90(turns, (-2, -1)) for side in (target, target.flip(-1)) for turns in range(4)][1:]
    own, best = correlation(given), max(correlation(seen(radon(one))) for one in turned)
    if best > _LEAST_CORRELATION and 1 - best < _BETTER_TURNED * (1 - own):
        return "the target is turned or mirrored against the scan. Turn it as `learnfbp reconstruct` shows the scan"
    if own < _LEAST_CORRELATION:
        return f"their images correlate at only {own:.2f}. Check the order of the files, the pixel size and the axis"
    scale = float(given.square().sum() / (measured @ given))
    if not 1 / _MOST_SCALE < scale < _MOST_SCALE:
        return f"the target's values are {scale:.3g} times the scan's. Give both in one unit"
    return None
