"""The orbit that fits a path of any shape: its axis, the angle of each view about it, and how the source moves."""

import math
from typing import NamedTuple

import numpy as np

_BASELINE = math.radians(5)  # The source's climb is measured over this angle to each side, so that jitter averages out.
_WIDEST_STEP = math.radians(45)  # Views that lie further apart say nothing about the path between them.
_LEAST_TURN = 1e-9
_TURNING = 0.25  # Central rays give the axis if their spread is this share of that of the sources' directions.


class Orbit(NamedTuple):
    """A turn about an axis through the origin.

    Attributes:
        axis: Its unit vector.
        angles: Of each view about it, in radians. They count on beyond a turn.
        motions: (views, 3): the derivative by the angle of the source's position, or of parallel rays' direction.
    """

    axis: np.ndarray
    angles: np.ndarray
    motions: np.ndarray


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors (..., 3) at length one. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def _axis_of(directions: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the normal of the plane through the tips of some unit vectors. Ties go to the one nearest `usual`."""
    offsets = directions - directions.mean(0)
    spread = offsets.T @ offsets
    axis = np.linalg.eigh(spread - _LEAST_TURN * (np.trace(spread) or 1) * np.outer(usual, usual)).eigenvectors[:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def _slopes(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the smoothed derivative of `values` by the angle. A median removes jumps between parts of the path."""
    step = float(np.median(np.abs(np.diff(angles)))) if len(angles) > 1 else 0.0
    if not _LEAST_TURN < step < _WIDEST_STEP:
        return np.zeros(len(angles))
    reach, views = int(np.clip(round(_BASELINE / step), 1, len(angles))), np.arange(len(angles))

    def beside(offset: int) -> np.ndarray:
        return np.clip(views + offset, 0, len(angles) - 1)

    turns, changes = (one[beside(reach)] - one[beside(-reach)] for one in (angles, values))
    slopes = np.divide(changes, turns, out=np.zeros(len(angles)), where=np.abs(turns) > step / 2)
    return np.median([slopes[beside(multiple * reach)] for multiple in range(-2, 3)], axis=0)


def fit_orbit(vectors: np.ndarray, parallel: bool) -> Orbit:
    """Return the orbit of (views, 12)."""
    first, centres, _, row_steps = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    sources = -unit(first) if parallel else first
    inwards, central = -unit(sources), unit(first if parallel else centres - sources)
    is_turning = central.std(0).sum() >= _TURNING * inwards.std(0).sum()  # False if the object is only shifted.
    axis = _axis_of(central if is_turning else inwards, unit(row_steps[0]))
    heights = sources @ axis
    outwards = sources - heights[:, None] * axis
    across = unit(np.cross(np.cross(axis, np.eye(3)[int(abs(axis[0]) > math.sqrt(0.5))]), axis))
    angles = np.unwrap(np.arctan2(outwards @ across, -outwards @ np.cross(axis, across)))
    climbs, drifts = (_slopes(one, angles)[:, None] for one in (heights, np.linalg.norm(outwards, axis=1)))
    return Orbit(axis, angles, np.cross(axis, sources) + climbs * axis + drifts * unit(outwards))
