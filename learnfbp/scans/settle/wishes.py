"""Merge what is wished for a scan: by the flags, by its file and by a filter file, in that order."""

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from learnfbp.checks import InputError, require_memory, whole_number
from learnfbp.filters import Filter, FilterLike, as_filter, filter_path, is_filter_name
from learnfbp.geometry import MAX_IMAGE_SIZE, Geometry, length
from learnfbp.models import LEARN, MAX_ROUNDS, kind_of
from learnfbp.scans.readers import Cone
from learnfbp.scans.settle.beam import take_vectors
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.scan import Scan
from learnfbp.storage import FilterFile

# How the number after each name is read, its limits, and how to write it.
_ITERATIONS: dict[str, tuple[Callable[[str], float], float, float, str]] = {
    "loop": (int, 1, MAX_ROUNDS, f"loop:ROUNDS, with a whole number from 1 to {MAX_ROUNDS}"),
    "tv": (float, 0, sys.float_info.max, "tv:WEIGHT, with a number of at least 0"),
}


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
        iteration: For `loop` and `tv`, that name and the number after it. `filter` is then `auto` too.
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
    iteration: tuple[str, float | None] | None

    @property
    def iterates(self) -> bool:
        """Whether the model goes back and forth between the image and the scan."""
        return bool(self.iteration or (self.file and hasattr(kind_of(self.file), "solver")))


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


def named_iteration(filter: FilterLike) -> tuple[str, float | None] | None:
    """Return the name and the number in `loop[:ROUNDS]` or `tv[:WEIGHT]`, and None for any other filter.

    Example:
        >>> named_iteration("loop:5"), named_iteration("tv"), named_iteration("hann")
        (('loop', 5), ('tv', None), None)
    """
    if not isinstance(filter, str) or (name := filter.split(":")[0]) not in _ITERATIONS:
        return None
    if filter == name:
        return name, None
    read, least, most, usage = _ITERATIONS[name]
    with suppress(ValueError):
        if least <= (number := read(filter.removeprefix(f"{name}:"))) <= most:
            return name, number
    raise InputError(f"Cannot read the filter {filter!r}. Write it as {name}, or as {usage}.")


def read_filter_file(filter: FilterLike) -> tuple[Path | None, FilterFile | None]:
    """Return the path and the contents of a filter that is given as a file."""
    is_named = is_filter_name(filter) or learning_strength(filter) is not None or named_iteration(filter)
    if not isinstance(filter, str | os.PathLike) or is_named:
        return None, None
    path = filter_path(filter)
    return path, FilterFile.read(path)


def _cone_of(stored: Any) -> Cone:
    row_spacing = stored.row_spacing / stored.detector_spacing
    return Cone(stored.middle_row, row_spacing, pitch=stored.pitch, curved=stored.curved)


def with_stored_fan(scan: Scan, file: FilterFile | None) -> Scan:
    """Give a scan the fan, the cone or the path of a filter file for scans of its shape, unless it has its own."""
    stored: Any = file.geometry if file else None
    if scan.fan or scan.cone or not (stored and stored.has_source and _has_shape_of(stored, scan)):
        return scan
    if stored.kind == "vectors":
        take_vectors(scan := replace(scan), stored.vectors(), stored.parallel)
        return scan
    fan, cone = (stored.source_axis, stored.source_detector), _cone_of(stored) if stored.couples_slices else None
    unit = scan.unit if scan.has_given_unit else None
    return replace(scan, fan=fan, cone=cone, detector_spacing=stored.detector_spacing, unit=unit)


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
    strength, iteration = learning_strength(filter), named_iteration(filter)
    has_beam = file and (file.geometry.couples_slices, file.geometry.has_source) == (
        bool(scan.cone),
        bool(scan.cone or scan.fan),
    )
    like = file.geometry if file and has_beam and _has_shape_of(file.geometry, scan) else None

    spacing, unit, note = scan.detector_spacing, scan.unit, ""
    # A pixel size in the scan's file has a unit of its own, and a flag or a stored filter may mean another.
    has_own_lengths = pixel_size is not None or file is not None or isinstance(filter, Filter)
    if unit and not scan.fan and has_own_lengths and not scan.has_given_unit:
        is_same = file is not None and math.isclose(file.geometry.detector_spacing, spacing or 0, rel_tol=1e-5)
        is_carried = file is not None and kind_of(file).is_linear_filter and like is None  # Cell for cell, in any unit.
        if pixel_size is not None or not (is_same or is_carried):
            note = f"The file's cells of {spacing:g} {unit} are overruled. Pass --detector-spacing to use them."
            spacing, unit = None, None
    spacing = spacing or (like.detector_spacing if like else pixel_size)
    if unit and spacing is None:
        raise InputError("--unit names the unit of lengths, and none is known. Give --detector-spacing too.")
    spacing = spacing or (scan.binning if scan.binning > 1 else None)  # Values stay per cell of the file.
    if like and size is None and pixel_size is None:
        size, pixel_size = like.image_size, like.pixel_size
    filter = filter if path else as_filter(filter if strength is None and not iteration else "auto")
    return Decision(Wishes(filter, path, file, like, spacing, unit, size, pixel_size, strength, iteration), note)
