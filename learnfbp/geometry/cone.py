"""Rays from a point source to a flat detector with many rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from learnfbp.checks import InputError, real_number, whole_number
from learnfbp.geometry.base import MAX_DETECTORS, MAX_IMAGE_SIZE, Geometry, length
from learnfbp.geometry.fan import FanGeometry

MAX_ROLL = math.radians(30)
MAX_HALF_CONE = math.radians(45)  # From the source's plane to the furthest row. Steeper rays would skip slices.
_SAME_ROW, _SAME_ROLL = 1e-3, 1e-6


@dataclass(frozen=True, init=False, repr=False)
class ConeGeometry(Geometry):
    """A volume of cubes, and a cone of rays through it whose source goes round on a circle.

    It is a flat `FanGeometry` with a height. z points up, and row 0 and slice 0 are at the top. Data are
    (rows, views, cells), and volumes (slices, N, N). The volume is centred on the height that the detector's middle
    shows on the axis. So where a voxel is one row high on the axis, slice k is what row k shows there.

    Args:
        image_size: N, the voxels along each side of a slice.
        angles: A count K, for the full circle k * 2 pi / K, or the angles themselves in radians.
        detectors: The cells in a row. By default, enough to cover a slice's diagonal.
        rows: The rows of the detector. By default N.
        source_axis: The distance from the source to the rotation axis.
        source_detector: The distance from the source to the detector.
        pixel_size: The side of a voxel, in the same unit. By default 1 / N.
        detector_spacing: The distance between cells, on the detector. By default, that of a voxel's shadow at the axis.
        axis: The cell onto which the rotation axis projects, in the source's plane. By default the middle one.
        slices: By default as many as rows.
        middle_row: The row in which the source's plane meets the axis's shadow. By default the middle one.
        row_spacing: The distance between rows. By default that between cells.
        roll: The angle in radians by which the detector is turned in its plane, about that point. A positive one
            raises the end with the higher cells.

    Example:
        >>> cone = ConeGeometry(64, 180, 80, rows=48, source_axis=2.0, source_detector=4.0)
        >>> cone.sinogram_shape, cone.image_shape
        ((48, 180, 80), (48, 64, 64))
    """

    period = 2 * math.pi
    couples_slices = True

    rows: int
    source_axis: float
    source_detector: float
    slices: int
    middle_row: float
    row_spacing: float
    roll: float

    def __init__(
        self,
        image_size: int,
        angles: int | Sequence[float] | np.ndarray,
        detectors: int | None = None,
        rows: int | None = None,
        source_axis: float | None = None,
        source_detector: float | None = None,
        pixel_size: float | None = None,
        detector_spacing: float | None = None,
        axis: float | None = None,
        slices: int | None = None,
        middle_row: float | None = None,
        row_spacing: float | None = None,
        roll: float = 0.0,
    ) -> None:
        fan = FanGeometry(
            image_size, angles, detectors, source_axis, source_detector, pixel_size, detector_spacing, axis
        )
        rows = whole_number("rows", fan.image_size if rows is None else rows, most=MAX_IMAGE_SIZE)
        slices = whole_number("slices", rows if slices is None else slices, most=MAX_IMAGE_SIZE)
        middle_row = (rows - 1) / 2 if middle_row is None else middle_row
        middle_row = real_number("middle_row", middle_row, -MAX_DETECTORS, MAX_DETECTORS)
        row_spacing = fan.detector_spacing if row_spacing is None else length("row_spacing", row_spacing)
        if abs(real_number("roll", roll)) > MAX_ROLL:
            raise InputError(f"roll is {roll:g}, and the limit is {MAX_ROLL:.2f}, or 30 degrees. Give it in radians.")
        if max(middle_row, rows - 1 - middle_row) * row_spacing > math.tan(MAX_HALF_CONE) * fan.source_detector:
            raise InputError(
                f"The cone would reach more than {math.degrees(MAX_HALF_CONE):.0f} degrees from the source's plane. "
                "Give the distances and the spacings in one unit."
            )
        flat = fan.image_size, fan.angles, fan.detectors, fan.pixel_size, fan.detector_spacing, fan.axis
        self._set(*flat, rows, fan.source_axis, fan.source_detector, slices, middle_row, row_spacing, float(roll))
        object.__setattr__(self, "_plane", fan.replace(detector_spacing=fan.detector_spacing * math.cos(roll)))

    @property
    def plane(self) -> FanGeometry:
        """The fan in the source's plane. The cells of a rolled detector lie a little closer along it."""
        return self._plane  # type: ignore[attr-defined]

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(slices, rows, columns)."""
        return self.slices, self.image_size, self.image_size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(rows, views, cells)."""
        return self.rows, self.views, self.detectors

    @property
    def axis_spacing(self) -> float:
        return self.plane.axis_spacing

    @property
    def reach(self) -> float:
        return self.plane.reach

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plane.lines()

    def slices_from(self, rows: int) -> int:
        return self.slices

    def with_all_slices(self) -> Self:
        distances = self.source_axis + np.array([[-0.5], [0.5]]) * self.width
        heights = self.row_positions()[[0, -1]] * distances / self.source_detector
        needed = np.abs(heights - self.slice_positions().mean()).max() / self.pixel_size - (self.slices - 1) / 2
        margin = min(max(0, math.ceil(needed)), (MAX_IMAGE_SIZE - self.slices) // 2)
        return self.replace(slices=self.slices + 2 * margin)

    def thin_part(self, rows: int, around: int, present: int) -> tuple[Self, range]:
        """Only the rows about the source's plane give slices by themselves, so those are taken."""
        rows = min(rows, self.rows)
        first = min(max(round(self.middle_row - (rows - 1) / 2), 0), self.rows - rows)
        slices = max(1, round(rows * self.row_spacing * self.source_axis / self.source_detector / self.pixel_size))
        return self.replace(rows=rows, slices=slices, middle_row=self.middle_row - first), range(first, first + rows)

    def row_positions(self) -> np.ndarray:
        """Return each row's height above the source's plane, on the detector."""
        return (self.middle_row - np.arange(self.rows)) * self.row_spacing

    def slice_positions(self) -> np.ndarray:
        """Return each slice's height above the source's plane."""
        middle = self.row_positions().mean() * self.source_axis / self.source_detector
        return middle + ((self.slices - 1) / 2 - np.arange(self.slices)) * self.pixel_size

    def seen_slices(self) -> range:
        """Return the slices that all views show whole, within the circle that the image or the fan holds."""
        radius = min(self.width / 2, float(np.abs(self.lines()[1]).max()))
        distances = self.source_axis + np.array([[-radius], [radius]])
        rows = self.middle_row - self.slice_positions() * self.source_detector / distances / self.row_spacing
        seen = np.flatnonzero(((rows > -_SAME_ROW) & (rows < self.rows - 1 + _SAME_ROW)).all(axis=0))
        return range(seen[0], seen[-1] + 1) if len(seen) else range(0)

    def matches(self, other: Geometry) -> bool:
        return (
            isinstance(other, ConeGeometry)
            and super().matches(other)
            and abs(self.middle_row - other.middle_row) < _SAME_ROW
            and abs(self.roll - other.roll) < _SAME_ROLL
        )

    def __str__(self) -> str:
        roll = f", rolled by {math.degrees(self.roll):.3g} degrees" if self.roll else ""
        return (
            f"{self.slices} slices of {super().__str__()}, {self.rows} rows with the source's plane at "
            f"{self.middle_row:.2f}{roll}, cone with distances {self.source_axis:g} and {self.source_detector:g}"
        )
