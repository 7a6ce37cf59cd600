"""The regions in which different shares of the loop's change are kept: air, and light, usual and dense matter.

They are told apart by their values and not by their place, so shares that were found on a few slices serve all.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

# The middle of each region, in multiples of the scan's typical value. Between two of them, the regions are blended.
REGIONS = {"air": 0.0, "light matter": 0.3, "usual matter": 0.8, "dense matter": 1.6}
_SMOOTHING = 2.0  # Pixels. A fine lattice then counts as one region of light matter.
_REACH = math.ceil(3 * _SMOOTHING)


def _smoothed(images: Tensor) -> Tensor:
    kernel = torch.exp(-0.5 * (torch.arange(-_REACH, _REACH + 1) / _SMOOTHING) ** 2).to(images)
    kernel = kernel / kernel.sum()
    padded = functional.pad(images[:, None], [_REACH] * 4, mode="replicate")
    return functional.conv2d(functional.conv2d(padded, kernel[None, None, None]), kernel[None, None, :, None])[:, 0]


def share_map(images: Tensor, typical: float, shares: Sequence[float]) -> Tensor:
    """Return the share in each pixel of the loop's `images` (slices, N, N), from the `shares` of the regions."""
    values, middles = _smoothed(images.detach()) / (typical or 1.0), list(REGIONS.values())
    result = torch.full_like(values, shares[0])
    for index in range(1, len(middles)):
        progress = (values - middles[index - 1]) / (middles[index] - middles[index - 1])
        result += (shares[index] - shares[index - 1]) * progress.clamp(0, 1)
    return result
