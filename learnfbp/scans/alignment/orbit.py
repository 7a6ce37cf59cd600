"""Check the path of the source: whether it goes all the way round, and how wide its fan is."""

import math
from collections.abc import Sequence

import numpy as np

from learnfbp.geometry import SAME_ANGLE, checked_distances
from learnfbp.system.checks import InputError

_FEWEST_VIEWS = 8
# A circle is full unless a gap is this multiple of the next widest, kept within this range.
_GAP_OVER_NEXT, _GAP_RANGE = 4, (math.radians(3), math.pi / 4 + SAME_ANGLE)
FAR_ASIDE = 0.1  # An axis is far aside if it lies this share of the detector from its middle.
_WIDEST_HALF_FAN = math.radians(60)


def around(angles: Sequence[float] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct angles around the circle, ascending, and a view at each."""
    turned = (np.asarray(angles) + SAME_ANGLE) % (2 * np.pi)
    order = np.argsort(turned, kind="stable")
    order = order[np.diff(turned[order], prepend=-np.inf) > SAME_ANGLE]
    return turned[order] - SAME_ANGLE, order


def is_full_circle(angles: Sequence[float] | np.ndarray) -> bool:
    """Tell whether the views go all the way round, without a gap of many steps."""
    turned, _ = around(angles)
    gaps = np.sort(np.diff(turned, append=turned[0] + 2 * np.pi))
    return len(gaps) >= _FEWEST_VIEWS and gaps[-1] <= np.clip(_GAP_OVER_NEXT * gaps[-2], *_GAP_RANGE)


def is_far_aside(axis: float, cells: int) -> bool:
    """Tell whether the axis lies so far from the middle that the detector was moved aside on purpose."""
    return abs(axis - (cells - 1) / 2) > FAR_ASIDE * cells


def half_fan(fan: tuple[float, float], reach: float) -> float:
    """Return the fan angle of a point `reach` from the axis on the detector. Refuse impossible distances."""
    _, to_detector = checked_distances(*fan)
    if (widest := math.atan(reach / to_detector)) > _WIDEST_HALF_FAN:
        raise InputError("The fan would be wider than 120 degrees. Give its distances and spacing in one unit.")
    return widest
