"""Merge the flags for a cone and its path with the file's values, and build the geometry of that path."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from learnfbp.geometry import MAX_LEAN, MAX_ROLL, ConeGeometry, Geometry, VectorGeometry
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone, Contents, Request, read_vectors
from learnfbp.system.checks import InputError, LearnFBPWarning, flag, real_number
from learnfbp.system.files import PathLike

_WIDE_CONE = 0.02  # Half the opening of a cone, in radians, above which its outer slices are visibly distorted.
_LEAST_CLIMB = 0.25  # Rows, at the detector's end. A lean that moves the object by less is left out.
_FAR = 10  # Widths of the detector. Any distance would do for a source that only gives parallel rays their direction.
_TINY = 1e-9  # A voxel of this share of a table's largest length never contains the source.
_WRAP = 1.5 * np.pi  # A wider step in the angles of a helix is the motor's count wrapping around.


class PathFlags(NamedTuple):
    """The arguments of `read_scan` that concern a cone."""

    middle_row: float | None
    pitch: float | None
    curved: bool
    lean: float | None
    vectors: PathLike | Sequence[Sequence[float]] | np.ndarray | None
    parallel: bool
    roll: float | None = None
    yaw: float | None = None
    row_spacing: float | None = None

    def table(self, others: dict[str, object]) -> np.ndarray | None:
        """Return the vectors, if any are given. Refuse them together with any of the flags in `others`."""
        if self.vectors is None:
            if flag("parallel", self.parallel):
                raise InputError("--parallel says that --vectors has directions. Leave it out for a plain scan.")
            return None
        own = {
            "--middle-row": self.middle_row,
            "--pitch": self.pitch,
            "--curved": self.curved or None,
            "--lean": self.lean,
            "--roll": self.roll,
            "--yaw": self.yaw,
        }
        if given := [name for name, value in (others | own).items() if value is not None]:
            raise InputError(f"--vectors gives the whole geometry. Leave out {given[0]}.")
        table = read_vectors(self.vectors) if isinstance(self.vectors, str | os.PathLike) else self.vectors
        return _any_volume(table, 1, 1, self.parallel).vectors()


def _any_volume(table: object, rows: int, cells: int, parallel: bool) -> VectorGeometry:
    """Return the path with a volume of one voxel, which is as wide as the cells are at the origin."""
    largest = float(np.abs(np.nan_to_num(_numbers(table))).max() or 1)
    tiny = VectorGeometry(1, table, cells, rows, 1, _TINY * largest, parallel)
    return tiny.replace(pixel_size=tiny.axis_spacing)


def _numbers(table: object) -> np.ndarray:
    try:
        return np.append(np.asarray(table, dtype=np.float64), 0)
    except (TypeError, ValueError):  # `VectorGeometry` says what is wrong.
        return np.ones(1)


def angles_of(table: np.ndarray, parallel: bool) -> np.ndarray:
    """Return the angles of a path's views about its own axis."""
    return np.array(_any_volume(table, 1, 1, parallel).angles)


def has_several_offsets(scan: Scan) -> bool:
    """Tell whether a scan's vectors have the detector at several sideways positions."""
    if scan.cone is None or scan.cone.vectors is None:
        return False
    return len(_any_volume(scan.cone.vectors, scan.shape[0], scan.shape[2], scan.cone.parallel).views_by_offset()) > 1


def take_vectors(scan: Scan, table: np.ndarray, parallel: bool) -> None:
    """Give a scan its path. The table may have rows for the frames that are missing from a series too."""
    if scan.numbers is not None and len(table) == scan.numbers[-1] + 1:
        table = table[scan.numbers]
    if len(table) != scan.shape[1]:
        raise InputError(
            f"There are {len(table)} vectors for {scan.shape[1]} views. Give one for each, or check --layout."
        )
    path = _any_volume(table, scan.shape[0], scan.shape[2], parallel)
    scan.cone, scan.fan, scan.unit = Cone(vectors=table, parallel=parallel), None, None
    scan.angles, scan.angle_source, scan.detector_spacing = np.array(path.angles), "the vectors", path.detector_spacing


def set_beam(scan: Scan, contents: Contents, request: Request, flags: PathFlags) -> None:
    """Set the scan's cone from the flags, or else from the file. A cone of one row on a circle stays a fan."""
    if contents.unmodelled and flags.pitch is None and flags.lean is None and flags.vectors is None:
        raise InputError(f"{contents.unmodelled} Give the path with --pitch, --lean or --vectors.")
    numbers = {name: getattr(flags, name) for name in ("middle_row", "pitch", "lean", "roll", "yaw")}
    given = {name: value for name, value in numbers.items() if value is not None}
    changes: dict[str, Any] = {name: real_number(f"--{name.replace('_', '-')}", value) for name, value in given.items()}
    if max(abs(changes.get(name, 0)) for name in ("roll", "yaw")) > MAX_ROLL:
        raise InputError(
            f"A roll or a yaw may be at most {np.degrees(MAX_ROLL):.0f} degrees. Give a steeper panel as --vectors."
        )
    changes |= {"curved": True} if flag("curved", flags.curved) else {}
    is_curved_fan = flags.curved and request.beam == "fan" and scan.shape[0] == 1
    if request.beam == "cone" or (contents.cone and request.beam is None) or is_curved_fan:
        cone = (contents.cone or Cone())._replace(**changes, given=(*given, *["middle_row"] * ("lean" in given)))
        if flags.row_spacing and scan.detector_spacing:
            cone = cone._replace(row_spacing=flags.row_spacing / scan.detector_spacing)
        scan.cone = cone if scan.shape[0] > 1 or not cone.is_circular else None
    elif set(changes) == {"lean"} and not scan.fan:
        scan.cone = Cone(lean=changes["lean"], parallel=True)
    if flags.row_spacing and not scan.cone and flags.row_spacing != scan.detector_spacing:
        raise InputError("A second spacing, of the rows, is for a cone beam. Pass --cone too, or give one spacing.")
    if (flags.roll or flags.yaw) and not scan.is_circular:
        raise InputError("--roll and --yaw are for a flat panel on a circle. Give any other with --vectors.")
    if changes and not scan.cone:
        name = next(iter(changes)).replace("_", "-")
        raise InputError(f"--{name} is for a cone beam. Pass --cone too, or leave it out.")
    if scan.cone:
        if abs(scan.cone.lean) > MAX_LEAN:
            raise InputError(
                f"The lean is {np.degrees(scan.cone.lean):g} degrees, and the limit is {np.degrees(MAX_LEAN):g}."
            )
        if abs(scan.cone.lean) * scan.shape[2] / 2 < _LEAST_CLIMB:
            scan.cone = None if scan.cone.parallel and scan.cone.vectors is None else scan.cone._replace(lean=0.0)
    elif (
        scan.fan and scan.detector_spacing and scan.shape[0] * scan.detector_spacing / 2 > _WIDE_CONE * scan.fan[1] > 0
    ):
        message = "This is a cone beam. --fan takes each row alone, which is right only near the middle. Pass --cone."
        warnings.warn(message, LearnFBPWarning, stacklevel=3)


def counted_on(angles: np.ndarray) -> np.ndarray:
    """Unwrap the angles of a helix, which a motor's log may give modulo one turn."""
    return np.unwrap(angles, _WRAP) if np.ptp(angles) <= 2 * np.pi else angles


def path_of(scan: Scan, cone: Cone, views: np.ndarray, angles: np.ndarray, axis: float) -> Geometry:
    """Return the rays of some `views` of a cone, at their `angles`, with a volume of one voxel."""
    rows, _, cells = scan.shape
    if cone.vectors is not None:
        return _any_volume(cone.vectors[views], rows, cells, cone.parallel)
    spacing = scan.detector_spacing or 1.0
    fan = scan.fan or (_FAR * spacing * max(rows, cells),) * 2
    lengths, heights = (*fan, spacing * fan[0] / fan[1], spacing), (1, scan.middle_row, spacing * cone.row_spacing)
    upright = ConeGeometry(1, angles, cells, rows, *lengths, axis, *heights, pitch=cone.pitch, curved=cone.curved)
    if cone.parallel:  # The rays run from the source's place through the origin.
        leaning = upright.leaned(cone.lean)
        return leaning.replace(vectors=leaning.vectors() * np.repeat([-1 / fan[0], 1, 1, 1], 3), parallel=True)
    return upright.leaned(cone.lean) if cone.lean else upright
