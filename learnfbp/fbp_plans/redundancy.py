"""The redundancy weight of each ray of a fan, so that every line through the object counts once.

The ray at the fan angle g in the view at t is measured again at -g in the view at t + pi - 2 g. A taper c falls
smoothly to zero at the ends of the arc and of the detector. A ray's weight is c / (c + c'), where c' is the taper of
its conjugate ray. This generalises Parker's weights, after Noo, Defrise, Clackdoyle and Kudo (2002).
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from learnfbp.geometry import FanGeometry
from learnfbp.system.checks import LearnFBPWarning

_FADE_RANGE = (math.radians(10), math.radians(30))  # Over which the taper falls at each end of a short scan.
_LEAST_BLEND = 16  # Cells over which it falls at each end of the detector.
_LEAST_TAPER = 1e-12
_GAP = 2.5  # A step between views is a gap from this multiple of the usual one. One lost view makes none.
_WIDEST_BRIDGED = math.radians(30)  # The adjacent views cover a narrower gap, unless it is the widest one.
_OFFSET = 0.1  # A detector is offset if this share of its width has no counterpart across the axis.


def _smooth_step(shares: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(shares, 0, 1)) ** 2


def _cell_taper(geometry: FanGeometry, side: int) -> np.ndarray:
    """Return the taper at each cell, or with a `side` of -1 at its mirror image about the axis."""
    near, far = sorted((geometry.axis + 0.5, geometry.detectors - 0.5 - geometry.axis))
    places = geometry.axis + side * (np.arange(geometry.detectors) - geometry.axis)
    blend = max(min(2 * near, max(_LEAST_BLEND, far - near)), 1)
    return _smooth_step((places + 0.5) / blend) * _smooth_step((geometry.detectors - 0.5 - places) / blend)


class _Arcs(NamedTuple):
    """The parts of its circle that the source has visited: their starts and lengths, and each view's share of them."""

    starts: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray
    step: float

    def taper(self, angles: np.ndarray) -> np.ndarray:
        """Return the taper at these angles of the source."""
        fade, total = np.clip((self.lengths.sum() - np.pi) / 2, *_FADE_RANGE), np.zeros_like(angles)
        for start, length in zip(self.starts, self.lengths, strict=True):
            along = (angles - start) % (2 * np.pi)
            total += _smooth_step(along / fade) * _smooth_step((length - along) / fade)
        return total


def _arcs(geometry: FanGeometry) -> _Arcs:
    """Split the orbit at its gaps: the widest step if it is unusually wide, and any other that is too wide to
    bridge.
    """
    sources = geometry.sources()
    steps = np.diff(sources.angles, append=sources.angles[0] + 2 * np.pi)
    others = np.sort(steps)[: max(len(steps) - 1, 1)]
    # Where views come in bursts, most steps are short, but most of the circle is covered by the long ones.
    bridged = others[others <= max(_WIDEST_BRIDGED, others[0])]
    usual = float(max(np.quantile(others, 0.75), bridged[np.searchsorted(np.cumsum(bridged), bridged.sum() / 2)]))
    is_gap = (steps > _GAP * usual) & ((steps == steps.max()) | (steps > _WIDEST_BRIDGED))
    lasts = np.flatnonzero(is_gap)
    starts = sources.angles[(lasts + 1) % len(steps)] - usual / 2
    lengths = (np.roll(sources.angles[lasts], -1) + usual / 2 - starts) % (2 * np.pi)
    return _Arcs(starts, lengths, sources._replace(gaps=np.where(is_gap, usual, steps)).shares(), usual)


def _warn_about_lost_lines(geometry: FanGeometry, arcs: _Arcs) -> None:
    """Warn if some lines through the image are measured by no view."""
    near, far = sorted(np.abs(geometry.fan_angles()[[0, -1]]))
    seen, arc = math.asin(geometry.width / 2 / geometry.source_axis), float(arcs.lengths.sum())
    shared = min(near, seen) if 0 <= geometry.axis <= geometry.detectors - 1 else 0.0
    span, needed = f"The views span {math.degrees(arc):.0f} degrees", math.pi + 2 * shared
    skipped = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    skipped = skipped[arcs.taper(skipped) == 0]
    if arc + arcs.step < needed:
        problem = f"{span}, and this fan needs {math.ceil(math.degrees(needed))}: 180 plus its own opening."
    elif min(far, seen) - shared > _OFFSET * (near + far):
        problem = f"{span}, and a detector that is offset to one side needs the full circle of 360."
    elif len(arcs.starts) > 1 and (arcs.taper(skipped + np.pi) == 0).any():
        problem = f"{span}, but have gaps on opposite sides of the circle."
    else:
        return
    warnings.warn(f"{problem} Lines that no view measured leave streaks and shadows.", LearnFBPWarning, stacklevel=2)


def ray_weights(geometry: FanGeometry) -> np.ndarray:
    """Return (views, cells): the arc that each view covers, in radians, times each ray's share of its line."""
    arcs = _arcs(geometry)
    own, other = _cell_taper(geometry, 1), _cell_taper(geometry, -1)
    if len(arcs.starts):
        _warn_about_lost_lines(geometry, arcs)
        angles = np.array(geometry.angles)[:, None]
        own, other = own * arcs.taper(angles), other * arcs.taper(angles + np.pi - 2 * geometry.fan_angles())
    own, other = own + _LEAST_TAPER, np.where(other > 0, other + _LEAST_TAPER, 0)
    return arcs.shares[:, None] * own / (own + other)
