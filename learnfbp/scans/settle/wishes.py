"""Merge what is wished for a scan: by the flags, by its file and by a filter file, in that order."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from learnfbp.checks import InputError, require_memory, whole_number
from learnfbp.filters import Filter, FilterLike, as_filter, filter_path, is_filter_name
from learnfbp.geometry import MAX_IMAGE_SIZE, ConeGeometry, FanGeometry, Geometry, ParallelGeometry, length
from learnfbp.models import LEARN, kind_of
from learnfbp.scans.readers import Cone
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.scan import Scan
from learnfbp.storage import FilterFile


class Wishes(NamedTuple):
    """What the user, the scan's file and a filter file say together. What none of them says is None.

    Attributes:
        filter: The filter, unless it is in a file.
        path: The filter file.
        file: Its contents.
        like: Its geometry, if that is for scans of this shape.
        spacing: The distance between cells.
        unit: The unit of that, if it is known.
        size: The pixels along each side.
        pixel_size: The side of a pixel.
        strength: That of a bank which is to be trained on the scan. `filter` is then `auto`.
    """

    filter: FilterLike
    path: Path | None
    file: FilterFile | None
    like: Geometry | None
    spacing: float | None
    unit: str | None
    size: int | None
    pixel_size: float | None
    strength: float | None


def learning_strength(filter: FilterLike) -> float | None:
    """Return the strength in `learn` or `learn:STRENGTH`, and None for any other filter.

    Example:
        >>> learning_strength("learn"), learning_strength("learn:0.5"), learning_strength("hann:0.5")
        (1.0, 0.5, None)
    """
    if not isinstance(filter, str) or filter.split(":")[0] != LEARN:
        return None
    try:
        strength = 1.0 if filter == LEARN else float(filter.removeprefix(f"{LEARN}:"))
    except ValueError:
        strength = math.nan
    if not 0 <= strength <= 1:
        raise InputError(f"Cannot read the filter {filter!r}. Write it as learn:STRENGTH, with a number from 0 to 1.")
    return strength


def read_filter_file(filter: FilterLike) -> tuple[Path | None, FilterFile | None]:
    """Return the path and the contents of a filter that is given as a file."""
    if not isinstance(filter, str | os.PathLike) or is_filter_name(filter) or learning_strength(filter) is not None:
        return None, None
    path = filter_path(filter)
    return path, FilterFile.read(path)


def with_stored_fan(scan: Scan, file: FilterFile | None) -> Scan:
    """Give a scan the fan or the cone of a filter file for scans of its shape, unless it has one of its own."""
    stored = file.geometry if file else None
    if scan.fan or not isinstance(stored, FanGeometry | ConeGeometry) or not _has_shape_of(stored, scan):
        return scan
    cone = (
        Cone(stored.middle_row, stored.row_spacing / stored.detector_spacing)
        if isinstance(stored, ConeGeometry)
        else None
    )
    fan = stored.source_axis, stored.source_detector
    return replace(scan, fan=fan, cone=cone, detector_spacing=stored.detector_spacing, unit=None)


def _has_shape_of(geometry: Geometry, scan: Scan) -> bool:
    return geometry.sinogram_shape == scan.shape[-len(geometry.sinogram_shape) :]


def merge_wishes(
    scan: Scan,
    filter: FilterLike,
    path: Path | None,
    file: FilterFile | None,
    size: int | None,
    pixel_size: float | None,
) -> Decision[Wishes]:
    """Check the arguments of `Reconstruction`, and fill their gaps from the files."""
    if size is not None:
        require_memory(24 * whole_number("--size", size, most=MAX_IMAGE_SIZE) ** 2, "One image", "Lower --size.")
    if pixel_size is not None:
        length("--pixel-size", pixel_size)
    if scan.fan and scan.detector_spacing is None:
        raise InputError("A fan or a cone needs --detector-spacing, in the unit of its distances.")
    strength = learning_strength(filter)
    beam = ConeGeometry if scan.cone else FanGeometry if scan.fan else ParallelGeometry
    like = file.geometry if file and isinstance(file.geometry, beam) and _has_shape_of(file.geometry, scan) else None

    spacing, unit, note = scan.detector_spacing, scan.unit, ""
    # A pixel size in the scan's file has a unit of its own, and a flag or a stored filter may mean another.
    has_own_lengths = pixel_size is not None or file is not None or isinstance(filter, Filter)
    if unit and not scan.fan and has_own_lengths:
        is_same = file is not None and math.isclose(file.geometry.detector_spacing, spacing or 0, rel_tol=1e-5)
        is_carried = file is not None and kind_of(file).is_linear_filter and like is None  # Cell for cell, in any unit.
        if pixel_size is not None or not (is_same or is_carried):
            note = f"The file's cells of {spacing:g} {unit} are overruled. Pass --detector-spacing to use them."
            spacing, unit = None, None
    spacing = spacing or (like.detector_spacing if like else pixel_size)
    if like and size is None and pixel_size is None:
        size, pixel_size = like.image_size, like.pixel_size
    filter = filter if path else as_filter(filter if strength is None else "auto")
    return Decision(Wishes(filter, path, file, like, spacing, unit, size, pixel_size, strength), note)
