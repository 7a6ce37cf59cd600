"""Rays that fan out from a point source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learnfbp.geometry.base import Geometry
from learnfbp.geometry.directions import Directions, folded
from learnfbp.geometry.limits import MAX_IMAGE_SIZE, check_width, length
from learnfbp.system.checks import InputError, flag, whole_number

MAX_HALF_FAN = math.radians(70)  # From the ray through the axis to the outermost cell, or to a corner of the image.

_FURTHEST = 1e12  # Pixels from the source to the axis.
_MOST_MAGNIFICATION = 1e6


def checked_distances(source_axis: float | None, source_detector: float | None) -> tuple[float, float]:
    """Return the distances from the source to the axis and to the detector, if a scanner can have them."""
    to_axis = length("The distance from the source to the axis (source_axis)", source_axis)
    to_detector = length("The distance from the source to the detector (source_detector)", source_detector)
    if to_detector < to_axis:
        raise InputError(
            f"source_detector, {to_detector:g}, is below source_axis, {to_axis:g}. "
            "Measure both from the source: that to the detector is the longer one."
        )
    if to_detector > _MOST_MAGNIFICATION * to_axis:
        raise InputError(
            f"The distances {to_axis:g} and {to_detector:g} magnify more than {_MOST_MAGNIFICATION:g} times. "
            "Give both in one unit."
        )
    return to_axis, to_detector


def refuse_curved(curved: bool, what: str) -> None:
    """Raise InputError for a curved detector. `what` names the feature that needs a flat one."""
    if curved:
        raise InputError(f"{what} takes a flat detector, and this one is curved. Resample it to a flat one first.")


@dataclass(frozen=True, init=False, repr=False)
class FanGeometry(Geometry):
    """A square image, and a fan of rays through it that turns about its centre.

    The pixels are those of `ParallelGeometry`. The source of the view at angle t lies at source_axis * (sin t, -cos t),
    and the cells run along (cos t, sin t). This is ASTRA's `fanflat`.

    Args:
        image_size: N, the pixels along each side.
        angles: A count K, for the full circle k * 2 pi / K, or the angles themselves in radians.
        detectors: The cells in a view. By default, enough to cover the image's diagonal.
        source_axis: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        pixel_size: The side of a pixel, in the same unit. By default 1 / N.
        detector_spacing: The distance between cells, on the detector. By default, that of a pixel's shadow at the axis.
        axis: The cell onto which the rotation axis projects. By default the middle one.
        curved: Whether the detector is an arc about the source, as in clinical scanners, and not flat.

    Example:
        >>> print(FanGeometry(64, 180, 128, source_axis=2.0, source_detector=4.0))
        64 x 64 pixels of 0.015625, 180 views, 128 cells of 0.03125, axis at 63.50, flat fan with distances 2 and 4
    """

    kind = "fan"
    period = 2 * math.pi

    source_axis: float
    source_detector: float
    curved: bool

    def __init__(
        self,
        image_size: int,
        angles: int | Sequence[float] | np.ndarray,
        detectors: int | None = None,
        source_axis: float | None = None,
        source_detector: float | None = None,
        pixel_size: float | None = None,
        detector_spacing: float | None = None,
        axis: float | None = None,
        curved: bool = False,
    ) -> None:
        size = whole_number("image_size", image_size, most=MAX_IMAGE_SIZE)
        to_axis, to_detector = checked_distances(source_axis, source_detector)
        pixel = 1 / size if pixel_size is None else length("pixel_size", pixel_size)
        spacing = pixel * to_detector / to_axis if detector_spacing is None else detector_spacing
        spacing, corner = length("detector_spacing", spacing), size * pixel / math.sqrt(2)
        if to_axis > _FURTHEST * pixel:
            raise InputError(
                f"The source is {to_axis / pixel:.3g} pixels from the axis, and the limit is {_FURTHEST:g}. "
                "Give all lengths in one unit, or take the rays as parallel."
            )
        if corner > to_axis * math.sin(MAX_HALF_FAN):
            raise InputError(
                f"The source, {to_axis:g} from the axis, would pass through or graze the image, whose corners are "
                f"{corner:.4g} from it. Use a smaller image, and give all lengths in one unit."
            )
        check_width(size * pixel / (spacing * to_axis / to_detector))
        beam = to_axis, to_detector, flag("curved", curved)
        self._set(size, angles, 1 if detectors is None else detectors, pixel, spacing, axis, *beam)
        if detectors is None:
            self._set(size, angles, 2 * math.ceil(self.reach) + 1, pixel, spacing, axis, *beam)
        if np.abs(self.fan_angles()).max() > MAX_HALF_FAN + spacing / to_detector:
            raise InputError(
                f"The fan would reach more than {math.degrees(MAX_HALF_FAN):.0f} degrees to one side. "
                "Give the distances and detector_spacing in one unit."
            )

    @property
    def axis_spacing(self) -> float:
        return self.detector_spacing * self.source_axis / self.source_detector

    @property
    def reach(self) -> float:
        angle = math.asin(self.width / math.sqrt(2) / self.source_axis)
        return (angle if self.curved else math.tan(angle)) * self.source_detector / self.detector_spacing

    @property
    def largest_width(self) -> float:
        return math.sqrt(2) * math.sin(MAX_HALF_FAN) * self.source_axis

    def fan_angles(self) -> np.ndarray:
        """Return the angle of each cell's ray from the ray through the axis."""
        ratios = self.cell_positions() / self.source_detector
        return ratios if self.curved else np.arctan(ratios)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.angles)[:, None] - self.fan_angles(), self.source_axis * np.sin(self.fan_angles())

    def ray_slopes(self) -> tuple[float, float, float]:
        return self.detector_spacing / self.source_detector, 0.0, 0.0

    def sources(self) -> Directions:
        """Return the distinct places of the source on its circle."""
        return folded(self.angles, self.period)

    def _astra_projections(self) -> dict[str, Any]:
        refuse_curved(self.curved, "Unlike its cone, ASTRA's fan")
        behind, aside = self.source_detector - self.source_axis, self.cell_positions()[[0, -1]].mean()
        if not aside:
            return {
                "type": "fanflat",
                "DetectorWidth": self.detector_spacing,
                "DetectorCount": self.detectors,
                "ProjectionAngles": np.array(self.angles),
                "DistanceOriginSource": self.source_axis,
                "DistanceOriginDetector": behind,
            }
        across, along = self._across_and_along()
        parts = -self.source_axis * along, behind * along + aside * across, self.detector_spacing * across
        return {"type": "fanflat_vec", "DetectorCount": self.detectors, "Vectors": np.hstack(parts)}

    def __str__(self) -> str:
        kind = "curved" if self.curved else "flat"
        return f"{super().__str__()}, {kind} fan with distances {self.source_axis:g} and {self.source_detector:g}"
