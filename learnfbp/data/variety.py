"""Ranges from which the dose, the faults and the rays of training data are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import MAX_VIEWS, ConeGeometry, FanGeometry, Geometry
from learnfbp.system.checks import InputError, flag, real_number

Range = Sequence[float] | None
_LIMITS = {"dose": (1e-9, 1e9), "blur": (0, 16), "views": (1, MAX_VIEWS), "arc": (1, 360)}
_LIMITS |= {"fan": (1, 60), "hardening": (-0.5, 0.5), "rings": (0, 1)}
_POWERS = (1.3, 2.0)  # Hardening lowers a line integral in proportion to a power of it, from this range.
_CONES = 0.5  # The share of the fans through volumes that are cones.
# A cone's rays cross the slices at up to this angle, as they do far from its source's plane.
_STEEPEST = math.radians(8)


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
        share: The chance of each of `blur`, `arc`, `fan`, `hardening` and `rings`.
        fan: Turns a parallel beam into a fan, under which the image's width has this angle, in degrees. Half of the
            fans through volumes are cones. Only the loop can be trained so.
        hardening: The share by which a sample's thickest ray is too low. The sum of all line integrals stays.
        rings: The standard deviation of each cell's own offset, as a share of the thickest ray.
        turns: Turn each batch by a random multiple of 90 degrees, and mirror half of them.
    """

    dose: Range = None
    blur: Range = None
    views: Range = None
    arc: Range = None
    share: float = 1.0
    fan: Range = None
    hardening: Range = None
    rings: Range = None
    turns: bool = False

    def __post_init__(self) -> None:
        real_number("vary.share", self.share, 0, 1)
        flag("vary.turns", self.turns)
        for name, limits in _LIMITS.items():
            if (ends := getattr(self, name)) is None:
                continue
            if not isinstance(ends, Sequence) or len(ends) != 2:
                raise InputError(f"vary.{name} must be a range, [LEAST,MOST], not {ends!r}.")
            real_number(f"The end of vary.{name}", ends[1], real_number(f"vary.{name}", ends[0], *limits), limits[1])

    @property
    def changes_noise(self) -> bool:
        """Whether the dose or any fault varies."""
        return bool(self.dose or self.blur or self.hardening or self.rings)

    @property
    def changes_views(self) -> bool:
        """Whether batches have geometries of their own."""
        return bool(self.views or self.arc or self.fan)

    def _drawn(self, random: np.random.Generator, ends: Range) -> float:
        return random.uniform(ends[0], ends[1]) if ends and random.random() < self.share else 0.0

    def dose_and_blur(self, seed: int) -> tuple[float, float]:
        """Draw the factor on the dose and the blur of one sample."""
        random = np.random.default_rng((seed, 1))
        dose = _log_uniform(random, self.dose) if self.dose else 1.0
        return dose, self._drawn(random, self.blur)

    def with_faults(self, lines: Tensor, seed: int) -> Tensor:
        """Add hardening and rings to the line integrals of one sample."""
        random, thickest = np.random.default_rng((seed, 3)), float(lines.max())
        if (hardening := self._drawn(random, self.hardening)) and thickest > 0:
            bent = lines - hardening * thickest * (lines.clamp(min=0) / thickest) ** random.uniform(*_POWERS)
            lines = bent * (lines.abs().sum() / bent.abs().sum())
        if rings := self._drawn(random, self.rings):
            offsets = random.normal(0, rings * abs(thickest), (*lines.shape[:-2], 1, lines.shape[-1]))
            lines = lines + torch.from_numpy(offsets).to(lines)
        return lines

    def turned(self, images: Tensor, seed: int) -> Tensor:
        """Turn and mirror the images of one batch."""
        turns, is_mirrored = np.random.default_rng((seed, 4)).integers((4, 2)).tolist() if self.turns else (0, False)
        return (images.flip(-1) if is_mirrored else images).rot90(turns, (-2, -1)).contiguous()

    def geometry_like(self, geometry: Geometry, seed: int, slices: int = 0) -> Geometry:
        """Draw the rays of one batch, whose samples may have `slices`."""
        if not self.changes_views:
            return geometry
        random = np.random.default_rng((seed, 2))
        views = round(_log_uniform(random, self.views)) if self.views else geometry.views
        arc, first = math.radians(self._drawn(random, self.arc)), random.uniform(0, 2 * math.pi)
        if fan := math.radians(self._drawn(random, self.fan)):
            is_cone, rise = random.random() < _CONES, random.uniform(-1, 1) * _STEEPEST
            geometry = _with_a_source(geometry, fan, slices if is_cone else 0, rise)
        return geometry.replace(angles=first + np.arange(views) * (arc or geometry.arc) / views)


def _with_a_source(parallel: Geometry, fan: float, slices: int, rise: float) -> Geometry:
    """Return a fan with the image and the cells' width of a parallel beam.

    With `slices` it is a cone, whose rays meet them at the angle `rise`.
    """
    source = parallel.width / 2 / math.sin(fan / 2)
    angles = np.array(parallel.angles) * FanGeometry.period / parallel.period
    lengths = source, source, parallel.pixel_size, parallel.detector_spacing
    if slices:
        plane = source * math.tan(rise) / parallel.detector_spacing  # In rows from the detector's middle.
        magnified = 1 / (1 - math.sin(fan / 2))  # At the object's near side.
        rows = math.ceil(magnified * (slices + parallel.image_size * abs(math.tan(rise)))) + 2
        return ConeGeometry(
            parallel.image_size, angles, None, rows, *lengths, slices=slices, middle_row=(rows - 1) / 2 + plane
        )
    return FanGeometry(parallel.image_size, angles, None, *lengths)
