"""Replace the rays through metal that lets too few photons pass.

They are interpolated from the rays beside the metal, along the projection of a prior image, so that edges which cross
them are kept (after Meyer et al. 2010). The metal is put back after all other corrections.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.scans.corrections.tube.coarse import Coarse
from learnfbp.scans.corrections.tube.terms import METAL, WINDOW, smoothed
from learnfbp.scans.resampling import filled

_HALF = 0.3  # The edge of the metal lies at this share of the highest value nearby. Its streaks are fainter.
_BRIGHTEST = 4 * METAL  # Its true value is lost, and a higher one than this would only draw streaks.
_NEARBY = 7  # Pixels to each side.
_TOUCHES = 0.1  # A ray is bridged if it passes through so much of a pixel of the widened metal.


class Bridge(NamedTuple):
    """The projections of the metal's widened `outline` in pixels, of the `prior` without metal, and of the `metal`."""

    outline: Tensor
    prior: Tensor
    metal: Tensor

    def without_metal(self, lines: Tensor) -> Tensor:
        """Return line integrals in which the metal is replaced by the main material."""
        differences = filled((lines - self.prior).numpy(), (self.outline > _TOUCHES).numpy())
        return self.prior + torch.from_numpy(differences)


def _largest_within(image: Tensor, reach: int) -> Tensor:
    return functional.max_pool2d(image, 2 * reach + 1, 1, reach)


def bridge_for(coarse: Coarse, lines: Tensor, level: float) -> Bridge:
    """Find the metal in coarse rows whose main material has the value `level`."""
    image = coarse.image(lines)
    is_metal = (image > METAL * level) & (image > _HALF * _largest_within(image, _NEARBY))
    widened = _largest_within(is_metal.float(), 1)
    outline = coarse.radon(widened) / coarse.geometry.pixel_size
    first = smoothed(coarse.image(Bridge(outline, 0 * lines, lines).without_metal(lines)))
    is_main = ((first - level).abs() < WINDOW * level) | ((widened > 0) & (first > WINDOW * level))
    prior = torch.where(is_main, level, torch.where(first < WINDOW * level, 0, first))
    return Bridge(outline, coarse.radon(prior), coarse.radon((image - prior).clamp(0, _BRIGHTEST * level) * widened))
