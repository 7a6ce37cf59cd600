"""Choose the geometry of a scan's images: its rays, and the pixels."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from learnfbp.geometry import MAX_IMAGE_SIZE, ConeGeometry, FanGeometry, Geometry, ParallelGeometry
from learnfbp.scans.alignment.orbit import is_full_circle
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.decision import Decision
from learnfbp.scans.imaging.lengths import Lengths
from learnfbp.scans.imaging.rebinning import rebinned_cells
from learnfbp.scans.opening.beam import path_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import BYTES_A_PIXEL, Options
from learnfbp.scans.resampling import FEWEST_VIEWS
from learnfbp.system.checks import InputError, require_memory

Image = TypeVar("Image", np.ndarray, Tensor)
MAX_VOXELS = 4096**3
_BURST = 8  # The step between two bursts is at least this multiple of those within one.


def measured_rays(scan: Scan, views: np.ndarray, rays: Rays, options: Options, lengths: Lengths) -> Geometry:
    """Return the rays of some `views`, with an image of one pixel. A fan for rebinning comes as parallel rays."""
    angles, axis = rays.angles, rays.axis.cell
    if rays.cone:
        return path_of(scan, rays.cone, views, angles, axis)
    stored = options.method.file.geometry if options.method.file else None
    # Rebinning interpolates between views, and an iterative model would fit that blur as data.
    may_iterate = options.method.kind.iterates or (options.strength is not None and len(angles) < scan.shape[2])
    if scan.fan and ((stored and stored.kind == "fan") or may_iterate or not is_full_circle(angles)):
        pixel = (lengths.spacing or 1) * scan.fan[0] / scan.fan[1]
        curved = isinstance(stored, FanGeometry | ConeGeometry) and stored.curved
        return FanGeometry(1, angles, scan.shape[2], *scan.fan, pixel, lengths.spacing, axis, curved)
    return ParallelGeometry(1, angles, scan.shape[2], lengths.spacing or 1.0, axis=axis)


class Region(NamedTuple):
    """The wanted part of the model's image: its side, and its offset to the right and up, all in pixels."""

    size: int
    right: int = 0
    up: int = 0

    def of(self, images: Image) -> Image:
        """Cut the region out of (..., N, N)."""
        top, left = ((images.shape[-1] - self.size) // 2 + shift for shift in (-self.up, self.right))
        return images[..., top : top + self.size, left : left + self.size]


def _seen_width(rays: Any) -> float:
    """Return the width of the field of view. That of a fan is the same whether or not the filter has it rebinned."""
    if not rays.has_source:
        return rays.detectors * rays.axis_spacing
    width = 2 * rays.seen_radius + rays.axis_spacing
    if rays.kind == "fan" and not rays.curved and is_full_circle(rays.angles):
        width = rebinned_cells(rays, (rays.source_axis, rays.source_detector)) * rays.axis_spacing
    return min(width, rays.largest_width - rays.pixel_size)  # The corners must stay clear of the source.


def choose_image(rays: Geometry, lengths: Lengths, centre: tuple[float, float] | None) -> tuple[Geometry, Region]:
    """Return the rays with their image, and the region to keep. By default the image spans the detector.

    An image is centred on the axis. So for another `centre` it is made larger, and the region is cut out of it.
    """
    rays = rays.replace(image_size=1, pixel_size=lengths.pixel_size or rays.axis_spacing)
    width = _seen_width(rays)
    x, y = centre or (0, 0)
    if math.hypot(x, y) > (seen := rays.seen_radius):
        raise InputError(
            f"--centre lies outside the field of view, which reaches {seen:.4g} from the axis. Check its unit."
        )
    spanning = max(1, round(width / rays.pixel_size))
    region = Region(lengths.size or spanning, round(x / rays.pixel_size), round(y / rays.pixel_size))
    size = region.size + 2 * max(abs(region.right), abs(region.up))
    if size > region.size and (size > MAX_IMAGE_SIZE or size * rays.pixel_size > rays.largest_width):
        raise InputError(
            "The region around --centre reaches too far from the axis. Lower --size, or raise --pixel-size."
        )
    require_memory(BYTES_A_PIXEL * size**2, "The image from the axis to this region", "Raise --pixel-size.")
    geometry = rays.replace(image_size=size)
    return geometry.replace(slices=_spanning_slices(geometry)) if geometry.couples_slices else geometry, region


def image_in_words(geometry: Geometry, region: Region, lengths: Lengths) -> str:
    """Return the notes on the geometry."""
    unit = f" Lengths are in {lengths.unit}, and values per {lengths.unit}." if lengths.unit else ""
    lines = [f"Geometry: {geometry}.{unit if lengths.spacing else ' No spacing was given, so values are per cell.'}"]
    if region.right or region.up:
        x, y = region.right * geometry.pixel_size, region.up * geometry.pixel_size
        lines.append(f"Region: {region.size} x {region.size} pixels of that are kept, around x = {x:g} and y = {y:g}.")
    return "\n".join([*lines, _unseen_in_words(geometry)] if geometry.couples_slices else lines)


def _spanning_slices(cone: Any) -> int:
    slices = cone.spanning_slices()
    if slices > MAX_IMAGE_SIZE or slices * cone.image_size**2 > MAX_VOXELS:
        raise InputError(
            f"The volume would have {slices} x {cone.image_size} x {cone.image_size} voxels, and the limit is 4096^3 "
            f"in all and {MAX_IMAGE_SIZE} a side. Raise --pixel-size, or lower --size."
        )
    return slices


def _unseen_in_words(cone: Any) -> str:
    if cone.kind == "vectors":
        return "Parts of the volume that leave the detector in some views come out too faint."
    seen = cone.seen_slices()
    parts = [f"{start}:{stop}" for start, stop in ((0, seen.start), (seen.stop, cone.slices)) if start < stop]
    if not parts:
        return "All slices were fully seen."
    return f"The slices {' and '.join(parts)} were not fully seen: their outer parts leave the cone in some views."


def about_bursts(rays: Geometry) -> Decision[None]:
    """Warn if the views come in tight bursts that lie too far apart. They count little more than one view of each."""
    steps = np.sort(np.diff(np.unique(rays.angles)))
    if len(steps) < 2 or not rays.is_circular:
        return Decision(None)
    bursts = 1 + np.count_nonzero(steps > _BURST * np.median(steps))
    fewer = rays.replace(angles=np.linspace(min(rays.angles), max(rays.angles), bursts))
    if bursts < FEWEST_VIEWS or steps[1 - bursts :].sum() < steps.sum() / 2 or not fewer.has_few_views:
        return Decision(None)
    advice = "Expect streaks, which --filter loop lessens. Even steps would give a better image."
    return Decision(None, warning=f"The views come in {bursts} bursts, and count as about so many directions. {advice}")


def choose_views(kept: np.ndarray, wanted: slice | np.ndarray, total: int) -> Decision[slice | np.ndarray]:
    """Return the positions of the `wanted` views among the views that the corrections have `kept`."""
    if isinstance(wanted, slice):
        if wanted == slice(None):
            return Decision(wanted)
        is_valid = (wanted.step is None or wanted.step > 0) and (wanted.stop or 0) <= total
        wanted = np.arange(total)[wanted] if is_valid else np.arange(0)
    places = np.flatnonzero(np.isin(kept, wanted))
    if len(places) < 2 or not np.isin(wanted, np.arange(total)).all():
        raise InputError(f"The scan has the views 0:{total}. Give --views A:B:STEP with two or more of them.")
    return Decision(places, f"Views: {len(places)} of {total} are used. The corrections and the axis saw all.")
