"""Set an iterative model up for a scan."""

import numpy as np
from torch import Tensor

from learnfbp.estimation import blur_of_frames, detector_blur
from learnfbp.geometry import Geometry
from learnfbp.models import ScanStatistics, measure
from learnfbp.scans.opening.scan import Scan

_FEW_VIEWS = "With {what}, `--filter loop` is likely to give a much better image. It takes longer."


def statistics_of(
    scan: Scan, sample: Tensor, geometry: Geometry, has_phase: bool, blur: float | None = None
) -> ScanStatistics:
    """Measure some rows of a scan, with the help of its counts and flats. The detector's `blur` may be known.

    Paganin's filter blurs on purpose, so that is not undone. Slices that were not tried may reach beyond the image.
    """
    if has_phase:
        return measure(sample, geometry, blur=0.0)._replace(leaves_image=True)
    of_flats = 0.0
    if blur is None and scan.is_counts and scan.flats and scan.flats.shape[1] > 1:
        middle = scan.shape[0] // 2
        of_flats = blur_of_frames(np.nan_to_num(scan.flats.read(slice(middle, middle + 1))))
    blur = detector_blur(sample, geometry, of_flats) if blur is None else blur
    statistics = measure(sample, geometry, blur, growth=1.0 if scan.is_counts else None)
    return statistics._replace(leaves_image=statistics.leaves_image or scan.shape[0] > 1)


def note_on_few_views(geometry: Geometry) -> list[str]:
    """Return a line that names the loop, if the views are few or miss a wedge."""
    if geometry.directions().missing:
        return [_FEW_VIEWS.format(what="a missing wedge")]
    if geometry.sampling == "limited":
        return [_FEW_VIEWS.format(what="a cone of directions that no view has")]
    return [_FEW_VIEWS.format(what="so few views")] if geometry.has_few_views else []
