"""A measured scan, as line integrals that are read when they are needed."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, LearnFBPWarning, one_of, positive_number, require_memory, whole_number
from learnfbp.files import PathLike
from learnfbp.geometry import MAX_DETECTORS, MAX_VIEWS
from learnfbp.scans.angles import read_angles
from learnfbp.scans.correction import line_integrals, looks_like_intensities
from learnfbp.scans.layout import LAYOUTS, check_orientation, guess_layout
from learnfbp.scans.readers import read_contents
from learnfbp.scans.stored import Contents, Stored

VALUES = ("intensities", "line-integrals")
ANGLE_UNITS = ("degrees", "radians")


@dataclass
class Scan:
    """What `read_scan` returns.

    Attributes:
        data: The values in the file, as (slices, views, cells).
        is_volume: False if the file is a single sinogram.
        is_counts: Whether the values need the flat-field and logarithm.
        flats: Frames without the object, as (slices, frames, cells).
        darks: Frames without the beam.
        angles: In radians, if they are known.
        detector_spacing: The distance between cells, if it is known.
        fan: The distances from the source to the axis and to the detector, for a fan beam.
        notes: What was read and what was guessed, in words.
    """

    data: Stored
    is_volume: bool
    is_counts: bool = False
    flats: Stored | None = None
    darks: Stored | None = None
    angles: np.ndarray | None = None
    detector_spacing: float | None = None
    fan: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        """(slices, views, cells)."""
        return self.data.shape

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return the line integrals of some slices, as float32 (slices, views, cells)."""
        stop = self.shape[0] if stop is None else stop
        values = _finite(self.data, start, stop)
        if self.is_counts:
            flat, dark = (
                _finite(f, start, stop).mean(1, keepdims=True) if f else None for f in (self.flats, self.darks)
            )
            values, filled = line_integrals(values, flat, 0.0 if dark is None else dark)
            if filled == values.size and start <= self.shape[0] // 2 < stop:
                raise InputError("No count lies above the dark level. Check the flats and darks, or pass --values.")
            if filled:
                message = "Dead cells or counts at the dark level were filled in from their neighbours."
                warnings.warn(message, LearnFBPWarning, stacklevel=2)
        return torch.from_numpy(np.ascontiguousarray(values))

    def sample(self) -> Tensor:
        """Return up to five slices, spread over the volume, from which the settings for all are chosen."""
        found, errors = [], []
        for index in sorted({int(self.shape[0] * share) for share in (0.1, 0.3, 0.5, 0.7, 0.9)}):
            try:
                found.append(self.sinograms(index, index + 1))
            except InputError as error:  # A bad slice is an error only if it is asked for.
                errors.append(error)
        if not found:
            raise errors[0]
        return torch.cat(found)


def _finite(array: Stored, start: int, stop: int) -> np.ndarray:
    values = array.read(slice(start, stop))
    if not np.isfinite(values).all():
        number, view, cell = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{array.path} has NaN or infinite values, the first in slice {start + number}, view {view}, cell {cell}. "
            "Replace them, or leave the slice out with --slices."
        )
    return values


def _fields(frames: Stored | None, shape: tuple[int, ...], transpose: bool, name: str) -> Stored | None:
    """Return flats or darks as (slices, frames, cells)."""
    if frames is None or 0 in frames.shape:
        return None
    given, (slices, _, cells) = frames.shape, shape
    if transpose and len(given) > 1:
        frames = frames.transposed(*range(len(given) - 2), len(given) - 1, len(given) - 2)
    while len(frames.shape) < 3:
        frames = frames.with_axis(len(frames.shape) - 1 if slices == 1 else 0)
    if frames.shape[1:] != (slices, cells):
        raise InputError(f"The {name} have shape {given}, and a projection is {slices} x {cells}. Give matching ones.")
    return frames.transposed(1, 0, 2)


def _slices_first(contents: Contents, layout: str | None, transpose: bool) -> Stored:
    data = contents.data
    if len(data.shape) not in (2, 3) or 0 in data.shape:
        raise InputError(f"{data.path} has shape {data.shape}. Give one sinogram, or a stack with three axes.")
    require_memory(16 * data.shape[-2] * data.shape[-1], "One image of this scan", "Bin or crop the scan.")
    if len(data.shape) == 2:
        return (data.transposed(1, 0) if transpose else data).with_axis(0)
    data = data.transposed(0, 2, 1) if transpose else data
    layout = layout or contents.layout
    if layout is None:
        data = data.for_any_axis()
        layout = guess_layout(data, None if contents.angles is None else len(contents.angles), contents.likely_layout)
    return data.transposed(1, 0, 2) if layout == "projections" else data


def _radians(angles: np.ndarray, unit: str | None, shape: tuple[int, ...]) -> np.ndarray:
    angles = np.asarray(angles, np.float64)
    if angles.shape != shape[1:2]:
        fix = (
            "Pass --transpose."
            if angles.size == shape[2]
            else "Give one for each view, with --angles or --angle-range."
        )
        raise InputError(f"There are {angles.size} angles for {shape[1]} views. {fix}")
    if not np.isfinite(angles).all() or np.ptp(angles) == 0:
        raise InputError("The angles are all the same, or not all finite. Give them with --angles or --angle-range.")
    if unit is None and np.ptp(angles) < 2 * np.pi + 0.1:
        message = (
            f"The angles span only {np.ptp(angles):.3g}, so they are taken as radians. Pass --angle-unit to be sure."
        )
        warnings.warn(message, LearnFBPWarning, stacklevel=3)
        unit = "radians"
    return angles if unit == "radians" else np.radians(angles)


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
    detector_spacing: float | None = None,
    fan: tuple[float, float] | None = None,
) -> Scan:
    """Open a scan. Each argument overrides what the file says, and has a flag of the same name on the command line.

    Args:
        path: A file or a folder. docs/scans.md lists the formats.
        dataset: The name of the array in an HDF5, .npz or .mat file, or the mode of a 2DeteCT slice.
        layout: Whether a stack holds `projections` (views, slices, cells) or `sinograms` (slices, views, cells).
        transpose: Swap the last two axes. By default, a sinogram that looks transposed is refused.
        values: `intensities`, which get the logarithm, or `line-integrals`.
        flats: A file or folder of frames without the object.
        darks: A file or folder of frames without the beam.
        angles: A file of angles, in degrees unless it says otherwise, or the angles themselves in radians.
        angle_range: The first and the last view, both included, in radians.
        angle_unit: `degrees` or `radians`, for the angles in a file.
        detector_spacing: The distance between cells, on the detector.
        fan: For a fan beam, the distances from the source to the axis and to the detector, in the same unit.
    """
    for name, value, choices in (
        ("layout", layout, LAYOUTS),
        ("values", values, VALUES),
        ("unit", angle_unit, ANGLE_UNITS),
    ):
        if value is not None:
            one_of(name, value, choices)
    contents = read_contents(Path(path), dataset)
    if isinstance(angles, str | os.PathLike):
        contents.angles, contents.angle_unit = read_angles(angles)
    elif angles is not None:
        contents.angles, contents.angle_unit = np.asarray(angles), "radians"
    data = _slices_first(contents, layout, bool(transpose))
    slices, views, cells = data.shape
    whole_number("The number of views", views, 2, MAX_VIEWS)
    whole_number("The number of cells", cells, 2, MAX_DETECTORS)
    require_memory(64 * views * cells, "One sinogram of this scan", "Bin or crop the scan.")

    scan = Scan(data, is_volume=len(contents.data.shape) == 3, fan=fan or contents.fan)
    spacing = contents.detector_spacing if detector_spacing is None else detector_spacing
    scan.detector_spacing = None if spacing is None else positive_number("The detector spacing", spacing)
    if angle_range is not None:
        scan.angles = _radians(np.linspace(*angle_range, views), "radians", data.shape)
    elif contents.angles is not None:
        scan.angles = _radians(contents.angles, angle_unit or contents.angle_unit, data.shape)
    scan.flats, scan.darks = (
        _fields(read_contents(Path(given), None).data if given else found, data.shape, bool(transpose), name)
        for name, given, found in (("flats", flats, contents.flats), ("darks", darks, contents.darks))
    )
    scan.notes.append(
        f"Read {path} ({contents.kind}): {slices} x {views} x {cells} slices, views and cells of {data.dtype.name}."
    )

    middle = np.nan_to_num(data.read(slice(slices // 2, slices // 2 + 1)), posinf=0, neginf=0)
    if transpose is None and not scan.flats and (scan.angles is None or angle_range or views == cells):
        check_orientation(middle[0])
    values = values or contents.values or ("intensities" if scan.flats else None)
    if values is None and looks_like_intensities(middle):
        raise InputError(
            "The data looks like raw intensities, since it is brightest at the edges, and there are no flats. "
            "Pass --flats FILE, or --values intensities, or --values line-integrals if it is logarithmic already."
        )
    scan.is_counts = values == "intensities"
    counts = [frames.shape[1] if frames else 0 for frames in (scan.flats, scan.darks)]
    beam = f"{counts[0]} flats" if scan.flats else "the brightest cells as the open beam"
    scan.notes.append(
        f"Values: intensities, with {beam} and {counts[1]} darks." if scan.is_counts else "Values: line integrals."
    )
    return scan
