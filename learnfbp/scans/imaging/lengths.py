"""Merge the lengths that the flags, the scan's file and a filter file give, in that order."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from learnfbp.filters import Filter
from learnfbp.geometry import Geometry
from learnfbp.scans.decision import Decision
from learnfbp.scans.opening.beam import take_vectors
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.readers import Cone
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError


class Lengths(NamedTuple):
    """The merged lengths. A length that no source gives is None.

    Attributes:
        like: The filter file's geometry, if that is for scans of this shape.
        spacing: The distance between cells.
        unit: The unit of the spacing, if it is known.
        size: The pixels along each side.
        pixel_size: The side of a pixel.
    """

    like: Geometry | None
    spacing: float | None
    unit: str | None
    size: int | None
    pixel_size: float | None


def _cone_of(stored: Any) -> Cone:
    row_spacing = stored.row_spacing / stored.detector_spacing
    return Cone(stored.middle_row, row_spacing, pitch=stored.pitch, curved=stored.curved)


def with_stored_fan(scan: Scan, file: FilterFile | None) -> Scan:
    """Give a scan that has no fan or cone the beam of a filter file, if the file is for scans of this shape."""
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


def merge_lengths(scan: Scan, options: Options) -> Decision[Lengths]:
    """Fill the gaps in the options from the files."""
    method, file, size, pixel_size = options.method, options.method.file, options.size, options.pixel_size
    if scan.fan and scan.detector_spacing is None:
        raise InputError("A fan or a cone needs --detector-spacing, in the unit of its distances.")
    beam = bool(scan.cone), bool(scan.cone or scan.fan)
    has_beam = file and (file.geometry.couples_slices, file.geometry.has_source) == beam
    like = file.geometry if file and has_beam and _has_shape_of(file.geometry, scan) else None

    spacing, unit, note = scan.detector_spacing, scan.unit, ""
    # A pixel size in the scan's file has a unit of its own, and a flag or a stored filter may mean another.
    has_own_lengths = pixel_size is not None or file is not None or isinstance(method.given, Filter)
    if unit and not scan.fan and has_own_lengths and not scan.has_given_unit:
        is_same = file is not None and math.isclose(file.geometry.detector_spacing, spacing or 0, rel_tol=1e-5)
        is_carried = file is not None and method.kind.is_linear_filter and like is None  # Cell for cell, in any unit.
        if pixel_size is not None or not (is_same or is_carried):
            note = f"The file's cells of {spacing:g} {unit} are overruled. Pass --detector-spacing to use them."
            spacing, unit = None, None
    spacing = spacing or (like.detector_spacing if like else pixel_size)
    if unit and spacing is None:
        raise InputError("--unit names the unit of lengths, and none is known. Give --detector-spacing too.")
    spacing = spacing or (scan.binning if scan.binning > 1 else None)  # Values stay per cell of the file.
    if like and size is None and pixel_size is None:
        size, pixel_size = like.image_size, like.pixel_size
    return Decision(Lengths(like, spacing, unit, size, pixel_size), note)
