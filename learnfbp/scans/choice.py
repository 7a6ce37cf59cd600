"""Choose the image and the model for a scan: from the flags, the file and a filter file, in that order."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from learnfbp.checks import InputError, positive_number, require_memory, whole_number
from learnfbp.estimation import is_truncated
from learnfbp.filters import Auto, Filter, FilterLike, QuietAuto, as_filter, filter_path, is_filter_name, stored_filter
from learnfbp.geometry import MAX_IMAGE_SIZE, ParallelGeometry
from learnfbp.models import FBP, Reconstructor, load
from learnfbp.scans.scan import Scan
from learnfbp.scans.settle.decision import Decision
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
    """

    filter: FilterLike
    path: Path | None
    file: FilterFile | None
    like: ParallelGeometry | None
    spacing: float | None
    unit: str | None
    size: int | None
    pixel_size: float | None


def merge_wishes(scan: Scan, filter: FilterLike, size: int | None, pixel_size: float | None) -> Decision[Wishes]:
    """Check the arguments of `Reconstruction`, and fill their gaps from the files."""
    if size is not None:
        require_memory(24 * whole_number("--size", size, most=MAX_IMAGE_SIZE) ** 2, "One image", "Lower --size.")
    if pixel_size is not None:
        positive_number("pixel_size", pixel_size)
    if scan.fan and scan.detector_spacing is None:
        raise InputError("A fan beam needs --detector-spacing, in the unit of --fan.")
    path = filter_path(filter) if isinstance(filter, str | os.PathLike) and not is_filter_name(filter) else None
    file = FilterFile.read(path) if path else None
    like = file.geometry if file and file.geometry.sinogram_shape == scan.shape[1:] and not scan.fan else None

    spacing, unit, note = scan.detector_spacing, scan.unit, ""
    # A pixel size in the scan's file has a unit of its own, and a flag or a stored filter may mean another.
    has_own_lengths = pixel_size is not None or file is not None or isinstance(filter, Filter)
    if unit and not scan.fan and has_own_lengths:
        is_same = like is not None and math.isclose(like.detector_spacing, spacing or 0, rel_tol=1e-5)
        is_carried = file is not None and file.model == "fbp" and like is None  # Cell for cell, in any unit.
        if pixel_size is not None or not (is_same or is_carried):
            note = f"The file's cells of {spacing:g} {unit} are overruled. Pass --detector-spacing to use them."
            spacing, unit = None, None
    spacing = spacing or (like.detector_spacing if like else pixel_size)
    if like and size is None and pixel_size is None:
        size, pixel_size = like.image_size, like.pixel_size
    return Decision(
        Wishes(filter if path else as_filter(filter), path, file, like, spacing, unit, size, pixel_size), note
    )


def choose_image(rays: ParallelGeometry, wishes: Wishes) -> Decision[ParallelGeometry]:
    """Give parallel rays their image. By default it spans the detector, with pixels as wide as the cells."""
    rays = rays.replace(image_size=1, pixel_size=wishes.pixel_size or rays.detector_spacing)
    spanning = max(1, round(rays.detectors * rays.detector_spacing / rays.pixel_size))
    geometry = rays.replace(image_size=wishes.size or spanning)
    unit = f" Lengths are in {wishes.unit}, and values per {wishes.unit}." if wishes.unit else ""
    unit = unit if wishes.spacing else " No spacing was given, so values are per cell."
    return Decision(geometry, f"Geometry: {geometry}.{unit}")


def richest(sample: Tensor) -> Tensor:
    """Return the sinogram that shows the most."""
    return sample[sample[:, :: max(1, sample.shape[1] // 16)].double().var(dim=(1, 2)).argmax()]


def choose_model(
    scan: Scan, geometry: ParallelGeometry, wishes: Wishes, sample: Tensor, pad_edges: bool | None
) -> Decision[Reconstructor]:
    """Build the model. `sample` holds some sinograms on `geometry`. The note may have several lines."""
    file, notes = wishes.file, []
    if wishes.path and file and file.model != "fbp":
        return Decision(load(wishes.path, geometry), f"Filter: {wishes.path}.")
    design = stored_filter(file) if file else wishes.filter
    has_other_unit = wishes.spacing is None or (wishes.unit and not scan.fan and not wishes.like)
    if file and isinstance(design, Filter) and has_other_unit:
        design = replace(design, detector_spacing=geometry.detector_spacing)
        notes.append("The filter is applied cell for cell. With --detector-spacing, it keeps its units.")
    design = QuietAuto() if isinstance(design, Auto) else design
    pad_edges = is_truncated(sample) if pad_edges is None else pad_edges
    options: dict[str, Any] = (file.options if file else {}) | {"pad_edges": pad_edges}
    fbp = FBP(geometry, design, **options)
    if pad_edges:
        notes.append("The views are padded, for an object wider than the detector.")
    if (level := fbp.filter_for(sample[len(sample) // 2]).noise_level) is not None:
        notes.append(f"Noise level: {level:.3g}, in the middle slice.")
    return Decision(fbp, "\n".join([*notes, f"Filter: {wishes.path or fbp.method}."]))
