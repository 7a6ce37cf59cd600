"""The distinct directions of a scan's views, their gaps, and any missing wedge."""

import math
from typing import NamedTuple

import numpy as np

# Angles this close, in radians, are one direction. It is above the rounding of float32 angles.
SAME_ANGLE = 2e-6
# A gap is a missing wedge if it is this multiple of the next widest, and this angle. Less is uneven sampling.
_WEDGE_OVER_NEXT, LEAST_WEDGE = 8, math.radians(15)


class Directions(NamedTuple):
    """The distinct directions of a scan, folded into a half or a full circle.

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

    def shares(self) -> np.ndarray:
        """Return the angle that each view covers. Views in one direction split theirs."""
        return ((self.gaps + np.roll(self.gaps, 1)) / 2 / np.bincount(self.of_view))[self.of_view]


def folded(views: tuple[float, ...], period: float) -> Directions:
    """Fold the angles of views into one period, and merge those that coincide."""
    angles = (np.array(views) + SAME_ANGLE) % period - SAME_ANGLE
    order = np.argsort(angles, kind="stable")
    is_new = np.diff(angles[order], prepend=-np.inf) > SAME_ANGLE
    of_view = np.empty(len(views), dtype=np.int64)
    of_view[order] = np.cumsum(is_new) - 1
    angles = angles[order][is_new]
    gaps = np.diff(angles, append=angles[0] + period)
    # Nothing covers the wedge of a limited-angle scan. Handing it to its two neighbours would draw two streaks.
    missing = 0.0
    if len(gaps) > 2:
        second, widest = np.sort(gaps)[-2:]
        if widest > max(_WEDGE_OVER_NEXT * second, LEAST_WEDGE):
            missing = float(widest - second)
            gaps[gaps.argmax()] = second
    return Directions(angles, gaps, of_view, missing)
