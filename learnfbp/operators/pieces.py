"""Cut the work on a volume into pieces that each need only a part of the scan."""

import math
from typing import Any, NamedTuple

import numpy as np


class Piece(NamedTuple):
    """A part of a scan, as rows and runs of views, with the table of rays between that part and a slab of slices."""

    rows: range
    views: list[range]
    rays: Any


def hull(is_needed: np.ndarray) -> range:
    """Return the range from the first entry that is true to the last. It may be empty."""
    needed = np.flatnonzero(is_needed)
    return range(needed[0], needed[-1] + 1) if len(needed) else range(0)


def groups(numbers: range, values_each: int, most_values: float) -> list[range]:
    """Split some numbers into even groups that each hold about `most_values`, or fewer."""
    if not numbers or not values_each:
        return []
    step = math.ceil(len(numbers) / max(1, math.ceil(len(numbers) * values_each / most_values)))
    return [numbers[first : first + step] for first in range(0, len(numbers), step)]
