"""The redundancy weight of each ray of a fan, so that every line through the object counts once.

The ray at the fan angle g in the view at t is measured again at -g in the view at t + pi - 2 g. A taper c falls
smoothly to zero at the ends of the arc and of the detector. A ray's weight is c / (c + c'), where c' is the taper of
its conjugate ray. This generalises Parker's weights, after Noo, Defrise, Clackdoyle and Kudo (2002). If the detector
has several offsets, the denominator is the sum over all of them.

The weights are computed in torch, so that they have a gradient with respect to the angles and the axis.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import OFFSET, Directions, FanGeometry, Geometry
from learnfbp.system.checks import LearnFBPWarning

_FADE_RANGE = (math.radians(10), math.radians(30))  # Over which the taper falls at each end of a short scan.
_LEAST_BLEND = 16  # Cells over which it falls at each end of the detector.
_LEAST_TAPER = 1e-12
_GAP = 2.5  # A step between views is a gap from this multiple of the usual one. One lost view makes none.
_WIDEST_BRIDGED = math.radians(30)  # The adjacent views cover a narrower gap, unless it is the widest one.


def _smooth_step(shares: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * shares.clamp(0, 1)) ** 2


def _steps(directions: Directions, angles: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """Return the angle of each direction and its step to the next, with their gradients to the views' `angles`."""
    of_view, places = torch.from_numpy(directions.of_view), torch.from_numpy(directions.angles)
    places = places.index_add(0, of_view, (angles - angles.detach()) / of_view.bincount()[of_view])
    return places, places.diff(append=places[:1] + period)


def _shares(directions: Directions, gaps: Tensor) -> Tensor:
    of_view = torch.from_numpy(directions.of_view)
    return ((gaps + gaps.roll(1)) / 2 / of_view.bincount())[of_view]


def view_weights(geometry: Geometry, angles: Tensor) -> Tensor:
    """Return `geometry.view_weights()`, with its gradient to `angles`, which hold the geometry's own."""
    directions = geometry.directions()
    _, steps = _steps(directions, angles, math.pi)
    return _shares(directions, steps.minimum(steps.topk(2).values[1]) if directions.missing else steps)


class _Arcs(NamedTuple):
    """The parts of its circle that the source has visited: their starts and lengths, and each view's share of them."""

    starts: Tensor
    lengths: Tensor
    shares: Tensor
    step: Tensor

    def taper(self, angles: Tensor) -> Tensor:
        """Return the taper at these angles of the source."""
        fade, total = ((self.lengths.sum() - math.pi) / 2).clamp(*_FADE_RANGE), torch.zeros_like(angles)
        for start, length in zip(self.starts, self.lengths, strict=True):
            along = (angles - start) % (2 * math.pi)
            total = total + _smooth_step(along / fade) * _smooth_step((length - along) / fade)
        return total


def _arcs(sources: Directions, angles: Tensor) -> _Arcs:
    """Split the orbit at its gaps: the widest step if it is unusually wide, and any other that is too wide to
    bridge.
    """
    places, steps = _steps(sources, angles, 2 * math.pi)
    others = steps.sort().values[: max(len(steps) - 1, 1)]
    # Where views come in bursts, most steps are short, but most of the circle is covered by the long ones.
    bridged = others[others <= others[0].clamp(min=_WIDEST_BRIDGED)]
    usual = others.quantile(0.75).maximum(bridged[torch.searchsorted(bridged.cumsum(0), bridged.sum() / 2)])
    is_gap = (steps > _GAP * usual) & ((steps == steps.max()) | (steps > _WIDEST_BRIDGED))
    lasts = is_gap.nonzero()[:, 0]
    starts = places[(lasts + 1) % len(steps)] - usual / 2
    lengths = (places[lasts].roll(-1) + usual / 2 - starts) % (2 * math.pi)
    return _Arcs(starts, lengths, _shares(sources, torch.where(is_gap, usual, steps)), usual)


class Sweep:
    """The views of a fan with one offset of the detector.

    `angles`, `axis` and `pitch`, the angle between two central rays, stand in for the fan's own if they need gradients.
    """

    def __init__(
        self, fan: FanGeometry, angles: Tensor | None = None, axis: Tensor | None = None, pitch: Tensor | None = None
    ) -> None:
        self.fan = fan
        self.angles = torch.from_numpy(np.array(fan.angles)) if angles is None else angles
        self.axis = self.angles.new_tensor(fan.axis) if axis is None else axis
        self.arcs = _arcs(fan.sources(), self.angles)
        self.offsets = torch.from_numpy(np.arange(fan.detectors)) - self.axis.reshape(1)  # In cells from the axis.
        ratios = self.offsets * (fan.detector_spacing / fan.source_detector if pitch is None else pitch)
        self.fan_angles = ratios if fan.curved else ratios.atan()

    def taper(self, angles: Tensor, turns: Tensor | float, offsets: Tensor) -> Tensor:
        """Return the taper of the rays at `offsets`, with the source at `angles` + `turns`."""
        cells, places = self.fan.detectors, self.axis + offsets
        sides = torch.stack([self.axis + 0.5, cells - 0.5 - self.axis])
        near, far = sides.amin(), sides.amax()
        blend = (2 * near).minimum((far - near).clamp(min=_LEAST_BLEND)).clamp(min=1)
        taper = _smooth_step((places + 0.5) / blend) * _smooth_step((cells - 0.5 - places) / blend)
        return taper * self.arcs.taper(angles[:, None] + turns) if len(self.arcs.starts) else taper


@torch.no_grad()
def _warn_about_lost_lines(sweeps: Sequence[Sweep]) -> None:
    """Warn if some lines through the image are measured by no view."""
    if not all(len(one.arcs.starts) for one in sweeps):
        return
    fan, arcs = sweeps[0].fan, min((one.arcs for one in sweeps), key=lambda arcs: float(arcs.lengths.sum()))
    lowest, highest = map(float, torch.cat([one.fan_angles for one in sweeps]).aminmax())
    near, far = sorted((abs(lowest), abs(highest)))
    seen, arc = math.asin(fan.width / 2 / fan.source_axis), float(arcs.lengths.sum())
    shared = min(near, seen) if lowest <= 0 <= highest else 0.0
    span, needed = f"The views span {math.degrees(arc):.0f} degrees", math.pi + 2 * shared
    skipped = torch.from_numpy(np.radians(np.arange(360)))
    skipped = skipped[arcs.taper(skipped) == 0]
    if arc + arcs.step < needed:
        problem = f"{span}, and this fan needs {math.ceil(math.degrees(needed))}: 180 plus its own opening."
    elif min(far, seen) - shared > OFFSET * (near + far):
        problem = f"{span}, and a detector that is offset to one side needs the full circle of 360."
    elif len(arcs.starts) > 1 and (arcs.taper(skipped + math.pi) == 0).any():
        problem = f"{span}, but have gaps on opposite sides of the circle."
    else:
        return
    warnings.warn(f"{problem} Lines that no view measured leave streaks and shadows.", LearnFBPWarning, stacklevel=2)


def ray_weights(sweeps: Sequence[Sweep]) -> list[Tensor]:
    """Return (views, cells) for each sweep: the arc that a view covers, in radians, times a ray's share of its line."""
    _warn_about_lost_lines(sweeps)
    weights = []
    for sweep in sweeps:
        angles, offsets = sweep.angles, sweep.offsets
        own = sweep.taper(angles, 0.0, offsets) + _LEAST_TAPER
        others = [one.taper(angles, 0.0, offsets) for one in sweeps if one is not sweep]
        others += [one.taper(angles, math.pi - 2 * sweep.fan_angles, -offsets) for one in sweeps]
        total = sum((torch.where(other > 0, other + _LEAST_TAPER, 0) for other in others), own)
        weights.append(sweep.arcs.shares[:, None] * (own / total))
    return weights
