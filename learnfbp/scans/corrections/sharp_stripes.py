"""Single strong stripes with sharp borders: narrow or wide, in all views or in some.

Such a stripe is a jump from one cell to the next that stays where it is, and a jump back nearby. The edge of an object
moves, or does not jump back, or has a mirror image.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.noise import robust_size

_SLOPE_CELLS = 9  # The object's own slope is the median over this many cells.
_SURROUNDINGS = 15
_STANDARD_DEVIATIONS = 5
_ISOLATED = 4  # A jump is this multiple of the next largest within two cells, its partner aside.
_LEAST_JUMP = 1e-3  # Of the largest value, for data without noise.
_NARROW = 3  # Up to this width, a stripe may be partial.
_WIDEST = 6  # A stripe covers at most this part of the detector.
_PARTIAL = 4  # A partial stripe lasts for this part of the views, at least.
_BALANCE = 0.3  # The two jumps of a stripe cancel to within this share.
_STEADY = 0.3  # A stripe shows in a group that has this share of its jump.
_LASTING = 0.8  # It shows in this share of the groups. In the rest, an edge of the object may hide it.
_MIRRORED = 0.45  # A jump of this share on the other side of the axis is its mirror image.
_FOLLOWED = 12  # A stripe that changes is followed by a median over this part of the views.


class Stripe(NamedTuple):
    """Some neighbouring cells, and what is added to them: (views, cells)."""

    cells: slice
    values: np.ndarray


class _Borders(NamedTuple):
    """A stripe covers the cells after the jump `left` up to the jump `right`. Jump j lies between j and j + 1."""

    left: int
    right: int


def _jumps(views: np.ndarray) -> np.ndarray:
    steps = np.diff(views, axis=-1)
    return steps - scipy.ndimage.median_filter(steps, (1, _SLOPE_CELLS), mode="mirror")


def _borders(jumps: np.ndarray, elsewhere: np.ndarray, axis: float, widest: int) -> list[_Borders]:
    """Pair the jumps that last through all of (groups, cells - 1). `elsewhere` are the usual, first and last jumps."""
    lasting, count = np.median(jumps, axis=0), jumps.shape[1]
    size = np.abs(lasting)
    usual = np.maximum(robust_size(lasting), scipy.ndimage.median_filter(size, _SURROUNDINGS) / 0.6745)
    is_strong = size > np.maximum(_STANDARD_DEVIATIONS * usual, _LEAST_JUMP)
    is_strong &= (np.sign(lasting) * jumps > _STEADY * size).mean(0) > _LASTING
    strong, found = np.flatnonzero(is_strong).tolist(), []

    def is_mirrored(jump: int) -> bool:
        image = 2 * axis - 1 - jump
        near = (
            -np.sign(lasting[jump]) * elsewhere[:, max(int(np.floor(image)) - 1, 0) : max(int(np.ceil(image)) + 2, 0)]
        )
        if near.shape[1] < 2:
            return False
        usually, first, last = (near[:, 1:] + near[:, :-1]).max(1)  # Sampling can split an edge into two jumps.
        return bool(
            max(usually, min(first, last)) > max(_MIRRORED * size[jump], _STANDARD_DEVIATIONS * usual[jump] / 2)
        )

    def is_isolated(jump: int, partner: int) -> bool:
        others = [other for other in range(max(jump - 2, 0), min(jump + 3, count)) if other not in (jump, partner)]
        return bool(size[others].max() < size[jump] / _ISOLATED + 2 * usual[jump])

    while len(strong) > 1:
        left = strong.pop(0)
        for right in (right for right in strong if right - left <= widest):
            cancels = abs(lasting[left] + lasting[right]) < _BALANCE * size[left] + 2 * usual[left]
            if cancels and lasting[left] * lasting[right] < 0 and is_isolated(left, right) and is_isolated(right, left):
                if not (is_mirrored(left) or is_mirrored(right)):
                    found.append(_Borders(left, right))
                    strong.remove(right)
                break
    return found


def _measure(sinogram: np.ndarray, borders: _Borders) -> Stripe:
    """Follow the height of a stripe over the views, at both of its borders."""
    left, right = borders
    last, heights = sinogram.shape[1] - 2, []
    for jump, outwards in ((left, -1), (right, 1)):
        beside = [
            other for other in (jump - 2, jump - 1, jump + 1, jump + 2) if other not in borders and 0 <= other <= last
        ]
        slope = np.median(sinogram[:, np.add(beside, 1)] - sinogram[:, beside], axis=1)
        heights.append(-outwards * (sinogram[:, jump + 1] - sinogram[:, jump] - slope))
    height = np.mean(heights, axis=0)
    steady = np.median(height)
    followed = scipy.ndimage.median_filter(height, 2 * (len(height) // (2 * _FOLLOWED)) + 1, mode="mirror")
    changes = np.quantile(np.abs(followed - steady), 0.9) > max(abs(steady) / 10, robust_size(height - followed))
    values = followed if changes else np.full_like(height, steady)
    return Stripe(slice(left + 1, right + 1), np.repeat(values[:, None], right - left, axis=1))


def sharp_stripes(sinogram: np.ndarray, groups: np.ndarray, axis: float) -> list[Stripe]:
    """Find the stripes of a sinogram, from the means of its groups of views, which are at most one in size."""
    jumps, length = _jumps(groups), len(groups) // _PARTIAL
    # What stands still in the object over a half circle shows on the other side in the first and the last views.
    still = np.stack([np.median(jumps, axis=0), jumps[0], jumps[-1]])
    found = _borders(jumps, still, axis, groups.shape[1] // _WIDEST)
    for start in range(0, len(groups) - length + 1, length // 2):
        for new in _borders(jumps[start : start + length], still, axis, _NARROW):
            if all(new.right <= old.left or new.left >= old.right for old in found):
                found.append(new)
    return [_measure(sinogram, borders) for borders in found]
