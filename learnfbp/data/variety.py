"""Ranges from which the dose, the blur and the views of training data are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from learnfbp.geometry import MAX_VIEWS, Geometry
from learnfbp.system.checks import InputError, real_number

Range = Sequence[float] | None
_LIMITS = {"dose": (1e-9, 1e9), "blur": (0, 16), "views": (1, MAX_VIEWS), "arc": (1, 360)}


def _log_uniform(random: np.random.Generator, ends: Sequence[float]) -> float:
    return math.exp(random.uniform(*np.log(ends)))


@dataclass(frozen=True)
class Variety:
    """What varies in the training split. Each range is [least, most]. Validation and test data do not vary.

    Attributes:
        dose: A factor on the dose of each sample, drawn log-uniformly. The noise falls with its square root.
            This is the dose of the whole scan, so each view gets less in a batch with more views.
        blur: The standard deviation of a Gaussian blur of the detector, in cells, for each sample.
        views: The number of views of each batch that Adam sees, drawn log-uniformly.
        arc: The angular range of the views, in degrees. The first view of such a batch has a random angle.
        share: The share of the samples that get a blur, and of the batches that get an arc from its range.
    """

    dose: Range = None
    blur: Range = None
    views: Range = None
    arc: Range = None
    share: float = 1.0

    def __post_init__(self) -> None:
        real_number("vary.share", self.share, 0, 1)
        for name, limits in _LIMITS.items():
            if (ends := getattr(self, name)) is None:
                continue
            if not isinstance(ends, Sequence) or len(ends) != 2:
                raise InputError(f"vary.{name} must be a range, [LEAST,MOST], not {ends!r}.")
            real_number(f"The end of vary.{name}", ends[1], real_number(f"vary.{name}", ends[0], *limits), limits[1])

    @property
    def changes_noise(self) -> bool:
        """Whether the dose or the blur varies."""
        return bool(self.dose or self.blur)

    @property
    def changes_views(self) -> bool:
        """Whether batches have geometries of their own."""
        return bool(self.views or self.arc)

    def dose_and_blur(self, seed: int) -> tuple[float, float]:
        """Draw the factor on the dose and the blur of one sample."""
        random = np.random.default_rng((seed, 1))
        dose = _log_uniform(random, self.dose) if self.dose else 1.0
        return dose, random.uniform(self.blur[0], self.blur[1]) if self.blur and random.random() < self.share else 0.0

    def geometry_like(self, geometry: Geometry, seed: int) -> Geometry:
        """Draw the views of one batch."""
        random = np.random.default_rng((seed, 2))
        views = round(_log_uniform(random, self.views)) if self.views else geometry.views
        arc = random.uniform(*np.radians(self.arc)) if self.arc and random.random() < self.share else geometry.arc
        return geometry.replace(angles=random.uniform(0, 2 * math.pi) + np.arange(views) * arc / views)
