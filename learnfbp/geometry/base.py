"""What all geometries share: a square image, views at some angles, and a row of cells."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import torch

from learnfbp.geometry.directions import LEAST_WEDGE, Directions, folded
from learnfbp.geometry.limits import MAX_DETECTORS, MAX_VIEWS
from learnfbp.system.checks import InputError, needs, real_number, whole_number

_SAME_LENGTH, _SAME_AXIS = 1e-5, 1e-3  # A relative difference, and one in cells, that rounding explains.
OFFSET = 0.1  # A detector is offset if this share of its width has no counterpart across the axis.
_FEW_VIEWS = 0.5  # Directions in a half circle, for each cell. Full sampling takes 1.6.
_NOT_OF_THE_BEAM = ("image_size", "angles", "detectors", "axis", "rows", "slices", "middle_row", "roll", "level_angle")

ViewIndices = slice | Sequence[int] | np.ndarray


def plain_numbers(name: str, values: Any) -> Any:
    """Return a tensor's numbers, and anything else as it is. Refuse a tensor whose gradient would be lost."""
    if not isinstance(values, torch.Tensor):
        return values
    if values.requires_grad and torch.is_grad_enabled():
        raise InputError(
            f"A geometry holds plain numbers, so `{name}` would get no gradient. Pass the tensor to the call, as in "
            f"Radon(geometry)(image, {name}={name}), or to BackProjection or FBP. For no gradient, add .detach()."
        )
    return values.tolist()


@dataclass(frozen=True, init=False, repr=False)
class Geometry(ABC):
    """The base of `ParallelGeometry`, `FanGeometry`, `ConeGeometry` and `VectorGeometry`. See those for arguments."""

    period: ClassVar[float]  # After this angle, the views measure the same rays again.
    couples_slices: ClassVar[bool] = False  # Whether a ray passes through several slices.
    has_source: ClassVar[bool] = True  # Whether the rays of `plane` spread from a point.
    curved = False  # A fan or a cone may have a curved detector,
    roll = 0.0  # and a cone one that is turned in its plane.

    image_size: int
    angles: tuple[float, ...]
    detectors: int
    pixel_size: float
    detector_spacing: float
    axis: float

    def _set(self, size: int, angles: Any, cells: Any, pixel: float, spacing: float, axis: Any, *own: Any) -> None:
        cells = whole_number("detectors", cells, most=MAX_DETECTORS)
        axis = plain_numbers("axis", axis)
        axis = (cells - 1) / 2 if axis is None else real_number("axis", axis, -MAX_DETECTORS, 2 * MAX_DETECTORS)
        values = (size, self._as_angles(angles), cells, pixel, spacing, axis, *own)
        for field, value in zip(fields(self), values, strict=True):
            object.__setattr__(self, field.name, value)

    @property
    @abstractmethod
    def kind(self) -> str:
        """`parallel`, `fan`, `cone`, `helix` or `vectors`. It chooses the operators and the FBP."""

    @property
    @abstractmethod
    def axis_spacing(self) -> float:
        """The distance between neighbouring rays where they pass the axis. Filters are made for this spacing."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """How many cells from the axis the shadow of the image's corners falls, at most."""

    @property
    def plane(self) -> "Geometry":
        """The rays of a single row. Filters and noise are measured on these."""
        return self

    @property
    def at_a_voxel(self) -> "Geometry":
        """The views of `plane` that see a voxel on the axis: all of them, except on a helical path."""
        return self.plane

    @property
    def is_circular(self) -> bool:
        """Whether the path stays in one plane that is perpendicular to the axis."""
        return True

    @property
    def has_parallel_rays(self) -> bool:
        """Whether all rays of a view have one direction."""
        return not self.has_source

    @property
    def slice_spacing(self) -> float:
        """The distance between slices. Where each comes from one row, the rows count as square."""
        return self.pixel_size if self.couples_slices else self.axis_spacing

    @property
    def largest_width(self) -> float:
        """The side of the largest image whose corners stay clear of the source."""
        return math.inf

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(rows, columns)."""
        return self.image_size, self.image_size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, cells)."""
        return self.views, self.detectors

    @property
    def width(self) -> float:
        """The side of the image, in units of length."""
        return self.image_size * self.pixel_size

    @property
    def arc(self) -> float:
        """The angle from the first view to the last, plus one usual step, in radians."""
        distinct = np.unique(self.angles)
        return float(np.ptp(distinct) + np.median(np.diff(distinct))) if len(distinct) > 1 else 0.0

    @property
    def middle_angle(self) -> float:
        """The angle in the middle of an arc that is shorter than a half circle."""
        line = float(np.angle(np.exp(2j * np.array(self.angles)).sum())) / 2
        return line if np.cos(np.array(self.angles) - line).sum() >= 0 else line + math.pi

    @property
    def sparsity(self) -> float:
        """The cells across the image, over the directions in a half circle."""
        cells = min(self.width / self.axis_spacing, self.detectors)
        return float(self.at_a_voxel.directions().gaps.mean()) * cells / math.pi

    @property
    def has_few_views(self) -> bool:
        """Whether the views are so far apart that streaks, and not noise, limit what a filter can do."""
        return self.sparsity > 1 / _FEW_VIEWS

    @property
    def is_offset(self) -> bool:
        """Whether the detector stands aside, so that a good part of it has no counterpart across the axis."""
        return abs(2 * self.axis + 1 - self.detectors) > OFFSET * self.detectors

    @property
    def is_helical(self) -> bool:
        """Whether the detector moves along the axis, so that a voxel is seen by only some of the views."""
        return False

    @property
    def height_at_axis(self) -> float:
        """The length of the axis that one view shows. A single slice counts as one pixel high."""
        return self.pixel_size

    @property
    def missing_cone(self) -> float:
        """The half angle of the cone of frequencies about the axis that no view measures, as in laminography."""
        return 0.0

    @property
    def widest_missing_cone(self) -> float:
        """The largest `missing_cone` of any voxel. On a circular orbit, it grows with the distance from the plane."""
        return 0.0

    @property
    def sampling(self) -> str:
        """`limited` if the views miss a wedge or a cone of directions, `sparse` if they are few, and else `dense`."""
        if self.directions().missing or self.missing_cone > LEAST_WEDGE / 2:
            return "limited"
        return "sparse" if self.has_few_views else "dense"

    def slices_from(self, rows: int) -> int:
        """Return how many slices a scan with so many rows gives."""
        return rows

    def whole_rows(self) -> slice:
        """Return the detector rows whose rays cross only slices that are reconstructed well. By default, all."""
        return slice(None)

    def with_all_slices(self) -> Self:
        """Return the geometry with as many more slices on each side as its rays pass through."""
        return self

    def with_wider_cells(self, factor: float) -> Self:
        """Return the geometry with cells `factor` times as wide, on a detector of about the same size and place."""
        cells = max(1, round(self.detectors / factor))
        axis = (self.axis - (self.detectors - 1) / 2) / factor + (cells - 1) / 2
        return self.replace(detectors=cells, detector_spacing=self.detector_spacing * factor, axis=axis)

    def with_higher_rows(self, height: float) -> tuple[Self, float]:
        """Return the geometry with rows binned to about `height` at the axis, and the binning factor (at least 1)."""
        return self, 1.0

    def take_views(self, indices: ViewIndices) -> Self:
        """Return the geometry of some of the views. Its sinogram is `sinogram[..., indices, :]`.

        Args:
            indices: A slice, the numbers of the views in any order, or a mask with one value for each view.

        Example:
            >>> from learnfbp import ParallelGeometry
            >>> ParallelGeometry(64, 90).take_views(slice(None, None, 3)).views
            30
        """
        return self.replace(angles=np.array(self.angles)[self._view_numbers(indices)])

    def find_views(self, other: "Geometry") -> list[int] | None:
        """The reverse of `take_views`: return the numbers of another geometry's views, if all are among these."""
        numbers = {view: number for number, view in enumerate(self._view_keys())}
        found = [numbers[view] for view in other._view_keys() if view in numbers]
        return found if len(found) == other.views else None

    def _view_keys(self) -> Sequence[Hashable]:
        return self.angles

    def _view_numbers(self, indices: ViewIndices) -> np.ndarray:
        try:
            numbers = np.arange(self.views)[indices if isinstance(indices, slice) else np.asarray(indices)]
        except (IndexError, TypeError):
            numbers = np.arange(0)
        if numbers.ndim != 1 or not len(numbers):
            raise InputError(f"Take one or more of the views 0:{self.views}, as a slice, a list of numbers or a mask.")
        return numbers

    def turned(self, angle: float) -> Self:
        """Return the geometry with all views turned about the axis, in radians."""
        return self.replace(angles=np.array(self.angles) + angle)

    def vectors(self) -> np.ndarray:
        """Return (views, 12): the source, the detector's centre, and the steps to the next cell and the next row."""
        raise InputError(f"A {self.kind} geometry is flat, and vectors are for volumes. Use a ConeGeometry.")

    def to_astra(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return ASTRA's geometries of the projections and of the volume. docs/paths.md says how arrays carry over."""
        return self._astra_projections(), astra_volume(self.image_shape, self.pixel_size)

    @abstractmethod
    def _astra_projections(self) -> dict[str, Any]: ...

    def thin_part(self, rows: int, around: int | None, present: int) -> tuple[Self, range]:
        """Return the geometry and the numbers of some rows `around` one, in a scan that has `present` rows.

        None stands for the middle row, or for a cone's row in the source's plane.
        """
        around = present // 2 if around is None else around
        first = min(max(around - rows // 2, 0), max(present - rows, 0))
        return self, range(first, min(first + rows, present))

    def part_for(self, slices: range) -> tuple[Self, range, int] | None:
        """Return a geometry of just the rows that see some slices, the numbers of these rows, and its first slice's.

        Its voxels are among this geometry's. Only a circular cone has such a part.
        """
        return None

    def pixel_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return x with shape (1, N) and y with shape (N, 1)."""
        offsets = (np.arange(self.image_size) - (self.image_size - 1) / 2) * self.pixel_size
        return offsets[None, :], -offsets[:, None]

    def cell_positions(self) -> np.ndarray:
        """Return each cell's signed distance, along the detector, from the shadow of the rotation axis."""
        return (np.arange(self.detectors) - self.axis) * self.detector_spacing

    @abstractmethod
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return t and s of each ray's line, x cos t + y sin t = s. They broadcast to (views, cells)."""

    @property
    def seen_radius(self) -> float:
        """The distance of the outermost ray from the axis."""
        return float(np.abs(self.lines()[1]).max())

    def ray_slopes(self) -> tuple[float, float, float]:
        """Return the change of a ray's slope per cell and per row, and the row of slope zero, on a circular orbit."""
        return 0.0, 0.0, 0.0

    def _across_and_along(self) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y of each view's direction along the cells, and of its ray through the axis."""
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        return np.stack([cos, sin], axis=1), np.stack([-sin, cos], axis=1)

    def directions(self) -> Directions:
        """Fold the rays through the axis into a half circle, and merge those that are the same line."""
        return folded(self.angles, math.pi)

    def view_weights(self) -> np.ndarray:
        """Return the share of the half circle that each view's ray through the axis covers, in radians."""
        return self.directions().shares()

    def to_dict(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain values, ready for JSON."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"angles": self.views if self.angles == self._as_angles(self.views) else list(self.angles)}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed. All others keep their present values, defaults included."""
        return type(self)(**(self.to_dict() | changes))

    def matches(self, other: "Geometry") -> bool:
        """Tell whether `other` has the same rays, up to rounding."""
        return (
            self.has_beam_of(other)
            and (self.image_shape, self.sinogram_shape) == (other.image_shape, other.sinogram_shape)
            and abs(self.axis - other.axis) < _SAME_AXIS
            and np.allclose(self.angles, other.angles, rtol=0, atol=_SAME_LENGTH)
        )

    def differs_only_in_views(self, other: "Geometry") -> bool:
        """Tell whether `other` has the same image and the same detector, seen from any angles."""
        return type(self) is type(other) and self.matches(other.replace(angles=self.angles))

    def has_beam_of(self, other: "Geometry") -> bool:
        """Tell whether `other` has the same kind of beam, distances and spacings. Counts and offsets may differ."""
        lengths = [field.name for field in fields(self) if field.name not in _NOT_OF_THE_BEAM]
        return type(self) is type(other) and all(
            math.isclose(getattr(self, name), getattr(other, name), rel_tol=_SAME_LENGTH) for name in lengths
        )

    def __str__(self) -> str:
        return (
            f"{self.image_size} x {self.image_size} pixels of {self.pixel_size:.6g}, {self.views} views, "
            f"{self.detectors} cells of {self.detector_spacing:.6g}, axis at {self.axis:.2f}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    @classmethod
    def _as_angles(cls, angles: Any) -> tuple[float, ...]:
        angles = plain_numbers("angles", angles)
        if isinstance(angles, str) or np.ndim(angles) == 0:
            count = whole_number("angles", angles, most=MAX_VIEWS)
            return tuple((np.arange(count) * cls.period / count).tolist())
        try:
            values = np.asarray(angles, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not 1 <= len(values) <= MAX_VIEWS or not np.isfinite(values).all():
            raise InputError(f"angles must be a count, or a flat list of 1 to {MAX_VIEWS} finite angles in radians.")
        return tuple(values.tolist())


class VolumeGeometry(Geometry):
    """The base of the geometries whose rays pass through several slices."""

    period = 2 * math.pi
    couples_slices = True
    rows: int
    slices: int

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(slices, rows, columns)."""
        return self.slices, self.image_size, self.image_size

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(rows, views, cells)."""
        return self.rows, self.views, self.detectors

    @property
    def reach(self) -> float:
        return self.plane.reach

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plane.lines()

    def slices_from(self, rows: int) -> int:
        return self.slices


def check_geometry(value: Any, name: str = "geometry") -> Geometry:
    """Return `value`, if it is a geometry."""
    needs(name, value, ("image_shape", "sinogram_shape", "angles"), "a geometry such as learnfbp.ParallelGeometry")
    return value


def astra_volume(shape: tuple[int, ...], pixel_size: float) -> dict[str, Any]:
    """Return ASTRA's geometry of an image or a volume that is centred on the origin."""
    counts: dict[str, Any] = {}
    window: dict[str, float] = {}
    for count, name, axis in zip(shape[::-1], ("Col", "Row", "Slice"), "XYZ", strict=False):
        counts[f"Grid{name}Count"] = count
        window |= {f"WindowMin{axis}": -count * pixel_size / 2, f"WindowMax{axis}": count * pixel_size / 2}
    return counts | {"option": window}


def refuse_cone(geometry: Geometry, what: str) -> None:
    """Raise InputError if the rays cross slices. `what` names the feature that needs a 2-D geometry."""
    if geometry.couples_slices:
        raise InputError(f"{what} takes parallel or fan beams, and not a cone. Use the fan in its source's plane.")
