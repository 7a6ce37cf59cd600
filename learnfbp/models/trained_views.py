"""The views on which a bank or a network was trained. It is not linear, so it cannot be trusted on others."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from learnfbp.geometry import Geometry
from learnfbp.system.checks import InputError, real_number

_LEAST_SHARE = 5 / 6  # The least share of the training's views, and of its limited arc, that a model accepts.
_MOST_SHARE = 1.02  # The training's own scan may have lost a few views.
_SPARE_STEPS = 2  # The ends of a limited arc are known only to within so many steps between views.


def _covered(geometry: Geometry) -> float:
    """Return the angle of the directions that the views cover. It is pi unless a wedge is missing."""
    return math.pi - geometry.directions().missing


class ViewRange(NamedTuple):
    """The fewest and the most views, and the narrowest and the widest angle that they cover, in radians."""

    fewest: float
    most: float
    narrowest: float
    widest: float

    @classmethod
    def of(
        cls, geometry: Geometry, views: Sequence[float] | None = None, degrees: Sequence[float] | None = None
    ) -> "ViewRange":
        """Return the range of one geometry, or that in which its `views` and its arc in `degrees` vary."""
        arcs = [min(math.pi, math.radians(arc)) for arc in degrees or ()] + [_covered(geometry)]
        fewest, most = views or (geometry.views, geometry.views)
        return cls(fewest, most, min(arcs), max(arcs))

    def including(self, geometry: Geometry) -> "ViewRange":
        """Return the range that holds one more geometry."""
        views, arc = geometry.views, _covered(geometry)
        return ViewRange(
            min(self.fewest, views), max(self.most, views), min(self.narrowest, arc), max(self.widest, arc)
        )

    def holds(self, geometry: Geometry) -> bool:
        """Tell whether a geometry's views and arc lie in the range. A model trained without a wedge accepts none."""
        views, arc = geometry.views, _covered(geometry)
        narrowest = self.narrowest if self.narrowest == math.pi else _LEAST_SHARE * self.narrowest
        has_the_arc = narrowest <= arc <= self.widest + _SPARE_STEPS * arc / views
        return has_the_arc and math.floor(_LEAST_SHARE * self.fewest) <= views <= _MOST_SHARE * self.most

    def __str__(self) -> str:
        arcs = dict.fromkeys(f"{math.degrees(arc):.0f}" for arc in (self.narrowest, self.widest))
        return f"{math.floor(_LEAST_SHARE * self.fewest)} to {self.most:g} views over {' to '.join(arcs)} degrees"


def stored_ranges(options: dict[str, Any], geometry: Geometry) -> list[ViewRange]:
    """Return the ranges in a file's options. A file before format 6 has only that of its own geometry."""
    rows = options.get("trained_views", [ViewRange.of(geometry)])
    return [ViewRange(*(real_number("The model's trained_views", value, 0) for value in row)) for row in rows]


def check_sampling(what: str, geometry: Geometry, own: Geometry, ranges: Sequence[ViewRange]) -> None:
    """Refuse a `geometry` that has another beam than the model's `own`, or views outside all `ranges`."""
    if not (geometry.has_beam_of(own) and any(one.holds(geometry) for one in ranges)):
        raise InputError(
            f"{what} is not linear, and holds only for the spacings and views of its training: {own}. "
            f"It takes {', or '.join(map(str, ranges))}. Here there are {geometry}, over "
            f"{math.degrees(_covered(geometry)):.0f} degrees. Train one for this geometry, or use `auto`."
        )
