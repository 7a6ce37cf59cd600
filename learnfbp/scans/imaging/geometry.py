"""Choose the geometry of a scan's images: its rays, and the pixels."""

from typing import Any

import numpy as np

from learnfbp.checks import InputError
from learnfbp.geometry import MAX_IMAGE_SIZE, FanGeometry, Geometry, ParallelGeometry
from learnfbp.scans.resampling import FEWEST_VIEWS
from learnfbp.scans.settle.beam import path_of
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.orbit import is_full_circle
from learnfbp.scans.settle.rays import Rays
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.wishes import Wishes

MAX_VOXELS = 4096**3
_BURST = 8  # The step between two bursts is at least this multiple of those within one.


def measured_rays(scan: Scan, views: np.ndarray, rays: Rays, wishes: Wishes) -> Geometry:
    """Return the rays of some `views`, with an image of one pixel. A fan for rebinning comes as parallel rays."""
    angles, axis = rays.angles, rays.axis.cell
    if rays.cone:
        return path_of(scan, rays.cone, views, angles, axis)
    stored = wishes.file.geometry if wishes.file else None
    # Rebinning blends neighbouring views, which an iteration would take for the truth.
    may_iterate = wishes.iterates or (wishes.strength is not None and len(angles) < scan.shape[2])
    if scan.fan and ((stored and stored.kind == "fan") or may_iterate or not is_full_circle(angles)):
        pixel, curved = (wishes.spacing or 1) * scan.fan[0] / scan.fan[1], getattr(stored, "curved", False)
        return FanGeometry(1, angles, scan.shape[2], *scan.fan, pixel, wishes.spacing, axis, curved)
    return ParallelGeometry(1, angles, scan.shape[2], wishes.spacing or 1.0, axis=axis)


def choose_image(rays: Geometry, wishes: Wishes) -> Decision[Geometry]:
    """Give rays their image. By default it spans the detector, with pixels as wide as the cells are at the axis."""
    rays = rays.replace(image_size=1, pixel_size=wishes.pixel_size or rays.axis_spacing)
    width = rays.detectors * rays.axis_spacing
    if rays.has_source:  # The corners must stay clear of the source.
        width = min(2 * np.abs(rays.lines()[1]).max() + rays.axis_spacing, rays.largest_width - rays.pixel_size)
    spanning = max(1, round(width / rays.pixel_size))
    geometry = rays.replace(image_size=wishes.size or spanning)
    unit = f" Lengths are in {wishes.unit}, and values per {wishes.unit}." if wishes.unit else ""
    unit = unit if wishes.spacing else " No spacing was given, so values are per cell."
    if not geometry.couples_slices:
        return Decision(geometry, f"Geometry: {geometry}.{unit}")
    geometry = geometry.replace(slices=_spanning_slices(geometry))
    return Decision(geometry, f"Geometry: {geometry}.{unit}\n{_unseen_in_words(geometry)}")


def _spanning_slices(cone: Any) -> int:
    slices = cone.spanning_slices()
    if slices > MAX_IMAGE_SIZE or slices * cone.image_size**2 > MAX_VOXELS:
        raise InputError(
            f"The volume would have {slices} x {cone.image_size} x {cone.image_size} voxels, and the limit is 4096^3 "
            f"in all and {MAX_IMAGE_SIZE} a side. Raise --pixel-size, or lower --size."
        )
    return slices


def _unseen_in_words(cone: Any) -> str:
    if not hasattr(cone, "seen_slices"):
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


def choose_views(kept: np.ndarray, wanted: slice, total: int) -> Decision[slice | np.ndarray]:
    """Return where the `wanted` views lie among those that the corrections have `kept`."""
    if wanted == slice(None):
        return Decision(wanted)
    numbers = np.arange(total)[wanted] if wanted.step is None or wanted.step > 0 else np.arange(0)
    places = np.flatnonzero(np.isin(kept, numbers))
    if len(places) < 2 or (wanted.stop or 0) > total:
        raise InputError(f"The scan has the views 0:{total}. Give --views A:B:STEP with two or more of them.")
    return Decision(places, f"Views: {len(places)} of {total} are used. The corrections and the axis saw all.")
