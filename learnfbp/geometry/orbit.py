"""The orbit that fits a path of any shape: its axis, the angle of each view about it, and how the source moves.

It is computed in torch, so that the weights of FBP have a gradient with respect to the vectors.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cross

_BASELINE = math.radians(5)  # The source's climb is measured over this angle to each side, so that jitter averages out.
_WIDEST_STEP = math.radians(45)  # Views that lie further apart say nothing about the path between them.
_LEAST_TURN = 1e-9
_TURNING = 0.25  # Central rays give the axis if their spread is this share of that of the sources' directions.


class Orbit(NamedTuple):
    """A turn about an axis through the origin.

    Attributes:
        axis: Its unit vector.
        angles: Of each view about it, in radians. They count on beyond a turn, and rise towards the higher cells.
        motions: (views, 3): the derivative by the angle of the source's position, or of parallel rays' direction.
            It is given in cells, in rows, and in central rays.
        asides: The cells by which the origin's shadow lies beside the detector's centre, in each view.
        pitches: The angle between the rays of two neighbouring cells, where the rays meet the detector squarely.
    """

    axis: Tensor
    angles: Tensor
    motions: Tensor
    asides: Tensor
    pitches: Tensor


def _unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=torch.finfo(vectors.dtype).tiny ** 0.5)


def _axis_of(directions: Tensor, usual: Tensor) -> Tensor:
    """Return the normal of the plane through the tips of some unit vectors. Ties go to the one nearest `usual`."""
    offsets = directions - directions.mean(0)
    spread = offsets.T @ offsets
    fixed = (spread - _LEAST_TURN * (float(spread.detach().trace()) or 1) * usual.outer(usual)).detach()
    values, vectors = torch.linalg.eigh(fixed)
    axis = vectors[:, 0] * vectors[vectors[:, 0].abs().argmax(), 0].sign()
    # This term is zero, and has the eigenvector's gradient. That of `eigh` is infinite for a circle.
    inverse = torch.linalg.pinv(fixed - values[0] * torch.eye(3).to(fixed), rtol=_LEAST_TURN**0.5, hermitian=True)
    return axis - inverse @ (spread - spread.detach()) @ axis


def _slopes(values: Tensor, angles: Tensor) -> Tensor:
    """Return the smoothed derivative of `values` by the angle. A median removes jumps between parts of the path."""
    step = float(angles.detach().diff().abs().quantile(0.5)) if len(angles) > 1 else 0.0
    if not _LEAST_TURN < step < _WIDEST_STEP:
        return torch.zeros_like(angles)
    reach, views = int(np.clip(round(_BASELINE / step), 1, len(angles))), np.arange(len(angles))

    def beside(offset: int) -> np.ndarray:
        return np.clip(views + offset, 0, len(angles) - 1)

    turns, changes = (one[beside(reach)] - one[beside(-reach)] for one in (angles, values))
    has_turned = turns.abs() > step / 2
    slopes = changes * has_turned / torch.where(has_turned, turns, 1)
    return torch.stack([slopes[beside(multiple * reach)] for multiple in range(-2, 3)]).median(0).values


def _angles_about(axis: Tensor, outwards: Tensor) -> Tensor:
    first = torch.eye(3).to(axis)[int(axis[0].abs() > math.sqrt(0.5))]
    across = _unit(cross(cross(axis, first), axis))
    angles = torch.atan2(outwards @ across, -outwards @ cross(axis, across))
    return angles + (torch.from_numpy(np.unwrap(angles.numpy(force=True))) - angles.detach())


def fit_orbit(vectors: Tensor, parallel: bool) -> Orbit:
    """Return the orbit of (views, 12) in float64."""
    first, centres, cell_steps, row_steps = vectors.unflatten(1, (4, 3)).unbind(1)
    sources, central_rays = (-_unit(first), first) if parallel else (first, centres - first)
    inwards, central = -_unit(sources), _unit(central_rays)
    spreads = [one.detach().std(0, correction=0).sum() for one in (central, inwards)]
    is_turning = spreads[0] >= _TURNING * spreads[1]  # False if the object is only shifted.
    axis = _axis_of(central if is_turning else inwards, _unit(row_steps[0]))

    heights = sources @ axis
    outwards = sources - heights[:, None] * axis
    angles = _angles_about(axis, outwards)
    climbs, drifts = (_slopes(one, angles)[:, None] for one in (heights, outwards.norm(dim=1)))
    motions = cross(axis[None], sources) + climbs * axis + drifts * _unit(outwards)

    detectors = torch.stack([cell_steps, row_steps, central_rays], dim=2)
    motions, origins = (torch.linalg.solve(detectors, one) for one in (motions, -centres if parallel else -first))
    is_mirrored = motions[:, 0].detach().quantile(0.5) < 0
    asides = origins[:, 0] / (1 if parallel else origins[:, 2])
    distances = (central_rays * _unit(cross(cell_steps, row_steps))).sum(1).abs()
    pitches = torch.zeros_like(angles) if parallel else cell_steps.norm(dim=1) / distances
    return Orbit(axis, -angles if is_mirrored else angles, motions, asides, pitches)
