"""The weight of each ray of a fan, so that every line through the object counts once.

The ray at the fan angle g in the view at t is measured again at -g in the view at t + pi - 2 g. Each measurement gets
a trust that falls smoothly to zero at the ends of the arc and of the detector, and its weight is its share of the
trust in its line. That is the generalisation of Parker's weights by Noo, Defrise, Clackdoyle and Kudo (2002).
"""

import math
import warnings

import numpy as np

from learnfbp.checks import LearnFBPWarning
from learnfbp.geometry import FanGeometry

_FADE_RANGE = (math.radians(10), math.radians(30))  # Over which the trust falls at each end of a short scan.
_LEAST_BLEND = 16  # Cells over which it falls at each end of the detector.
_LEAST_TRUST = 1e-12


def _rising(shares: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(shares, 0, 1)) ** 2


def _trust_in_cells(geometry: FanGeometry, side: int) -> np.ndarray:
    """Return the trust in each cell, or with a `side` of -1 in its mirror image about the axis."""
    near, far = sorted((geometry.axis + 0.5, geometry.detectors - 0.5 - geometry.axis))
    places = geometry.axis + side * (np.arange(geometry.detectors) - geometry.axis)
    blend = max(min(2 * near, max(_LEAST_BLEND, far - near)), 1)
    return _rising((places + 0.5) / blend) * _rising((geometry.detectors - 0.5 - places) / blend)


def _warn_if_short(geometry: FanGeometry, arc: float, step: float) -> None:
    # Only the rays that meet the image matter, and on an offset detector only those that both sides have.
    first, last = geometry.fan_angles()[[0, -1]]
    needed = math.pi + 2 * max(min(-first, last, math.asin(geometry.width / 2 / geometry.source_axis)), 0)
    if arc + step < needed:
        warnings.warn(
            f"The views span {math.degrees(arc):.0f} degrees, and this fan needs {math.ceil(math.degrees(needed))}: "
            "180 plus its own opening. Lines that no view measured leave streaks and shadows.",
            LearnFBPWarning,
            stacklevel=2,
        )


def ray_weights(geometry: FanGeometry) -> np.ndarray:
    """Return (views, cells): the arc that each view covers, in radians, times each ray's share of its line."""
    sources, fan = geometry.sources(), geometry.fan_angles()
    own, other = _trust_in_cells(geometry, 1), _trust_in_cells(geometry, -1)
    if sources.missing:
        last = int(np.diff(sources.angles, append=sources.angles[0] + 2 * np.pi).argmax())
        step, arc = sources.gaps[last], 2 * np.pi - sources.missing
        start, fade = (
            sources.angles[(last + 1) % len(sources.angles)] - step / 2,
            np.clip((arc - np.pi) / 2, *_FADE_RANGE),
        )
        _warn_if_short(geometry, arc, step)

        def trust(angles: np.ndarray) -> np.ndarray:
            along = (angles - start) % (2 * np.pi)
            return _rising(along / fade) * _rising((arc - along) / fade)

        angles = np.array(geometry.angles)[:, None]
        own, other = own * trust(angles), other * trust(angles + np.pi - 2 * fan)
    return sources.shares()[:, None] * (own + _LEAST_TRUST) / (own + other + _LEAST_TRUST * (1 + (other > 0)))
