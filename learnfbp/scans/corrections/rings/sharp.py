"""Single strong stripes with sharp borders: narrow or wide, in all views or in some.

Such a stripe is a jump from one cell to the next that stays where it is, and a jump back nearby. The edge of an object
moves, or does not jump back, or has a mirror image. Stripes may touch or overlap, so there may be more than two jumps.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.alignment.orbit import is_far_aside
from learnfbp.scans.noise import SIGMAS, median, robust_size

_NEARBY = 9  # The object's own slope, and how rough it is, are medians over this many cells.
_LEAST_JUMP = 1e-3  # A share of the largest value, for data without noise.
_NARROW = 4  # In cells. Up to this width a stripe may be partial, or lie at an end of the detector.
_WIDEST = 6  # A stripe covers at most 1 / _WIDEST of the detector.
_PARTIAL = 4  # A partial stripe lasts for at least 1 / _PARTIAL of the views.
_ALIKE = 0.3  # Two jumps are alike, or cancel, if they do so to within this share.
_LASTING = 0.75  # A jump is the same in this share of the groups. In the rest, an edge of the object may hide it.


class Stripe(NamedTuple):
    """A proposed stripe.

    Attributes:
        cells: The neighbouring cells that it covers.
        values: The stripe's offsets, as (views, cells).
        is_partial: Whether it shows in only some views.
        required_score: The standard errors by which the mismatch must confirm the stripe. It is zero unless the stripe
            could be an object's edges: if it is wide, has only one jump, or has a mirror image.
    """

    cells: slice
    values: np.ndarray
    is_partial: bool
    required_score: float


def _running_medians(rows: np.ndarray, size: int, mode: Literal["reflect", "symmetric"]) -> np.ndarray:
    """Filter each row, whose ends are padded as in `np.pad`. One long row is much faster than many short ones."""
    padded = np.pad(rows, ((0, 0), (size // 2, size // 2)), mode)
    return scipy.ndimage.median_filter(padded.ravel(), size).reshape(padded.shape)[:, size // 2 : -(size // 2)]


def _jumps(groups: np.ndarray) -> np.ndarray:
    """Return the steps from each cell to the next, less the object's slope. Jump j lies between j and j + 1."""
    steps = np.diff(groups, axis=-1)
    return steps - _running_medians(steps, _NEARBY, "reflect")


def _lasting(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the jumps that persist through (searches, groups, cells - 1), zero elsewhere, and the typical ones."""
    lasting = median(jumps, axis=1)
    size = np.abs(lasting)
    usual = np.maximum(robust_size(lasting, axis=1)[:, None], _running_medians(size, 2 * _NEARBY + 1, "symmetric"))
    is_strong = size > np.maximum(SIGMAS * usual, _LEAST_JUMP)
    strong, heights = jumps.swapaxes(1, 2)[is_strong], lasting[is_strong][:, None]
    noise, limit = median(np.abs(np.diff(strong)), axis=1)[:, None], _ALIKE * np.abs(heights)
    is_alike = np.abs(strong - heights) < limit + np.minimum(2 * noise, limit)
    found = np.zeros_like(lasting)
    found[is_strong] = np.where(is_alike.mean(1) >= _LASTING, heights[:, 0], 0)
    return found, usual


def _runs(lasting: np.ndarray, usual: np.ndarray, widest: int) -> Iterator[list[int]]:
    """Yield the shortest runs of jumps that cancel. An end of the detector is -1 or the number of jumps."""
    places, start = np.flatnonzero(lasting), 0
    while start < len(places):
        near = places[start:][places[start:] - places[start] <= widest]
        levels = np.abs(np.cumsum(lasting[near]))
        closing = np.flatnonzero(levels[1:] < _ALIKE * np.maximum.accumulate(levels)[1:] + 2 * usual[near[1:]])
        if len(closing) and levels[0] > _ALIKE**2 * levels[: closing[0] + 2].max():
            last = closing[0] + 1
            # A further jump close by belongs to the run if it cancels even better.
            while last + 1 < len(near) and near[last + 1] - near[last] <= _NARROW and levels[last + 1] < levels[last]:
                last += 1
            yield near[: last + 1].tolist()
            start += last
        elif near[0] < _NARROW:
            yield [-1, near[0]]
        elif near[0] >= len(lasting) - _NARROW:
            yield [near[0], len(lasting)]
        start += 1


def _is_mirrored(run: list[int], lasting: np.ndarray, still: np.ndarray, axis: float) -> bool:
    """Tell whether the largest jump of a run stands still on the other side of the axis too."""
    jump = max((jump for jump in run if 0 <= jump < len(lasting)), key=lambda jump: abs(lasting[jump]))
    image = 2 * axis - 1 - jump
    near = still[max(int(np.floor(image)) - 1, 0) : max(int(np.ceil(image)) + 2, 0)] * -np.sign(lasting[jump])
    # Sampling can split an edge into two jumps.
    return len(near) > 1 and bool((near[1:] + near[:-1]).max() > abs(lasting[jump]) / 2)


def _is_round_wall(cells: slice, still: np.ndarray, heights: np.ndarray, axis: float) -> bool:
    """Tell whether a stripe that has no mirror image on the detector is the rim of a round wall.

    A wall's shadow goes on from its rim towards the axis. Around a true stripe, the `still` jumps add up to nothing.
    """
    has_no_image = is_far_aside(axis, len(still)) and not 0 <= 2 * axis - cells.start <= len(still)
    if not has_no_image or cells.start < _NARROW or cells.stop + _NARROW > len(still):
        return False
    tail = np.sign(axis - cells.start) * still[cells.start - _NARROW : cells.stop + _NARROW - 1].sum()
    return bool(tail * heights.mean() > heights.mean() ** 2 / 2 or abs(tail) > np.abs(heights).max())


def _height(sinogram: np.ndarray, jump: int, run: list[int], is_partial: bool) -> np.ndarray:
    """Return the height of a jump in each view: its median, or its running median if it clearly changes."""
    nearby = range(max(jump - _NEARBY // 3, 0), min(jump + _NEARBY // 3 + 1, sinogram.shape[1] - 1))
    others = [other for other in nearby if other not in run]
    slope = median(sinogram[:, np.add(others, 1)] - sinogram[:, others], axis=1) if others else 0
    height = sinogram[:, jump + 1] - sinogram[:, jump] - slope
    steady = median(height)
    followed = scipy.ndimage.median_filter(height, 2 * (len(height) // (6 * _PARTIAL)) + 1, mode="mirror")
    change = np.quantile(np.abs(followed - steady), _LASTING)
    if is_partial or change > max(_ALIKE**2 * abs(steady), robust_size(height - followed)):
        return followed
    return np.full_like(height, steady)


def _values(sinogram: np.ndarray, run: list[int], is_partial: bool) -> np.ndarray:
    """Return the offsets (views, cells) that a run of jumps adds to the cells between them."""
    inner = [jump for jump in run if 0 <= jump < sinogram.shape[1] - 1]
    heights = np.stack([_height(sinogram, jump, run, is_partial) for jump in inner], axis=1)
    if len(inner) < len(run):
        levels = -heights if run[0] < 0 else heights
    else:
        levels = np.cumsum(heights - heights.mean(1, keepdims=True), axis=1)[:, :-1]
    return np.repeat(levels, np.diff(run), axis=1)


def sharp_stripes(sinogram: np.ndarray, groups: np.ndarray, axis: float) -> list[Stripe]:
    """Propose the stripes of a sinogram. `groups` has the means of groups of its views."""
    scale = float(np.abs(groups).max()) or 1.0
    groups = groups / scale
    jumps, length = _jumps(groups), len(groups) // _PARTIAL
    still = median(jumps, axis=0)
    found: list[Stripe] = []
    stretches = np.stack([jumps[start : start + length] for start in range(0, len(groups) - length + 1, length // 2)])
    searches = [(*one, False) for one in zip(*_lasting(jumps[None]), strict=True)]
    searches += [(*one, True) for one in zip(*_lasting(stretches), strict=True)]
    for lasting, usual, is_partial in searches:
        for run in _runs(lasting, usual, _NARROW if is_partial else groups.shape[1] // _WIDEST):
            cells = slice(run[0] + 1, run[-1] + 1)
            is_new = all(cells.stop <= old.cells.start or cells.start >= old.cells.stop for old in found)
            is_mirrored = _is_mirrored(run, lasting, still, axis)
            # A stripe on the axis is its own mirror image. Nothing tells it from a wire there.
            is_on_axis = is_mirrored and abs((cells.start + cells.stop - 1) / 2 - axis) < 1
            if is_new and not is_on_axis:
                is_at_end = cells.start == 0 or cells.stop == groups.shape[1]
                required_score = SIGMAS / 2 if is_at_end or cells.stop - cells.start > 2 * _NARROW else 0.0
                values = _values(sinogram, run, is_partial)
                if is_partial or not _is_round_wall(cells, still, values.mean(0) / scale, axis):
                    found.append(Stripe(cells, values, is_partial, SIGMAS if is_mirrored else required_score))
    return found
