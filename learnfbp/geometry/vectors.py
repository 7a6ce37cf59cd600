"""A source, or a direction, and a flat detector for each view."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from learnfbp.geometry.base import Geometry, ViewIndices, VolumeGeometry, plain_numbers
from learnfbp.geometry.fan import FanGeometry
from learnfbp.geometry.limits import MAX_DETECTORS, MAX_IMAGE_SIZE, MAX_VIEWS, check_width, length
from learnfbp.geometry.orbit import Orbit, fit_orbit
from learnfbp.system.checks import InputError, flag, whole_number

_FURTHEST = 1e12  # Voxels from the origin to a source or a detector.
_FLAT = 1e-6  # Three directions lie in one plane below this volume of their unit vectors.
_FAR = 1e6  # A source this many widths away gives parallel rays.
_CLEAR = 0.76  # Of the width of the image. Any nearer, the source of a fan would graze its corners.
_WITHIN = 0.9  # A volume may reach this share of the way to a source.
_SAME_MEDIAN = 0.1  # A relative difference.
_SAME_PLACE = 1e-3  # Of a voxel.
_HELICAL_TRAVEL = 0.25  # A path is helical if the origin's shadow moves by this share of the detector's height.
# Views have another offset if the origin's shadow jumps by this share of the detector's width, for so many views.
_OTHER_OFFSET, _FEWEST_OF_AN_OFFSET = 0.1, 8


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors (..., 3) at length one. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def _as_table(vectors: Any) -> np.ndarray:
    vectors = plain_numbers("vectors", vectors)
    try:
        table = np.array(vectors, dtype=np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 12 or not 1 <= len(table) <= MAX_VIEWS:
        raise InputError(f"vectors must be numbers with the shape (views, 12), for 1 to {MAX_VIEWS} views.")
    _refuse_views(~np.isfinite(table).all(1), "a value is NaN or infinite. Mend it, or leave the view out")
    return np.ascontiguousarray(table) + 0.0  # Adding zero takes the sign off a negative zero.


def _refuse_views(is_wrong: Any, words: str) -> None:
    if is_wrong.any():
        raise InputError(f"In view {is_wrong.argmax()} of the vectors, {words}.")


@dataclass(frozen=True, init=False, repr=False)
class VectorGeometry(VolumeGeometry):
    """A volume of cubes, and any path of the source and of a flat detector.

    The volume is centred on the origin, with x to the right, y up in a slice, and z up, so slice 0 is the highest.
    Data are (rows, views, cells), and volumes (slices, N, N). docs/paths.md has drawings.

    Args:
        image_size: N, the voxels along each side of a slice.
        vectors: (views, 12): the source, the detector's centre, the step to the next cell, and that to the next row,
            each as x, y, z. That is the order of ASTRA's `cone_vec`.
        detectors: The cells in a row.
        rows: The rows of the detector.
        slices: Of the volume.
        pixel_size: The side of a voxel, in the unit of the vectors.
        parallel: Whether the first three numbers are the direction of parallel rays, and not a source.

    Attributes:
        angles: Those of the views about the axis that fits the path best. They rise towards the higher cells.
        axis: The cell onto which the origin falls, in the median view.
        detector_spacing: The median length of the step to the next cell.

    Example:
        >>> side = [0, -50, 0, 0, 50, 0, 2, 0, 0, 0, 0, -2]
        >>> VectorGeometry(16, [side], detectors=24, rows=12, slices=8).sinogram_shape
        (12, 1, 24)
    """

    kind = "vectors"

    rows: int
    slices: int
    parallel: bool
    _table: bytes

    def __init__(
        self,
        image_size: int,
        vectors: Any,
        detectors: int,
        rows: int,
        slices: int,
        pixel_size: float = 1.0,
        parallel: bool = False,
    ) -> None:
        size, table = whole_number("image_size", image_size, most=MAX_IMAGE_SIZE), _as_table(vectors)
        rows = whole_number("rows", rows, most=MAX_IMAGE_SIZE)
        slices, pixel = whole_number("slices", slices, most=MAX_IMAGE_SIZE), length("pixel_size", pixel_size)
        own = rows, slices, flag("parallel", parallel), table.tobytes()
        self._set(size, len(table), detectors, pixel, 1.0, None, *own)
        self._check()
        cell, _, _ = self.shadows(np.zeros(3)).T
        spacing = float(np.median(np.linalg.norm(table[:, 6:9], axis=1)))
        axis = float(np.clip(np.median(cell), -MAX_DETECTORS, MAX_DETECTORS))
        self._set(size, self.orbit.angles, detectors, pixel, spacing, axis, *own)
        check_width(self.width / self.axis_spacing)

    def _check(self) -> None:
        first, centres, cell_steps, row_steps = self._parts
        is_far = np.abs(self._parts[int(self.parallel) :]).max((0, 2)) > _FURTHEST * self.pixel_size
        _refuse_views(is_far, f"a length is over {_FURTHEST:g} voxels. Give them and pixel_size in one unit")
        ray = first if self.parallel else centres - first
        is_flat = np.abs(np.linalg.det(unit(np.stack([cell_steps, row_steps, ray], axis=1)))) < _FLAT
        order = "Check their order: source, detector's centre, step to the next cell, step to the next row"
        _refuse_views(is_flat, f"the detector has no area, or the rays run along it. {order}")
        if not self.parallel:
            is_inside = (np.abs(first) <= self._half_sides).all(1)
            _refuse_views(
                is_inside, "the source lies within the volume. Use a smaller one, and one unit for all lengths"
            )
            _refuse_views(self.shadows(np.zeros(3))[:, 2] <= 0, f"the volume lies behind the source. {order}")

    @property
    def _parts(self) -> np.ndarray:
        """(4, views, 3)."""
        return np.frombuffer(self._table).reshape(-1, 4, 3).swapaxes(0, 1)

    @property
    def _half_sides(self) -> np.ndarray:
        return np.array(self.image_shape[::-1]) * self.pixel_size / 2

    def vectors(self) -> np.ndarray:
        return np.frombuffer(self._table).reshape(-1, 12).copy()

    @cached_property
    def orbit(self) -> Orbit:
        """The turn that fits the path best."""
        with torch.inference_mode(False):  # A later call may need it for a gradient.
            return fit_orbit(torch.from_numpy(self.vectors()), self.parallel)

    @cached_property
    def _to_the_detector(self) -> np.ndarray:
        """(views, 3, 3): splits a vector into steps along the cells, along the rows, and along the central ray."""
        first, centres, cell_steps, row_steps = self._parts
        return np.linalg.inv(np.stack([cell_steps, row_steps, first if self.parallel else centres - first], axis=2))

    def shadows(self, point: np.ndarray) -> np.ndarray:
        """Return (views, 3): the cell and the row on which a point falls, and one over its magnification."""
        parts = np.einsum("vij,vj->vi", self._to_the_detector, point - self._parts[int(self.parallel)])
        depths = np.ones(self.views) if self.parallel else parts[:, 2]
        places = parts[:, :2] / np.where(depths == 0, 1, depths)[:, None]
        return np.column_stack([places + (np.array([self.detectors, self.rows]) - 1) / 2, depths])

    def views_by_offset(self) -> list[np.ndarray]:
        """Return the numbers of the views for each sideways position of the detector. Most paths have just one."""
        asides = self.orbit.asides.numpy()
        order = np.argsort(asides, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(asides[order]) > _OTHER_OFFSET * self.detectors) + 1)
        return [np.sort(one) for one in (groups if min(map(len, groups)) >= _FEWEST_OF_AN_OFFSET else [order])]

    @property
    def seen_radius(self) -> float:
        axes = [np.median(self.shadows(np.zeros(3))[views, 0]) for views in self.views_by_offset()]
        return max(self.plane.replace(axis=axis).seen_radius for axis in np.clip(axes, -MAX_DETECTORS, MAX_DETECTORS))

    @property
    def is_circular(self) -> bool:
        return False

    @property
    def has_parallel_rays(self) -> bool:
        return self.parallel

    @cached_property
    def axis_spacing(self) -> float:  # type: ignore[override]
        return self.detector_spacing * float(np.median(self.shadows(np.zeros(3))[:, 2]))

    @cached_property
    def plane(self) -> FanGeometry:  # type: ignore[override]
        """The fan on a circle that is most like the path, with its detector moved to the axis.

        The views of each further offset lie whole turns later, so that none is taken for a neighbour of another's.
        """
        angles, later = np.array(self.angles), self.period * (np.ptp(self.angles) // self.period + 2)
        for number, views in enumerate(self.views_by_offset()):
            angles[views] += number * later
        widest = max(self.width, (abs(self.axis) + self.detectors) * self.axis_spacing / 2)
        depths = self.shadows(np.zeros(3))[:, 2] / np.linalg.norm(self._to_the_detector[:, 2], axis=1)
        source = _FAR * widest if self.parallel else max(float(np.median(depths)), widest * _CLEAR)
        lengths = source, source, self.pixel_size, self.axis_spacing
        return FanGeometry(self.image_size, angles, self.detectors, *lengths, self.axis)

    @cached_property
    def is_helical(self) -> bool:  # type: ignore[override]
        return bool(np.ptp(self.shadows(np.zeros(3))[:, 1]) > _HELICAL_TRAVEL * self.rows)

    @cached_property
    def at_a_voxel(self) -> Geometry:  # type: ignore[override]
        is_seen = np.abs(self.shadows(np.zeros(3))[:, 1] - (self.rows - 1) / 2) <= self.rows / 2
        is_partly_seen = self.is_helical and is_seen.any()
        return self.plane.replace(angles=np.array(self.angles)[is_seen]) if is_partly_seen else self.plane

    @property
    def height_at_axis(self) -> float:
        row_spacing = float(np.median(np.linalg.norm(self._parts[3], axis=1)))
        return self.rows * row_spacing * self.axis_spacing / self.detector_spacing

    @property
    def missing_cone(self) -> float:
        climbs = unit(self._parts[0]) @ self.orbit.axis.numpy()
        return math.asin(min(1.0, max(0.0, climbs.min(), -climbs.max())))

    @property
    def widest_missing_cone(self) -> float:
        if self.parallel or self.is_helical:
            return self.missing_cone
        sources, centres, _, row_steps = self._parts
        outer_rays = centres - sources + np.array([-1, 1])[:, None, None] * (self.rows - 1) / 2 * row_steps
        return math.asin(min(1.0, float(np.abs(unit(outer_rays) @ self.orbit.axis.numpy()).mean(1).max())))

    @property
    def largest_width(self) -> float:
        return math.inf if self.parallel else _WITHIN * 2 * float(np.abs(self._parts[0]).max(1).min())

    def slice_positions(self) -> np.ndarray:
        """Return the height of each slice."""
        return ((self.slices - 1) / 2 - np.arange(self.slices)) * self.pixel_size

    def spanning_slices(self) -> int:
        """Return how many slices the detector shows about the origin, and as many more as it rises past."""
        first, centres, cell_steps, row_steps = self._parts
        depths = self.shadows(np.zeros(3))[:, 2]
        sides = np.linalg.norm(cell_steps, axis=1) * self.detectors, np.linalg.norm(row_steps, axis=1) * self.rows
        upright = np.where(np.abs(unit(cell_steps)[:, 2]) > np.abs(unit(row_steps)[:, 2]), *sides)
        middles = centres if self.parallel else first + depths[:, None] * (centres - first)
        highest = min(np.median(upright * depths) / 2 + np.abs(middles[:, 2]).max(), self._clear_height)
        return max(1, round(2 * highest / self.pixel_size))

    @property
    def _clear_height(self) -> float:
        """The largest height of the volume that stays clear of any source above or below it."""
        is_over = (np.abs(self._parts[0, :, :2]) <= self.width / 2).all(1) & (not self.parallel)
        return _WITHIN * float(np.abs(self._parts[0, is_over, 2]).min(initial=np.inf))

    def _heights_reached(self, radius: float) -> float:
        """Return the largest height, up or down, of a ray within `radius` of the upright axis."""
        first, centres, cell_steps, row_steps = self._parts[:, :, None]
        cells, rows = np.array([[-1, 0, 1] * 2, [-1] * 3 + [1] * 3])[..., None] / 2
        ends = centres + cells * (self.detectors - 1) * cell_steps + rows * (self.rows - 1) * row_steps
        rays = first if self.parallel else ends - first
        level = np.maximum(np.linalg.norm(rays[..., :2], axis=-1, keepdims=True), _FLAT * np.abs(rays[..., 2:]))
        rays = rays / level
        nearest = ends - rays * (ends * rays)[..., :2].sum(-1, keepdims=True)
        chords = np.sqrt(np.maximum(radius**2 - (nearest[..., :2] ** 2).sum(-1), 0))
        return float((np.abs(nearest[..., 2]) + chords * np.abs(rays[..., 2])).max())

    def with_all_slices(self) -> Self:
        """Add the slices that the rays cross. Steep rays run far, so each side gets at most the image's width."""
        highest = min(self._heights_reached(self.width / 2), self._clear_height)
        travel = float(np.ptp(self._parts[1, :, 2])) / 2
        needed = min(highest, self._half_sides[2] + self.width + travel) / self.pixel_size - (self.slices - 1) / 2
        margin = min(max(0, math.ceil(needed)), (MAX_IMAGE_SIZE - self.slices) // 2)
        return self.replace(slices=self.slices + 2 * margin)

    def thin_part(self, rows: int, around: int | None, present: int) -> tuple[Self, range]:
        """Return all rows, since on a general path no subset of them gives a slice."""
        return self, range(self.rows)

    def with_wider_cells(self, factor: float) -> Self:
        vectors = self.vectors() * np.repeat([1, 1, factor, 1], 3)
        return self.replace(vectors=vectors, detectors=max(1, round(self.detectors / factor)))

    def with_higher_rows(self, height: float) -> tuple[Self, float]:
        factor = max(1.0, min(height * self.rows / self.height_at_axis, self.rows / 2))
        vectors = self.vectors() * np.repeat([1, 1, 1, factor], 3)
        return self.replace(vectors=vectors, rows=round(self.rows / factor)), factor

    def take_views(self, indices: ViewIndices) -> Self:
        return self.replace(vectors=self.vectors()[self._view_numbers(indices)])

    def _view_keys(self) -> list[bytes]:
        return [view.tobytes() for view in self.vectors()]

    def differs_only_in_views(self, other: Geometry) -> bool:
        return self.has_beam_of(other) and self.take_views([0]).matches(other.replace(vectors=self.vectors()[:1]))

    def turned(self, angle: float) -> Self:
        axis, parts = self.orbit.axis.numpy(), self._parts.swapaxes(0, 1)
        kept = axis * (parts @ axis)[..., None]
        turned = kept + math.cos(angle) * (parts - kept) + math.sin(angle) * np.cross(axis, parts)
        return self.replace(vectors=turned.reshape(-1, 12))

    def to_dict(self) -> dict[str, Any]:
        names = "detectors", "rows", "slices", "pixel_size", "parallel"
        values = {name: getattr(self, name) for name in names}
        return {"image_size": self.image_size, "vectors": self.vectors().tolist(), **values}

    def replace(self, **changes: Any) -> Self:
        if unknown := sorted(set(changes) - set(values := self.to_dict())):
            raise InputError(f"A geometry of vectors has no {unknown[0]} of its own to change. Give other vectors.")
        return type(self)(**(values | changes))

    def matches(self, other: Geometry) -> bool:
        return (
            self.has_beam_of(other)
            and (self.image_shape, self.sinogram_shape) == (other.image_shape, other.sinogram_shape)
            and np.allclose(self.vectors(), other.vectors(), rtol=0, atol=_SAME_PLACE * self.pixel_size)
        )

    def has_beam_of(self, other: Geometry) -> bool:
        """Compare the beams loosely, since a path's lengths are medians, which change a little with the views."""
        return (
            isinstance(other, VectorGeometry)
            and self.parallel == other.parallel
            and math.isclose(self.pixel_size, other.pixel_size, rel_tol=_SAME_PLACE)
            and math.isclose(self.axis_spacing, other.axis_spacing, rel_tol=_SAME_MEDIAN)
            and math.isclose(self.largest_width, other.largest_width, rel_tol=_SAME_MEDIAN)
        )

    def _astra_projections(self) -> dict[str, Any]:
        counts = {"DetectorRowCount": self.rows, "DetectorColCount": self.detectors}
        return {"type": "parallel3d_vec" if self.parallel else "cone_vec", **counts, "Vectors": self.vectors()}

    def __str__(self) -> str:
        beam = "parallel rays" if self.parallel else "cone"
        return f"{self.slices} slices of {super().__str__()}, {self.rows} rows, {beam} with vectors for each view"

    def __repr__(self) -> str:
        values = self.to_dict() | {"vectors": f"<{self.views} x 12>"}
        return f"VectorGeometry({', '.join(f'{name}={value}' for name, value in values.items())})"
