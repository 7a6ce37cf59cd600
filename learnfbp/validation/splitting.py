"""Split the views of a scan into those that a model gets, and those that are held out to judge its image."""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.geometry import Geometry

FOLDS = 8  # One in so many directions is held out. With more, the split would favour blur.
LEAST_DIRECTIONS = 2 * FOLDS
_FOLD_STEP = 3  # Consecutive folds hold out directions that lie so far apart.
_END = 1 / 28  # Of a limited arc, this share is held out at each end, and half as many directions in between.


class Split(NamedTuple):
    """The numbers of the `kept` and of the `held` views, and the `weights` of the held ones, which sum to one."""

    kept: np.ndarray
    held: np.ndarray
    weights: np.ndarray

    def without(self, views: np.ndarray) -> "Split":
        """Return the split of a scan that lacks some views."""
        stays = ~np.isin(self.held, views)
        weights = self.weights[stays]
        return Split(np.setdiff1d(self.kept, views), self.held[stays], weights / weights.sum())


def _ranks(geometry: Geometry) -> np.ndarray:
    """Number the views along their path. If the path repeats its directions, the views of one direction share a rank.

    A view could otherwise be predicted from its opposite, and would not show what is invented between the views.
    """
    directions = geometry.directions()
    if directions.missing:
        first = np.diff(directions.angles, append=directions.angles[0] + math.pi).argmax() + 1
        return (directions.of_view - first) % len(directions.angles)
    if len(directions.angles) <= geometry.views // 2 + 1:
        return directions.of_view
    return np.unique(geometry.angles, return_inverse=True)[1]


def why_no_split(geometry: Geometry) -> str:
    """Return the reason why no views of a scan can be held out, or an empty text if some can."""
    count = int(_ranks(geometry).max()) + 1
    reason = f"holding views out takes {LEAST_DIRECTIONS} directions, and this scan has {count}"
    return reason if count < LEAST_DIRECTIONS else ""


def split_views(geometry: Geometry, fold: int, step: int = 1) -> Split:
    """Hold out every eighth direction. Each `fold` takes other ones.

    Views within a limited arc say little about the missing wedge. So the ends of such an arc are held out too, and
    they weigh as much as the wedge does.

    With a `step` of 2 or 4, the same views are held out of a scan that has only one in so many directions.
    """
    ranks, wedge = _ranks(geometry), geometry.directions().missing / math.pi
    count = int(ranks.max()) + 1
    ends = max(1, int(_END * count)) if wedge else 0
    is_end = (ranks < ends) | (ranks >= count - ends)
    places = ranks - ends - (FOLDS // 2 + _FOLD_STEP * fold) % FOLDS
    is_between = ~is_end & (places % (2 * FOLDS if wedge else FOLDS) == 0)
    weights = (1 - wedge) * is_between / is_between.sum() + wedge * is_end / max(1, is_end.sum())
    is_held = is_end | is_between
    is_kept = ~is_held & (places % step == 0)
    return Split(np.flatnonzero(is_kept), np.flatnonzero(is_held), weights[is_held])
