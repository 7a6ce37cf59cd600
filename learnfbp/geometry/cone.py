"""Rays from a point source on a circle or a helix to a detector with many rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from learnfbp.geometry.base import Geometry, ViewIndices, VolumeGeometry
from learnfbp.geometry.fan import FanGeometry, refuse_curved
from learnfbp.geometry.limits import MAX_DETECTORS, MAX_IMAGE_SIZE, length
from learnfbp.geometry.vectors import VectorGeometry
from learnfbp.system.checks import InputError, real_number, whole_number

MAX_ROLL = math.radians(30)
MAX_LEAN = math.radians(85)
MAX_HALF_CONE = math.radians(45)  # From the source's plane to the furthest row. Steeper rays would skip slices.
_MOST_TRAVEL = 1e6  # Slices. Beyond that, float32 no longer tells one from the next.
_SAME_ROW, _SAME_ROLL = 1e-3, 1e-6
_MOST_PART = 2.5
_SAME_SLICE = 0.02  # In half voxels.


@dataclass(frozen=True, init=False, repr=False)
class ConeGeometry(VolumeGeometry):
    """A volume of cubes, and a cone of rays through it whose source goes round on a circle, or rises on a helix.

    It is a `FanGeometry` with a height. z points up, and row 0 and slice 0 are at the top. Data are
    (rows, views, cells), and volumes (slices, N, N). The volume is centred on the height that the detector's middle
    shows on the axis. So where a voxel is one row high on the axis, slice k is what row k shows there.
    On a helix, that holds for the view at `level_angle`.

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
        slices: By default as many as rows, and on a helix as many more as the source rises past.
        middle_row: The row in which the source's plane meets the axis's shadow. By default the middle one.
        row_spacing: The distance between rows. By default that between cells.
        roll: The angle in radians by which the detector is turned in its plane, about that point. A positive one
            raises the end with the higher cells.
        pitch: How far the source and the detector rise in one turn of rising angles, in the unit of the distances.
            The angles of a helix count on beyond a turn.
        curved: Whether each row is an arc about the source, as in clinical scanners.
        level_angle: The angle at which the source of a helix passes the volume's middle. By default it lies halfway
            between the lowest angle and the highest.

    Example:
        >>> cone = ConeGeometry(64, 180, 80, rows=48, source_axis=2.0, source_detector=4.0)
        >>> cone.sinogram_shape, cone.image_shape
        ((48, 180, 80), (48, 64, 64))
    """

    rows: int
    source_axis: float
    source_detector: float
    slices: int
    middle_row: float
    row_spacing: float
    roll: float
    pitch: float
    curved: bool
    level_angle: float | None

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
        pitch: float = 0.0,
        curved: bool = False,
        level_angle: float | None = None,
    ) -> None:
        fan = FanGeometry(
            image_size, angles, detectors, source_axis, source_detector, pixel_size, detector_spacing, axis, curved
        )
        rows = whole_number("rows", fan.image_size if rows is None else rows, most=MAX_IMAGE_SIZE)
        travel = abs(real_number("pitch", pitch)) * float(np.ptp(fan.angles)) / self.period / fan.pixel_size
        if travel > _MOST_TRAVEL:
            raise InputError(
                f"The source would rise past {travel:.3g} slices. Give pitch in the unit of the distances."
            )
        slices = whole_number("slices", rows + 2 * round(travel / 2) if slices is None else slices, most=MAX_IMAGE_SIZE)
        middle_row = (rows - 1) / 2 if middle_row is None else middle_row
        middle_row = real_number("middle_row", middle_row, -MAX_DETECTORS, MAX_DETECTORS)
        row_spacing = fan.detector_spacing if row_spacing is None else length("row_spacing", row_spacing)
        if abs(real_number("roll", roll)) > MAX_ROLL:
            raise InputError(f"roll is {roll:g}, and the limit is {MAX_ROLL:.2f}, or 30 degrees. Give it in radians.")
        refuse_curved(curved and roll != 0, "A roll")
        if max(middle_row, rows - 1 - middle_row) * row_spacing > math.tan(MAX_HALF_CONE) * fan.source_detector:
            raise InputError(
                f"The cone would reach more than {math.degrees(MAX_HALF_CONE):.0f} degrees from the source's plane. "
                "Give the distances and the spacings in one unit."
            )
        flat = fan.image_size, fan.angles, fan.detectors, fan.pixel_size, fan.detector_spacing, fan.axis
        heights = slices, middle_row, row_spacing, float(roll), float(pitch), curved
        level_angle = None if level_angle is None else real_number("level_angle", level_angle)
        self._set(*flat, rows, fan.source_axis, fan.source_detector, *heights, level_angle)
        object.__setattr__(self, "_plane", fan.replace(detector_spacing=fan.detector_spacing * math.cos(roll)))

    @property
    def kind(self) -> str:
        return "helix" if self.pitch else "cone"

    @property
    def is_circular(self) -> bool:
        return not self.pitch

    @property
    def largest_width(self) -> float:
        return self.plane.largest_width

    @property
    def is_helical(self) -> bool:
        return bool(self.pitch)

    @property
    def height_at_axis(self) -> float:
        return self.rows * self.row_spacing * self.source_axis / self.source_detector

    @cached_property
    def at_a_voxel(self) -> Geometry:
        if not self.pitch:
            return self.plane
        rises = self.rises()
        distances = np.abs(rises - rises[np.abs(rises).argmin()])
        return self.plane.replace(angles=np.array(self.angles)[distances <= self.height_at_axis / 2])

    @property
    def plane(self) -> FanGeometry:
        """The fan in the source's plane. The cells of a rolled detector lie a little closer along it."""
        return self._plane  # type: ignore[attr-defined]

    @property
    def axis_spacing(self) -> float:
        return self.plane.axis_spacing

    @property
    def widest_missing_cone(self) -> float:
        return 0.0 if self.pitch else math.atan(np.abs(self.row_positions()).max() / self.source_detector)

    def with_all_slices(self) -> Self:
        distances = self.source_axis + np.array([[-0.5], [0.5]]) * self.width
        heights = self.row_positions()[[0, -1]] * distances / self.source_detector
        needed = np.abs(heights - self.slice_positions().mean()).max() / self.pixel_size - (self.slices - 1) / 2
        needed += np.abs(self.rises()).max() / self.pixel_size
        margin = min(max(0, math.ceil(needed)), (MAX_IMAGE_SIZE - self.slices) // 2)
        return self.replace(slices=self.slices + 2 * margin)

    def thin_part(self, rows: int, around: int | None, present: int) -> tuple[Self, range]:
        """Away from the source's plane, rays cross more slices, and the part needs more rows. A helix keeps all.

        So the part is moved towards that plane until it has at most `_MOST_PART` times the `rows`.
        """
        if self.pitch:
            return self, range(self.rows)
        furthest = (_MOST_PART - 1) * rows / self._spread()
        distance = 0.0 if around is None else float(np.clip(around - self.middle_row, -furthest, furthest))
        return self.slab(rows, self.middle_row + distance)

    def _spread(self) -> float:
        """Return how many more rows a slab needs for each row of its distance from the source's plane."""
        return 4 * self._seen_radius() / self.source_axis

    def slab(self, rows: int, around: float) -> tuple[Self, range]:
        """Return the geometry and the numbers of enough rows to give about `rows` whole slices `around` one row."""
        distance = around - self.middle_row
        rows = min(rows + round(self._spread() * abs(distance)), self.rows)
        first = min(max(round(self.middle_row + distance - (rows - 1) / 2), 0), self.rows - rows)
        slices = max(1, round(rows * self.row_spacing * self.source_axis / self.source_detector / self.pixel_size))
        return self.replace(rows=rows, slices=slices, middle_row=self.middle_row - first), range(first, first + rows)

    def part_for(self, slices: range) -> tuple[Self, range, int] | None:
        if self.pitch or self.roll:
            return None
        heights = self.slice_positions()[0] - np.array([slices[0], slices[-1]]) * self.pixel_size
        distances = self.source_axis + np.array([[-1], [1]]) * self._seen_radius()
        shadows = self.middle_row - heights * self.source_detector / distances / self.row_spacing
        first, stop = np.clip([math.floor(shadows.min()), math.ceil(shadows.max()) + 1], 0, self.rows).tolist()
        # A volume is centred on its detector. So rows are added until that centre is a slice's middle or its face.
        for more in range(self.rows - (stop - first) + 1):
            start = max(0, min(first, self.rows - (stop - first) - more))
            rows = range(start, start + stop - first + more)
            part = self.replace(rows=max(1, len(rows)), middle_row=self.middle_row - start, slices=1)
            halves = 2 * (self.slice_positions()[0] - part.slice_positions()[0]) / self.pixel_size
            if rows and abs(halves - round(halves)) < _SAME_SLICE:
                lowest = min(slices[0], round(halves) - slices[-1])
                return part.replace(slices=round(halves) - 2 * lowest + 1), rows, lowest
        return None

    def with_higher_rows(self, height: float) -> tuple[Self, float]:
        factor = max(1.0, min(height * self.source_detector / self.source_axis / self.row_spacing, self.rows / 2))
        rows = round(self.rows / factor)
        middle_row = (self.middle_row - (self.rows - 1) / 2) / factor + (rows - 1) / 2
        return self.replace(rows=rows, row_spacing=self.row_spacing * factor, middle_row=middle_row), factor

    def spanning_slices(self) -> int:
        """Return how many slices the detector shows on the axis, in all views together."""
        furthest = np.abs(self.rises()).max()
        return max(1, round(self.height_at_axis / self.pixel_size)) + 2 * round(furthest / self.pixel_size)

    def ray_slopes(self) -> tuple[float, float, float]:
        return self.detector_spacing / self.source_detector, self.row_spacing / self.source_detector, self.middle_row

    def row_positions(self) -> np.ndarray:
        """Return each row's height above the source's plane, on the detector."""
        return (self.middle_row - np.arange(self.rows)) * self.row_spacing

    def slice_positions(self) -> np.ndarray:
        """Return each slice's height above the source's plane."""
        middle = self.row_positions().mean() * self.source_axis / self.source_detector
        return middle + ((self.slices - 1) / 2 - np.arange(self.slices)) * self.pixel_size

    @property
    def middle_angle(self) -> float:
        """The `level_angle`, or its default."""
        return (min(self.angles) + max(self.angles)) / 2 if self.level_angle is None else self.level_angle

    def take_views(self, indices: ViewIndices) -> Self:
        """On a helix, each view stays at its own height in the volume."""
        some = super().take_views(indices)
        has_moved = self.pitch and some.middle_angle != self.middle_angle
        return some.replace(level_angle=self.middle_angle) if has_moved else some

    def differs_only_in_views(self, other: Geometry) -> bool:
        own = {"angles": self.angles, "level_angle": self.level_angle}
        return isinstance(other, ConeGeometry) and self.matches(other.replace(**own))

    def turned(self, angle: float) -> Self:
        level_angle = None if self.level_angle is None else self.level_angle + angle
        return super().turned(angle).replace(level_angle=level_angle)

    def rises(self) -> np.ndarray:
        """Return how far the source's plane lies above its middle height in each view."""
        return self.pitch * (np.array(self.angles) - self.middle_angle) / self.period

    def vectors(self) -> np.ndarray:
        refuse_curved(self.curved, "A table of vectors")
        across, along = (np.pad(one, ((0, 0), (0, 1))) for one in self._across_and_along())
        up, cos, sin = np.array([0.0, 0.0, 1.0]), math.cos(self.roll), math.sin(self.roll)
        right, top = cos * across + sin * up, cos * up - sin * across
        source = (self.rises() - self.slice_positions()[[0, -1]].mean())[:, None] * up - self.source_axis * along
        aside, above = self.cell_positions()[[0, -1]].mean(), self.row_positions()[[0, -1]].mean()
        centre = source + self.source_detector * along + aside * right + above * top
        return np.hstack([source, centre, self.detector_spacing * right, -self.row_spacing * top])

    def _cylinder_vectors(self) -> np.ndarray:
        """Return ASTRA's 13 numbers a view for a curved detector: the vectors at its middle cell, and its radius."""
        source, flat_centre, _, down = np.hsplit(self.replace(curved=False, axis=None).vectors(), 4)
        across, along = (np.pad(one, ((0, 0), (0, 1))) for one in self._across_and_along())
        turn = self.cell_positions()[[0, -1]].mean() / self.source_detector
        outwards = math.cos(turn) * along + math.sin(turn) * across
        tangent = math.cos(turn) * across - math.sin(turn) * along
        centre = flat_centre + self.source_detector * (outwards - along)
        radii = np.full((self.views, 1), self.source_detector)
        return np.hstack([source, centre, self.detector_spacing * tangent, down, radii])

    def leaned(self, lean: float) -> VectorGeometry:
        """Return the path of laminography: the source sinks by the angle `lean`, in radians, and the detector rises.

        Both turn together about the middle of the volume. On a helix, they turn about their own height on the axis.
        """
        if abs(real_number("lean", lean)) > MAX_LEAN:
            raise InputError(
                f"The lean is {math.degrees(lean):g} degrees, and the limit is {math.degrees(MAX_LEAN):g}."
            )
        across = np.pad(self._across_and_along()[0], ((0, 0), (0, 1)))[:, None]
        pivots = self.rises()[:, None, None] * np.outer([1, 1, 0, 0], [0, 0, 1])
        level = self.vectors().reshape(-1, 4, 3) - pivots
        kept = across * (across * level).sum(-1, keepdims=True)
        turned = pivots + kept + math.cos(lean) * (level - kept) + math.sin(lean) * np.cross(across, level)
        counts = self.detectors, self.rows, self.slices
        return VectorGeometry(self.image_size, turned.reshape(-1, 12), *counts, self.pixel_size)

    def _astra_projections(self) -> dict[str, Any]:
        counts = {"DetectorRowCount": self.rows, "DetectorColCount": self.detectors}
        if self.curved:
            return {"type": "cyl_cone_vec", **counts, "Vectors": self._cylinder_vectors()}
        is_centred = (self.middle_row, self.axis) == ((self.rows - 1) / 2, (self.detectors - 1) / 2)
        if self.pitch or self.roll or not is_centred:
            return {"type": "cone_vec", **counts, "Vectors": self.vectors()}
        return {
            "type": "cone",
            "DetectorSpacingX": self.detector_spacing,
            "DetectorSpacingY": self.row_spacing,
            **counts,
            "ProjectionAngles": np.array(self.angles),
            "DistanceOriginSource": self.source_axis,
            "DistanceOriginDetector": self.source_detector - self.source_axis,
        }

    def _seen_radius(self) -> float:
        return min(self.width / 2, self.seen_radius)

    def largest_pitch(self) -> float:
        """Return the pitch up to which each voxel is seen from all directions, in the circle of `seen_slices`."""
        fan = math.asin(self._seen_radius() / self.source_axis)
        return self.height_at_axis * math.cos(fan) ** (1 if self.curved else 2) * self.period / (math.pi + 2 * fan)

    def seen_slices(self) -> range:
        """Return the slices that are shown whole, within the circle that the image or the fan holds.

        On a circle, all views must show them. On a helix, half a turn plus the fan's opening must.
        """
        radius = self._seen_radius()
        distances = self.source_axis + np.array([[-radius], [radius]])
        needed = abs(self.pitch) * (math.pi + 2 * math.asin(radius / self.source_axis)) / self.period
        highest, lowest = self.rises().max() - needed, self.rises().min() + needed
        steps = self.source_detector / distances / self.row_spacing
        is_below_top = self.middle_row - (self.slice_positions() - highest) * steps > -_SAME_ROW
        is_above_bottom = self.middle_row - (self.slice_positions() - lowest) * steps < self.rows - 1 + _SAME_ROW
        seen = np.flatnonzero((is_below_top & is_above_bottom).all(axis=0))
        return range(seen[0], seen[-1] + 1) if len(seen) else range(0)

    def whole_rows(self) -> slice:
        """On a circle, return the rows whose rays stay within `seen_slices`, or else the row nearest to them."""
        if self.pitch:
            return slice(None)
        seen = self.slice_positions()[self.seen_slices() or [self.slices // 2]]
        distances = self.source_axis + np.array([[-1], [1]]) * self._seen_radius()
        heights = self.row_positions() * distances / self.source_detector
        beyond = np.maximum(heights.max(0) - seen.max(), seen.min() - heights.min(0))
        rows = np.flatnonzero(beyond <= max(0.0, beyond.min()))
        return slice(int(rows[0]), int(rows[-1]) + 1)

    def matches(self, other: Geometry) -> bool:
        return (
            isinstance(other, ConeGeometry)
            and super().matches(other)
            and abs(self.middle_row - other.middle_row) < _SAME_ROW
            and abs(self.roll - other.roll) < _SAME_ROLL
            and np.allclose(self.rises(), other.rises(), rtol=0, atol=_SAME_ROW * self.pixel_size)
        )

    def __str__(self) -> str:
        roll = f", rolled by {math.degrees(self.roll):.3g} degrees" if self.roll else ""
        path = f", on a helix of pitch {self.pitch:g}" if self.pitch else ""
        path += ", curved" if self.curved else ""
        return (
            f"{self.slices} slices of {super().__str__()}, {self.rows} rows with the source's plane at "
            f"{self.middle_row:.2f}{roll}, cone with distances {self.source_axis:g} and {self.source_detector:g}{path}"
        )
