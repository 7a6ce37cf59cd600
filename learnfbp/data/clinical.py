"""A fan beam like that of a clinical scanner."""

import math

from learnfbp.data.lodopab import WIDTH
from learnfbp.geometry import FanGeometry
from learnfbp.system.checks import positive_number, whole_number

_FIELD_OF_VIEW = 0.5  # Metres across, which the fan just covers.
_WIDEST_SINE = 0.9  # The limit on the sine of half the fan angle, which a close source would exceed.


def clinical_geometry(
    image_size: int = 256,
    angles: int = 576,
    detectors: int = 368,
    source_axis: float = 0.595,
    source_detector: float = 1.0856,
    curved: bool = True,
    pixel_size: float | None = None,
    detector_spacing: float | None = None,
    axis: float | None = None,
) -> FanGeometry:
    """Return a scanner in metres, with about half the views and cells of a clinical one.

    By default the image is LoDoPaB's 0.26 m, the fan covers 0.5 m, and the axis lies a quarter of a cell off centre, so
    that opposite rays interleave.

    Args:
        image_size: The pixels along each side.
        angles: The number of views.
        detectors: The number of cells.
        source_axis: The distance from the source to the axis, in metres.
        source_detector: The distance from the source to the detector, in metres.
        curved: Whether the cells lie on an arc about the source.
        pixel_size: The side of a pixel, in metres.
        detector_spacing: The distance between cells, in metres.
        axis: The cell onto which the axis projects.

    Returns:
        A fan beam on a full circle.
    """
    size, cells = whole_number("image_size", image_size), whole_number("detectors", detectors)
    pixel = WIDTH / size if pixel_size is None else pixel_size
    axis = (cells - 1) / 2 + 0.25 if axis is None else axis
    if detector_spacing is None:
        to_axis, to_detector = (
            positive_number("source_axis", source_axis),
            positive_number("source_detector", source_detector),
        )
        half_fan = math.asin(min(_FIELD_OF_VIEW / 2 / to_axis, _WIDEST_SINE))
        detector_spacing = 2 * to_detector * (half_fan if curved else math.tan(half_fan)) / cells
    return FanGeometry(size, angles, cells, source_axis, source_detector, pixel, detector_spacing, axis, curved)
