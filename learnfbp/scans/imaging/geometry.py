"""Choose the geometry of a scan's images: its rays, and the pixels."""

import math

import numpy as np

from learnfbp.geometry import MAX_HALF_FAN, FanGeometry, Geometry, ParallelGeometry
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.orbit import is_full_circle
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.wishes import Wishes


def measured_rays(scan: Scan, angles: np.ndarray, axis: float, wishes: Wishes) -> Geometry:
    """Return the scan's rays, with an image of one pixel. A fan that is to be rebinned comes as parallel rays."""
    stored = wishes.file.geometry if wishes.file else None
    if scan.fan and (isinstance(stored, FanGeometry) or not is_full_circle(angles)):
        pixel, curved = (wishes.spacing or 1) * scan.fan[0] / scan.fan[1], getattr(stored, "curved", False)
        return FanGeometry(1, angles, scan.shape[2], *scan.fan, pixel, wishes.spacing, axis, curved)
    return ParallelGeometry(1, angles, scan.shape[2], wishes.spacing or 1.0, axis=axis)


def choose_image(rays: Geometry, wishes: Wishes) -> Decision[Geometry]:
    """Give rays their image. By default it spans the detector, with pixels as wide as the cells are at the axis."""
    rays = rays.replace(image_size=1, pixel_size=wishes.pixel_size or rays.axis_spacing)
    width = rays.detectors * rays.axis_spacing
    if isinstance(rays, FanGeometry):  # The corners must stay clear of the source.
        widest = math.sqrt(2) * math.sin(MAX_HALF_FAN) * rays.source_axis - rays.pixel_size
        width = min(2 * np.abs(rays.lines()[1]).max() + rays.axis_spacing, widest)
    spanning = max(1, round(width / rays.pixel_size))
    geometry = rays.replace(image_size=wishes.size or spanning)
    unit = f" Lengths are in {wishes.unit}, and values per {wishes.unit}." if wishes.unit else ""
    unit = unit if wishes.spacing else " No spacing was given, so values are per cell."
    return Decision(geometry, f"Geometry: {geometry}.{unit}")
