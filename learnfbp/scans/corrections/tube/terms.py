"""The terms whose weighted sum undoes the hardening of several materials.

With q the line integral, and d and m the projections of the dense parts and of the metal, the corrected value is

    q + sum of a_k (q - s_k (1 - exp(-q / s_k))) + (a polynomial in q, d and m, each of whose terms has d or m).

The first sum is the main material's. It starts like q^2, so a thin piece keeps its value, and it ends as a straight
line, as the true curve does. This is near to Kachelriess et al. (2006) and Kyriakou et al. (2010).
"""

from collections.abc import Sequence
from typing import NamedTuple

import scipy.ndimage
import torch
from torch import Tensor

DENSE, METAL = 1.5, 5.0  # Matter counts as dense or as metal from these multiples of the main material's value.
WINDOW = 0.3  # A pixel is of the main material, or air, within this share of the main material's value.
SIZES = {"main": 2, "dense": 3, "metal": 5}  # The number of terms in each group.
_SMOOTHING = 1.0  # Pixels, before materials are told apart.
_BENDS = (0.5, 2.0)  # The s_k above, as shares of the thickest line integral.


class DenseParts(NamedTuple):
    """What exceeds `DENSE`, up to `METAL`, and what exceeds `METAL`: as images, or as their projections."""

    dense: Tensor
    metal: Tensor


def dense_images(image: Tensor, level: float) -> DenseParts:
    """Cut the dense parts out of an image whose main material has the value `level`."""
    return DenseParts((image - DENSE * level).clamp(0, (METAL - DENSE) * level), (image - METAL * level).clamp(min=0))


def main_terms(lines: Tensor, thickest: float) -> list[Tensor]:
    """Return the terms of the main material."""
    lines = lines.clamp(min=0)
    return [lines + bend * thickest * torch.expm1(-lines / (bend * thickest)) for bend in _BENDS]


def dense_terms(lines: Tensor, parts: DenseParts) -> list[Tensor]:
    """Return the terms of dense matter, such as aluminium or bone."""
    return [parts.dense * lines, parts.dense**2, parts.dense * lines**2]


def metal_terms(lines: Tensor, parts: DenseParts) -> list[Tensor]:
    """Return the terms of metal. The first only sets the metal's own value."""
    return [parts.metal, parts.metal * lines, parts.metal**2, parts.metal * lines**2, parts.metal * parts.dense]


class Weights(NamedTuple):
    """The weights of each group of terms. A group that is not used has none."""

    main: tuple[float, ...] = ()
    dense: tuple[float, ...] = ()
    metal: tuple[float, ...] = ()


def weighted_sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Return the sum of weight * term."""
    total = torch.zeros_like(terms[0])
    for weight, term in zip(weights, terms, strict=True):
        total.add_(term, alpha=weight)
    return total


def corrected(lines: Tensor, parts: DenseParts | None, weights: Weights, thickest: float) -> Tensor:
    """Add the weighted terms of all materials to line integrals that have no scatter."""
    terms = [lines, *(main_terms(lines, thickest) if weights.main else ())]
    if parts:
        terms += dense_terms(lines, parts) if weights.dense else ()
        terms += metal_terms(lines, parts) if weights.metal else ()
    return weighted_sum([1.0, *weights.main, *weights.dense, *weights.metal], terms)


def smoothed(image: Tensor) -> Tensor:
    """Smooth each slice."""
    return torch.from_numpy(scipy.ndimage.gaussian_filter(image.numpy(), (0, _SMOOTHING, _SMOOTHING)))
