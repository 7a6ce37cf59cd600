"""The default strength of the noise. For a user's own images it follows their values, in whatever unit those are."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from learnfbp.data.module import DataModule
from learnfbp.data.noise import GaussianNoise

_SAMPLES, _VOLUMES = 16, 4  # So many are taken from each split, evenly spread.
_LEVEL_SHARE = 0.03  # The default level is this share of the images' standard deviation times their width.
# For the line integral g of the darkest ray and the attenuation a, a share exp(-a g) of the photons passes.
_USUAL_DEPTH, _PLAUSIBLE_DEPTHS = 2.0, (0.5, 10.0)  # Values of a g.


def _some_truths(data: DataModule) -> Iterator[Tensor]:
    """Yield samples that depend neither on a seed nor on the limits of the splits."""
    for split in data.source.splits_that_set_the_noise:
        available = data.source.available(split)
        count = min(available, _VOLUMES if data.has_volumes else _SAMPLES)
        for number in range(count):
            yield data.truths(split, [(2 * number + 1) * available // (2 * count)])[0].double()


def _rounded(value: float) -> float:
    """Round to two digits, which are easy to type again, and do not depend on the CPU."""
    return float(f"{value:.2g}")


def usual_level(data: DataModule) -> float:
    """Return the default standard deviation of Gaussian, uniform and correlated noise."""
    variances = [float(truth.var()) for truth in _some_truths(data)]
    if not any(variances):
        return GaussianNoise.level
    return _rounded(_LEVEL_SHARE * math.sqrt(np.mean(variances)) * data.geometry.width)


def usual_attenuation(data: DataModule, stated: float) -> float:
    """Return the default attenuation of Poisson noise: the `stated` one, unless nearly all or no photons would pass."""
    means = (float(truth.mean(axis).abs().max()) for truth in _some_truths(data) for axis in (-2, -1))
    if not (darkest := max(means, default=0)):
        return stated
    integral, (least, most) = darkest * data.geometry.width, _PLAUSIBLE_DEPTHS
    return stated if least <= stated * integral <= most else _rounded(_USUAL_DEPTH / integral)
