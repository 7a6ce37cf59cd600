"""Settle the angles and the axis: from the flags, the file, a filter file or the data, in that order."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from learnfbp.checks import InputError, LearnFBPWarning, real_number
from learnfbp.geometry import Geometry
from learnfbp.scans.block import Block
from learnfbp.scans.resampling import nearest_of
from learnfbp.scans.settle.axis import FAILURE, Axis, estimate_axis, is_sure, tilted_axis
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.mirror import Estimate
from learnfbp.scans.settle.orbit import half_fan
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.turn import halves_mirror, settle_turn
from learnfbp.scans.settle.turned import turned_axis

_SAME_AXIS = 0.5  # Axes within this many cells are one, as far as the search can tell.
_ROUGHLY = 0.02  # An axis that is known to this share of the detector is still better than a blind guess.
_HALF_CIRCLE = math.radians(200)  # Angles that span less cannot be those of a full circle.


class Rays(NamedTuple):
    """The angle of each view that is kept, and the axis."""

    angles: np.ndarray
    axis: Axis


def settle_angles(scan: Scan, sample: Block, like: Geometry | None) -> Decision[np.ndarray]:
    """Return the angles of the sample's views. `like` is the geometry of a filter file for scans of this shape."""
    if scan.angles is not None or like:
        is_own = scan.angles is not None
        angles = np.asarray(scan.angles if is_own or not like else like.angles)[sample.views]
        origin = f"They are from {scan.angle_source if is_own else 'the filter file'}."
        if np.ptp(angles) < _HALF_CIRCLE and not scan.fan and halves_mirror(sample.values):
            message = "The views look like a full circle, but their angles span only a half. Check the angles."
            warnings.warn(message, LearnFBPWarning, stacklevel=3)
    else:
        numbers = np.arange(scan.shape[1]) if scan.numbers is None else scan.numbers
        places, count = numbers[sample.views], numbers[-1] + 1
        # Each missing view is stood in for by its nearest neighbour.
        stand_ins = np.searchsorted(places, nearest_of(places, np.arange(count)))
        turn, reason = settle_turn(
            sample.values if len(places) == count else sample.values[:, stand_ins], bool(scan.fan)
        )
        angles, origin = turn.angles(count)[places], f"{reason}; --angles or --angle-range gives others."
    ends = (angles[0], angles[-1]) if len(set(np.sign(np.diff(angles))) - {0}) < 2 else (angles.min(), angles.max())
    first, last = np.degrees(ends).round(3)
    return Decision(angles, f"Angles: {first:g} to {last:g} degrees. {origin}")


def _shared_axis(sample: Block, angles: np.ndarray, each: list[Estimate], pitch: float) -> Estimate:
    found = estimate_axis(sample.values, angles, pitch)
    is_enough = is_sure(found, sample.values.shape[-1])
    return found if is_enough else min([found, *each], key=lambda one: one.error)  # Slices of air may drown the others.


def _given_axis(given: float, tilted: Axis | None, slices: int) -> Axis:
    """The user's axis is that of the middle slice, unless it was clearly read off another."""
    if tilted and abs(tilted.cell - given) <= 2 * _SAME_AXIS:
        return tilted._replace(cell=given)
    if tilted:
        warnings.warn(
            f"The axis is tilted, from cell {tilted.at(0):.1f} at the top to {tilted.at(slices - 1):.1f} at the "
            f"bottom. --axis {given:g} is used for all. Leave it out to have the tilt corrected.",
            LearnFBPWarning,
            stacklevel=4,
        )
    return Axis(given)


def _doubtful_axis(found: Estimate, fallback: float, cells: int) -> Axis:
    is_elsewhere = found.error < _ROUGHLY * cells and abs(found.axis - fallback) > 2 * found.error
    cell = round(float(found.axis), 2) if is_elsewhere else fallback
    doubt = f", and may be off by {found.error:.1f}" if is_elsewhere else ""
    warnings.warn(f"{FAILURE} Cell {cell:g} is used{doubt}.", LearnFBPWarning, stacklevel=4)
    return Axis(cell)


def settle_axis(
    scan: Scan, sample: Block, angles: np.ndarray, given: float | None, like: Geometry | None
) -> Decision[Axis]:
    """Return the axis. It is measured in each slice of the sample, and in one pair of whole projections."""
    (slices, _, cells), pitch = scan.shape, 0.0
    if given is not None and not 0 <= real_number("axis", given) <= cells - 1:
        raise InputError(f"The axis must lie on the detector, from 0 to {cells - 1}, not at {given:g}.")
    if scan.fan and scan.detector_spacing:
        half_fan(scan.fan, (cells - 1) / 2 * scan.detector_spacing)  # Refuses wrong distances before any search.
        pitch = scan.detector_spacing / scan.fan[1]
    each = [estimate_axis(one[None], angles, pitch) for one in sample.values] if slices > 2 else []
    tilted = tilted_axis(sample.slices, each, (slices - 1) / 2) if each else None
    found = _shared_axis(sample, angles, each, pitch) if given is None else Estimate(given, 0)
    if not scan.fan and (tilted or np.isfinite(found.error)):
        tilted = turned_axis(scan, sample.views, angles, tilted or Axis(found.axis)) or tilted

    fallback = like.axis if like else (cells - 1) / 2
    if given is not None:
        return Decision(_given_axis(given, tilted, slices))
    if tilted:
        return Decision(tilted, f"Axis: found at cell {tilted.cell:.2f}, in the middle slice.")
    if not is_sure(found, cells):
        return Decision(_doubtful_axis(found, fallback, cells))
    cell = round(float(found.axis), 2)
    is_the_files = like is not None and abs(cell - fallback) <= _SAME_AXIS
    return Decision(Axis(fallback if is_the_files else cell), f"Axis: found at cell {cell:.2f}.")
