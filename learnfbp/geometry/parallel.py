"""Parallel rays."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from learnfbp.geometry.base import Geometry
from learnfbp.geometry.limits import MAX_DETECTORS, MAX_IMAGE_SIZE, check_width, length
from learnfbp.system.checks import LearnFBPWarning, whole_number

# Default pixels this many times finer than the cells, in an image as many times narrower than the detector, are a slip.
_FINE, _FEW_CELLS = 4, 64


@dataclass(frozen=True, init=False, repr=False)
class ParallelGeometry(Geometry):
    """A square image and the parallel rays through it.

    Pixel `[row, column]` lies at x = (column - (N-1)/2) * pixel_size, y = ((N-1)/2 - row) * pixel_size. Cell j of
    the view at angle t measures the line x cos t + y sin t = (j - axis) * detector_spacing.

    Args:
        image_size: N, the pixels along each side.
        angles: A count K, for the angles k * pi / K, or the angles themselves in radians.
        detectors: The cells in a view. By default, enough to cover the image's diagonal.
        pixel_size: The side of a pixel, in any unit of length. By default 1 / N: the image is the unit square.
        detector_spacing: The distance between cells, in the same unit. By default the pixel size.
        axis: The cell onto which the rotation axis projects. By default the middle one.

    Example:
        >>> ParallelGeometry(64, 256)
        ParallelGeometry(image_size=64, angles=256, detectors=93, pixel_size=0.015625, detector_spacing=0.015625, axis=46.0)
    """  # noqa: E501

    kind = "parallel"
    period = math.pi
    has_source = False

    def __init__(
        self,
        image_size: int,
        angles: int | Sequence[float] | np.ndarray,
        detectors: int | None = None,
        pixel_size: float | None = None,
        detector_spacing: float | None = None,
        axis: float | None = None,
    ) -> None:
        size = whole_number("image_size", image_size, most=MAX_IMAGE_SIZE)
        pixel = 1 / size if pixel_size is None else length("pixel_size", pixel_size)
        spacing = pixel if detector_spacing is None else length("detector_spacing", detector_spacing)
        check_width(size * pixel / spacing)
        covered = _FEW_CELLS if detectors is None else whole_number("detectors", detectors, most=MAX_DETECTORS)
        if pixel_size is None and pixel < spacing / _FINE and 1 / spacing < covered / _FINE:
            warnings.warn(
                f"pixel_size is 1/{size} by default, so the whole image is only {1 / spacing:.3g} cells wide. "
                f"Give the geometry pixel_size={spacing:g} for pixels as wide as the cells.",
                LearnFBPWarning,
                stacklevel=2,
            )
        if detectors is None:
            detectors = 2 * math.ceil(size * pixel / spacing / math.sqrt(2)) + 1
        self._set(size, angles, detectors, pixel, spacing, axis)

    @property
    def axis_spacing(self) -> float:
        return self.detector_spacing

    @property
    def reach(self) -> float:
        return self.width / math.sqrt(2) / self.detector_spacing

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.angles)[:, None], self.cell_positions()

    def _astra_projections(self) -> dict[str, Any]:
        if not (aside := self.cell_positions()[[0, -1]].mean()):
            shared = {"DetectorWidth": self.detector_spacing, "DetectorCount": self.detectors}
            return {"type": "parallel", **shared, "ProjectionAngles": np.array(self.angles)}
        across, along = self._across_and_along()
        vectors = np.hstack([-along, aside * across, self.detector_spacing * across])
        return {"type": "parallel_vec", "DetectorCount": self.detectors, "Vectors": vectors}
