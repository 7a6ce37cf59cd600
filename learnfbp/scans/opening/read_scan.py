"""Open a scan: read its file, merge that with the flags, and choose its layout and its kind of values."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.geometry import checked_distances, length
from learnfbp.scans.opening.angles import in_radians, warn_about_gaps
from learnfbp.scans.opening.beam import PathFlags, angles_of, counted_on, set_beam, take_vectors
from learnfbp.scans.opening.binning import binned_scan
from learnfbp.scans.opening.fields import as_fields, fields_from, sort_frames
from learnfbp.scans.opening.layout import LAYOUTS, choose_layout
from learnfbp.scans.opening.metadata import FileMetadata
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.opening.signs import unwrap
from learnfbp.scans.opening.values import VALUES, choose_values
from learnfbp.scans.readers import Angles, Contents, Request, read_angles, read_contents
from learnfbp.scans.readers.units import MICROMETRES, length_unit
from learnfbp.scans.resampling import FEW_SLICES, spread_over
from learnfbp.system.checks import InputError, one_of, whole_number
from learnfbp.system.files import PathLike

ANGLE_UNITS = ("degrees", "radians")


def _raw_sample(scan: Scan) -> np.ndarray:
    return np.concatenate([scan.data.read(slice(row, row + 1)) for row in spread_over(scan.shape[0], FEW_SLICES)])


def _take_fields_from_series(scan: Scan, contents: Contents, raw: np.ndarray) -> np.ndarray:
    """Move any flats and darks out of the views, and return the sample without them."""
    if (found := sort_frames(raw)) is None:
        return raw
    frames, total = scan.data.transposed(1, 0, 2), scan.shape[1]
    scan.data, scan.flats = (frames.frames(some).transposed(1, 0, 2) for some in (found.views, found.flats))
    if len(found.darks) and scan.darks is None:
        scan.darks = frames.frames(found.darks).transposed(1, 0, 2)
    scan.flat_times = np.searchsorted(found.views, found.flats)
    if contents.angles and len(contents.angles.values) == total:
        contents.angles = contents.angles._replace(values=contents.angles.values[found.views])
    if scan.numbers is not None:
        numbers = (scan.numbers - np.arange(total))[found.views]
        numbers = numbers - numbers[0] + np.arange(len(numbers))
        scan.numbers = numbers if numbers[-1] >= len(numbers) else None
    scan.notes.append(f"The series holds {len(found.flats)} flats and {len(found.darks)} darks among its views.")
    return raw[:, found.views]


def _spacings(given: float | Sequence[float] | None) -> tuple[float | None, float | None]:
    """Return the distances between cells and between rows."""
    if not isinstance(given, Sequence) or isinstance(given, str):
        return given, None
    if len(given) not in (1, 2):
        raise InputError("--detector-spacing takes the distance between cells, and at most that between rows too.")
    return given[0], length("The spacing of the rows", given[1]) if len(given) > 1 else None


def _convert(contents: Contents, unit: str) -> None:
    """Put the file's lengths into a unit. If they have none, they are taken to be in it."""
    factor = MICROMETRES[contents.unit or unit] / MICROMETRES[unit]
    contents.detector_spacing = contents.detector_spacing and factor * contents.detector_spacing
    contents.fan = contents.fan and (factor * contents.fan[0], factor * contents.fan[1])
    contents.cone = contents.cone and contents.cone._replace(pitch=factor * contents.cone.pitch)


def _as_plain_values(arguments: dict[str, Any], scan: Scan, table: np.ndarray | None) -> dict[str, Any]:
    """Return the arguments as a recipe stores them: angles and vectors as arrays, and files as absolute paths."""
    paths = {name: str(Path(path).absolute()) for name in ("path", "flats", "darks") if (path := arguments[name])}
    angles = {} if arguments["angles"] is None else {"angles": scan.angles, "angle_unit": None}
    return arguments | paths | angles | {"vectors": table}


def read_scan(
    path: PathLike,
    *,
    dataset: str | None = None,
    layout: str | None = None,
    transpose: bool | None = None,
    values: str | None = None,
    flats: PathLike | None = None,
    darks: PathLike | None = None,
    angles: PathLike | Sequence[float] | np.ndarray | None = None,
    angle_range: tuple[float, float] | None = None,
    angle_unit: str | None = None,
    detector_spacing: float | tuple[float, float] | None = None,
    fan: tuple[float, float] | None = None,
    cone: tuple[float, float] | None = None,
    middle_row: float | None = None,
    pitch: float | None = None,
    curved: bool = False,
    lean: float | None = None,
    vectors: PathLike | Sequence[Sequence[float]] | np.ndarray | None = None,
    parallel: bool = False,
    roll: float | None = None,
    yaw: float | None = None,
    bin: int = 1,
    unit: str | None = None,
) -> Scan:
    """Open a scan. Each argument overrides what the file says, and has a flag of the same name on the command line.

    Args:
        path: A file or a folder. docs/scan-formats.md lists the formats.
        dataset: The name of the array in an HDF5, .npz or .mat file, of a series in a folder, or of a 2DeteCT mode.
        layout: Whether a stack holds `projections` (views, slices, cells) or `sinograms` (slices, views, cells).
        transpose: Swap the last two axes. By default, data that looks transposed is refused.
        values: `intensities`, which get the logarithm, or `line-integrals`.
        flats: A file or folder of frames without the object, or another scan that has some.
        darks: The same for frames without the beam.
        angles: A file of angles, in degrees unless it says otherwise, or the angles themselves in radians.
        angle_range: The first and the last view, both included, in radians.
        angle_unit: `degrees` or `radians`, for the angles in a file.
        detector_spacing: The distance between cells, on the detector. For a cone, a second one is that between rows.
        fan: For a fan beam, the distances from the source to the axis and to the detector, in the same unit.
        cone: The same for a cone beam.
        middle_row: The row in which the plane of a cone's source meets the detector. By default the middle one.
        pitch: For a helix, how far the source rises in one turn of rising angles, in the unit of the distances.
        curved: Whether a cone's rows are arcs about the source.
        lean: For laminography, the angle in radians from which a cone's source looks up at the object.
        vectors: The path as (views, 12), or a file of that, in place of the angles and the distances.
        parallel: Whether the vectors begin with the direction of parallel rays, and not with a source.
        roll: The angle in radians by which a cone's panel is turned in its plane, raising its higher cells.
        yaw: The same about the upright. A positive one moves the higher cells away from the source.
        bin: Average so many cells, and as many rows, to one. All other arguments still count the file's own.
        unit: That of all lengths that are given, such as `mm` or `um`. The file's lengths are converted to it.

    Returns:
        The scan, for `Reconstruction`. Its projections stay in the file until they are needed.
    """
    arguments = dict(locals())
    whole_number("--bin", bin)
    if unit is not None:
        unit = one_of("unit", length_unit(str(unit)) or unit, MICROMETRES)
    choices = {"layout": (layout, LAYOUTS), "values": (values, VALUES), "unit": (angle_unit, ANGLE_UNITS)}
    for name, (value, allowed) in choices.items():
        if value is not None:
            one_of(name, value, allowed)
    if fan and cone:
        raise InputError("A beam is a fan or a cone. Leave out --fan or --cone.")
    detector_spacing, row_spacing = _spacings(detector_spacing)
    flags = PathFlags(middle_row, pitch, curved, lean, vectors, parallel, roll, yaw, row_spacing)
    replaced = {"--fan": fan, "--cone": cone, "--angles": angles, "--angle-range": angle_range}
    table = flags.table(replaced | {"--detector-spacing": detector_spacing})
    request = Request(dataset, beam="fan" if fan else "cone" if cone else None)
    contents = read_contents(Path(path), request)
    stated = FileMetadata.by(contents)

    if unit:
        _convert(contents, unit)

    # The flags come before the file.
    if table is not None:
        contents.angles = Angles(angles_of(table, parallel), "radians", "the vectors")
    elif isinstance(angles, str | os.PathLike):
        contents.angles = Angles(*read_angles(angles), str(angles), is_log=True)
    elif angles is not None:
        contents.angles = Angles(np.asarray(angles), "radians", "the argument `angles`")
    elif contents.angle_problem and angle_range is None:
        raise InputError(f"{contents.angle_problem} Give the angles with --angles or --angle-range.")
    if flats:
        contents.flats, contents.flat_times = fields_from(flats, "flats"), None
    if darks:
        contents.darks = fields_from(darks, "darks")
    if detector_spacing is not None:
        contents.detector_spacing, contents.unit = detector_spacing, None
    if contents.detector_spacing is not None:
        contents.detector_spacing = length("The detector spacing", contents.detector_spacing)
    distances = fan or cone or contents.fan
    distances = checked_distances(*distances) if distances else None
    values = values or contents.values

    arranged, layout_note, _ = choose_layout(contents, layout, transpose)
    data = arranged.data
    slices, views, cells = data.shape
    scan = Scan(
        data,
        stated=stated,
        is_volume=contents.data is not None and len(contents.data.shape) == 3,
        flats=as_fields(contents.flats, data.shape, bool(transpose), "flats"),
        darks=as_fields(contents.darks, data.shape, bool(transpose), "darks"),
        detector_spacing=contents.detector_spacing,
        fan=distances,
        unit=contents.unit,
        flat_times=contents.flat_times,
        energy=contents.energy,
        distance=contents.distance,
        shifts=contents.shifts if contents.shifts is not None and len(contents.shifts) == views else None,
        numbers=contents.numbers if contents.numbers is not None and len(contents.numbers) == views else None,
    )
    read = f"Read {path} ({contents.kind}): {slices} x {views} x {cells} slices, views and cells of {data.dtype.name}."
    scan.notes += filter(None, [read, *contents.notes, layout_note])
    set_beam(scan, contents, request, flags)

    raw = _raw_sample(scan)
    if unwrap(scan, raw):
        raw = _raw_sample(scan)
    if scan.flats is None and values != "line-integrals":
        raw = _take_fields_from_series(scan, contents, raw)
    if angle_range is not None:
        count = scan.shape[1] if scan.numbers is None else scan.numbers[-1] + 1
        contents.angles, angle_unit = Angles(np.linspace(*angle_range, count), "radians", "--angle-range"), None
    if table is not None:
        take_vectors(scan, table, parallel)
    elif contents.angles:
        scan.angles = in_radians(contents.angles, angle_unit, scan.shape, scan.numbers)
        scan.angles = counted_on(scan.angles) if scan.cone and scan.cone.pitch else scan.angles
        scan.angle_source = contents.angles.source
    if scan.numbers is not None:
        warn_about_gaps(scan.numbers)
    (scan.is_counts, scan.open_beam, scan.stand_ins), values_note, _ = choose_values(scan, raw, values)
    scan.notes.append(values_note)
    scan.unit, scan.has_given_unit = unit or scan.unit, bool(unit)
    arguments |= {"layout": arranged.layout, "transpose": arranged.transpose}
    scan.arguments = _as_plain_values(arguments, scan, table)
    return binned_scan(scan, bin) if bin > 1 else scan
