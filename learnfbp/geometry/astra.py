"""Read the geometries of the ASTRA Toolbox, which are plain dictionaries. ASTRA itself is not needed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from learnfbp.geometry.base import Geometry
from learnfbp.geometry.cone import ConeGeometry
from learnfbp.geometry.fan import FanGeometry
from learnfbp.geometry.parallel import ParallelGeometry
from learnfbp.geometry.vectors import VectorGeometry
from learnfbp.system.checks import InputError, one_of

_SAME = 1e-5  # Of a length. ASTRA rounds to float32.
Values = Mapping[str, Any]


class _Grid:
    """The `size`, `slices`, `pixel` size and `centre` (x, y, z) of ASTRA's volume."""

    def __init__(self, volume: Values, dimensions: int) -> None:
        if ("GridSliceCount" in volume) != (dimensions == 3):
            raise InputError(f"These projections need a volume geometry in {dimensions} dimensions.")
        counts = np.array([volume[f"Grid{name}Count"] for name in ("Col", "Row", "Slice")[:dimensions]])
        window = volume.get("option") or volume.get("options") or {}
        lows, highs = (
            np.array([window.get(f"Window{end}{axis}", sign * n / 2) for axis, n in zip("XYZ", counts, strict=False)])
            for end, sign in (("Min", -1), ("Max", 1))
        )
        sides = (highs - lows) / counts
        if counts[0] != counts[1] or not np.allclose(sides, sides[0], rtol=_SAME, atol=0):
            raise InputError("ASTRA's volume must have as many rows as columns, and voxels with equal sides.")
        self.size, self.slices, self.pixel = int(counts[0]), int(counts[-1]), float(sides[0])
        self.centre = np.where(np.abs(lows + highs) > _SAME * (highs - lows), (lows + highs) / 2, 0)


def _flat_grid(volume: Values) -> _Grid:
    if (grid := _Grid(volume, 2)).centre.any():
        raise InputError("ASTRA's image must be centred on the rotation axis. Move its window there.")
    return grid


def _distances(values: Values) -> tuple[float, float]:
    return values["DistanceOriginSource"], values["DistanceOriginSource"] + values["DistanceOriginDetector"]


def _parallel(values: Values, volume: Values) -> Geometry:
    grid = _flat_grid(volume)
    return ParallelGeometry(
        grid.size, values["ProjectionAngles"], values["DetectorCount"], grid.pixel, values["DetectorWidth"]
    )


def _fan(values: Values, volume: Values) -> Geometry:
    grid, views = _flat_grid(volume), (values["ProjectionAngles"], values["DetectorCount"])
    return FanGeometry(grid.size, *views, *_distances(values), grid.pixel, values["DetectorWidth"])


def _flat_vectors(values: Values, volume: Values) -> Geometry:
    """Read 2-D vectors. They must describe a circular orbit, with at most a constant offset of the detector."""
    grid, table, cells = _flat_grid(volume), np.asarray(values["Vectors"], float), values["DetectorCount"]
    angles, spacing = np.unwrap(np.arctan2(table[:, 5], table[:, 4])), math.hypot(*table[0, 4:])
    axis = (cells - 1) / 2 - float(table[0, 2:4] @ table[0, 4:]) / spacing**2
    found: Geometry
    if values["type"] == "parallel_vec":
        found = ParallelGeometry(grid.size, angles, cells, grid.pixel, spacing, axis)
    else:
        source = math.hypot(*table[0, :2])
        distances = source, source - float(table[0, 2:4] @ table[0, :2]) / source
        found = FanGeometry(grid.size, angles, cells, *distances, grid.pixel, spacing, axis)
    across, along = found._across_and_along()
    turning = np.einsum("vpi,vdi->vpd", table.reshape(-1, 3, 2), np.stack([across, along], axis=1))
    is_rigid = np.allclose(turning, turning[0], rtol=0, atol=_SAME * np.abs(table).max())
    if (
        not is_rigid
        or abs(turning[0, 0, 0]) > _SAME * np.abs(table).max()
        or (found.has_source and turning[0, 0, 1] > 0)
    ):
        raise InputError("These vectors do not turn on a circle. Give them as a cone_vec or parallel3d_vec of one row.")
    return found


def _vectors(values: Values, volume: Values) -> Geometry:
    grid, parallel = _Grid(volume, 3), values["type"] == "parallel3d_vec"
    shift = np.concatenate([grid.centre * (not parallel), grid.centre, np.zeros(6)])
    table = np.asarray(values["Vectors"], float)
    counts = values["DetectorColCount"], values["DetectorRowCount"], grid.slices
    return VectorGeometry(
        grid.size, table - shift if table.shape[-1:] == (12,) else table, *counts, grid.pixel, parallel
    )


def _cone(values: Values, volume: Values) -> Geometry:
    grid, counts = _Grid(volume, 3), (values["DetectorColCount"], values["DetectorRowCount"])
    lengths = *_distances(values), grid.pixel, values["DetectorSpacingX"]
    heights = {"slices": grid.slices, "row_spacing": values["DetectorSpacingY"]}
    cone = ConeGeometry(grid.size, values["ProjectionAngles"], *counts, *lengths, **heights)
    if not grid.centre.any():
        return cone
    return _vectors({**values, "type": "cone_vec", "Vectors": cone.vectors()}, volume)


def _curved_cone(values: Values, volume: Values) -> Geometry:
    """Derive a `ConeGeometry` from the first view and the source's path, and check that it reproduces all views."""
    grid, table = _Grid(volume, 3), np.asarray(values["Vectors"], float)
    if table.ndim != 2 or table.shape[1] != 13 or not len(table):
        raise InputError(f"A cyl_cone_vec has 13 numbers for each view, and these have the shape {table.shape}.")
    table = table - np.concatenate([grid.centre, grid.centre, np.zeros(7)])
    source, centre, cell_step, row_step, (radius,) = np.split(table[0], [3, 6, 9, 12])
    if row_step[2] > 0:
        raise InputError("Row 0 of a curved detector must be its top. Negate v, and reverse the rows of the data.")
    cells, rows = values["DetectorColCount"], values["DetectorRowCount"]
    spacing, row_spacing = math.hypot(*cell_step), math.hypot(*row_step)
    tolerance = _SAME * np.abs(table).max()
    angles, heights = np.unwrap(np.arctan2(table[:, 0], -table[:, 1])), table[:, 2]
    turn = math.remainder(angles[0] - math.atan2(cell_step[1], cell_step[0]), math.tau)  # Of the middle cell's ray.
    is_helix = np.ptp(heights) > tolerance and np.ptp(angles) > 0
    cone = ConeGeometry(
        grid.size,
        angles,
        cells,
        rows,
        source_axis=math.hypot(*source[:2]),
        source_detector=radius,
        pixel_size=grid.pixel,
        detector_spacing=spacing,
        axis=(cells - 1) / 2 - turn * radius / (spacing or 1),
        slices=grid.slices,
        middle_row=(rows - 1) / 2 + (centre[2] - source[2]) / (row_spacing or 1),
        row_spacing=row_spacing,
        pitch=math.tau * np.polyfit(angles, heights, 1)[0] if is_helix else 0.0,
        curved=True,
    )
    if not np.allclose(cone.to_astra()[0]["Vectors"], table, rtol=0, atol=tolerance):
        raise InputError(
            "A curved detector must be an arc about the source, on a circle or a helix that is centred on the volume. "
            "Resample this one to a flat detector, and give it as a cone_vec."
        )
    return cone


_READERS: dict[str, Callable[[Values, Values], Geometry]] = {
    "parallel": _parallel,
    "parallel_vec": _flat_vectors,
    "fanflat": _fan,
    "fanflat_vec": _flat_vectors,
    "cone": _cone,
    "cone_vec": _vectors,
    "cyl_cone_vec": _curved_cone,
    "parallel3d_vec": _vectors,
}


def from_astra(projections: Values, volume: Values) -> Geometry:
    """Return the geometry of ASTRA's `create_proj_geom` and `create_vol_geom`, in the same coordinates.

    Images and sinograms carry over as they are. A volume is ASTRA's `[::-1, ::-1]`, since it counts z and y upwards.
    For the type `cone`, ASTRA also counts the detector's rows upwards, so the data is ASTRA's `[::-1]`.

    Args:
        projections: Of the type `parallel`, `fanflat`, `cone`, `cone_vec`, `cyl_cone_vec` or `parallel3d_vec`.
        volume: Its pixels must be square, and it must be centred on the origin.

    Returns:
        The geometry, with lengths in ASTRA's unit.

    Example:
        >>> print(from_astra(*ParallelGeometry(64, 90, 95, pixel_size=0.5).to_astra()))
        64 x 64 pixels of 0.5, 90 views, 95 cells of 0.5, axis at 47.00
    """
    if not (isinstance(projections, Mapping) and isinstance(volume, Mapping)):
        raise InputError("from_astra takes two dictionaries: those of create_proj_geom and of create_vol_geom.")
    try:
        return _READERS[one_of("type of ASTRA's projections", projections["type"], _READERS)](projections, volume)
    except KeyError as error:
        raise InputError(f"ASTRA's geometry lacks {error}. Give that of the projections first.") from None
