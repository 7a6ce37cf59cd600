"""Where the rays are."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from learnfbp.checks import InputError, LearnFBPWarning, positive_number, real_number, whole_number

MAX_IMAGE_SIZE = 16_384
MAX_DETECTORS = 65_536
MAX_VIEWS = 100_000
# Angles this close, in radians, are one direction. It is above the rounding of float32 angles.
SAME_ANGLE = 2e-6
# A gap is a missing wedge if it is this multiple of the next widest, and this angle. Less is uneven sampling.
_WEDGE_OVER_NEXT, _LEAST_WEDGE = 8, math.radians(15)
# Default pixels this many times finer than the cells, in an image as many times narrower than the detector, are a slip.
_FINE, _FEW_CELLS = 4, 64


class Directions(NamedTuple):
    """The distinct directions of a scan, folded into a half circle.

    Attributes:
        angles: Ascending angles of the directions, in radians.
        gaps: The angle that is covered from each direction towards the next.
        of_view: For each view, the index of its direction.
        missing: The width of the missing wedge of a limited-angle scan, or zero.
    """

    angles: np.ndarray
    gaps: np.ndarray
    of_view: np.ndarray
    missing: float


@dataclass(frozen=True, init=False, repr=False)
class ParallelGeometry:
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

    image_size: int
    angles: tuple[float, ...]
    detectors: int
    pixel_size: float
    detector_spacing: float
    axis: float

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
        pixel = 1 / size if pixel_size is None else positive_number("pixel_size", pixel_size)
        spacing = pixel if detector_spacing is None else positive_number("detector_spacing", detector_spacing)
        if size * pixel / spacing > MAX_DETECTORS:
            raise InputError(
                f"The image is {size * pixel / spacing:.3g} cells wide, and the limit is {MAX_DETECTORS}. "
                "Give pixel_size and detector_spacing in the same unit."
            )
        covered = _FEW_CELLS if detectors is None else whole_number("detectors", detectors, most=MAX_DETECTORS)
        if pixel_size is None and pixel < spacing / _FINE and 1 / spacing < covered / _FINE:
            warnings.warn(
                f"pixel_size is 1/{size} by default, so the whole image is only {1 / spacing:.3g} cells wide. "
                f"Pass pixel_size={spacing:g} for pixels as wide as the cells.",
                LearnFBPWarning,
                stacklevel=2,
            )
        if detectors is None:
            detectors = 2 * math.ceil(size * pixel / spacing / math.sqrt(2)) + 1
        cells = whole_number("detectors", detectors, most=MAX_DETECTORS)
        axis = (cells - 1) / 2 if axis is None else real_number("axis", axis, -MAX_DETECTORS, 2 * MAX_DETECTORS)
        for field, value in zip(fields(self), (size, _as_angles(angles), cells, pixel, spacing, axis), strict=True):
            object.__setattr__(self, field.name, value)

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def image_shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self.image_size, self.image_size

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, cells)."""
        return self.views, self.detectors

    @property
    def width(self) -> float:
        """The side of the image, in units of length."""
        return self.image_size * self.pixel_size

    def pixel_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return x with shape (1, N) and y with shape (N, 1)."""
        offsets = (np.arange(self.image_size) - (self.image_size - 1) / 2) * self.pixel_size
        return offsets[None, :], -offsets[:, None]

    def cell_positions(self) -> np.ndarray:
        """Return each cell's signed distance from the rotation axis."""
        return (np.arange(self.detectors) - self.axis) * self.detector_spacing

    def directions(self) -> Directions:
        """Fold the views into a half circle, and merge those that look along the same lines."""
        folded = (np.array(self.angles) + SAME_ANGLE) % np.pi - SAME_ANGLE
        order = np.argsort(folded, kind="stable")
        is_new = np.diff(folded[order], prepend=-np.inf) > SAME_ANGLE
        of_view = np.empty(self.views, dtype=np.int64)
        of_view[order] = np.cumsum(is_new) - 1
        angles = folded[order][is_new]
        gaps = np.diff(angles, append=angles[0] + np.pi)
        # Nothing covers the wedge of a limited-angle scan. Handing it to its two neighbours would draw two streaks.
        missing = 0.0
        if len(gaps) > 2:
            second, widest = np.sort(gaps)[-2:]
            if widest > max(_WEDGE_OVER_NEXT * second, _LEAST_WEDGE):
                missing = float(widest - second)
                gaps[gaps.argmax()] = second
        return Directions(angles, gaps, of_view, missing)

    def view_weights(self) -> np.ndarray:
        """Return the share of the half circle that each view covers, in radians."""
        _, gaps, of_view, _ = self.directions()
        return ((gaps + np.roll(gaps, 1)) / 2 / np.bincount(of_view))[of_view]

    def to_dict(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain values, ready for JSON."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"angles": self.views if self.angles == _as_angles(self.views) else list(self.angles)}

    def replace(self, **changes: Any) -> "ParallelGeometry":
        """Return a copy with some arguments changed. All others keep their present values, defaults included."""
        return ParallelGeometry(**(self.to_dict() | changes))

    def matches(self, other: "ParallelGeometry") -> bool:
        """Tell whether `other` has the same rays, up to rounding."""
        return (
            (self.image_size, self.sinogram_shape) == (other.image_size, other.sinogram_shape)
            and math.isclose(self.pixel_size, other.pixel_size, rel_tol=1e-5)
            and math.isclose(self.detector_spacing, other.detector_spacing, rel_tol=1e-5)
            and abs(self.axis - other.axis) < 1e-3
            and np.allclose(self.angles, other.angles, rtol=0, atol=1e-5)
        )

    def __str__(self) -> str:
        return (
            f"{self.image_size} x {self.image_size} pixels of {self.pixel_size:.6g}, {self.views} views, "
            f"{self.detectors} cells of {self.detector_spacing:.6g}, axis at {self.axis:.2f}"
        )

    def __repr__(self) -> str:
        return f"ParallelGeometry({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"


def _as_angles(angles: Any) -> tuple[float, ...]:
    if isinstance(angles, str) or np.ndim(angles) == 0:
        count = whole_number("angles", angles, most=MAX_VIEWS)
        return tuple((np.arange(count) * np.pi / count).tolist())
    try:
        values = np.asarray(angles, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VIEWS or not np.isfinite(values).all():
        raise InputError(f"angles must be a count, or a flat list of 1 to {MAX_VIEWS} finite angles in radians.")
    return tuple(values.tolist())
