"""Take the angles and the axis from the flags, the file, a filter file or the data, in that order."""

from typing import NamedTuple

import numpy as np
import torch

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry
from learnfbp.scans.alignment.axis import FAILURE, SAME_AXIS, Axis, estimate_axis, is_sure, tilted_axis
from learnfbp.scans.alignment.mirror import Estimate
from learnfbp.scans.alignment.orbit import half_fan
from learnfbp.scans.alignment.refined_axis import refined_axis
from learnfbp.scans.alignment.roll import rolled_axis
from learnfbp.scans.alignment.stalls import angles_after_stalls
from learnfbp.scans.alignment.turn import check_angles, guess_angles
from learnfbp.scans.block import Block
from learnfbp.scans.decision import Decision
from learnfbp.scans.mismatch import RowGeometry
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone
from learnfbp.system.checks import InputError, real_number

_ROUGHLY = 0.02  # An axis that is known to this share of the detector is still better than a blind guess.


class Rays(NamedTuple):
    """The angle of each kept view, the axis, and any cone. `pitch` and `is_wide` are as in `RowGeometry`.

    Unless the axis `is_sure`, no correction may build on it.
    """

    angles: np.ndarray
    axis: Axis
    pitch: float
    is_wide: bool
    cone: Cone | None = None
    is_sure: bool = True

    @property
    def setup(self) -> RowGeometry:
        """The rays of the middle slice, for the mismatch."""
        return RowGeometry(self.angles, self.axis.cell, self.pitch, self.is_wide)


def cell_pitch(scan: Scan) -> float:
    """Return the angle between a fan's central rays (cell spacing / distance from the source), or zero if parallel."""
    if not (scan.fan and scan.detector_spacing):
        return 0.0
    half_fan(scan.fan, (scan.shape[2] - 1) / 2 * scan.detector_spacing)  # Refuses wrong distances before any search.
    return scan.detector_spacing / scan.fan[1]


def _angles_of_a_path(scan: Scan, known: np.ndarray | None) -> np.ndarray:
    """Return the known angles or a full turn. Off a circle, the angles cannot be estimated from the data."""
    if known is not None:
        return np.asarray(known)
    if scan.cone and scan.cone.pitch:
        raise InputError("A helix needs its angles. Give --angles, or --angle-range 0 LAST with all of its turns.")
    numbers = np.arange(scan.shape[1]) if scan.numbers is None else scan.numbers
    return 2 * np.pi * numbers / (numbers[-1] + 1)


def estimate_angles(scan: Scan, sample: Block, like: Geometry | None, stalled: np.ndarray) -> Decision[np.ndarray]:
    """Return the angles of the sample's views.

    `like` is the geometry of a filter file for scans of this shape. In the views `stalled`, the stage stood still.
    """
    known, source = scan.angles, scan.angle_source
    if known is None and like:
        known, source = np.array(like.angles), "the filter file"
    if not scan.is_circular:
        angles, origin, warning = _angles_of_a_path(scan, known)[sample.views], f"They are from {source}.", ""
        origin = origin if known is not None else "A full turn is assumed; --angles or --angle-range gives others."
    elif known is not None:
        origin, angles = f"They are from {source}.", np.asarray(known)[sample.views]
        if len(stalled):
            angles, words = angles_after_stalls(
                sample.values, np.asarray(known), sample.views, stalled, cell_pitch(scan)
            )
            origin += f" The views show that the stage {words}."
        angles, note, warning = check_angles(sample.values, angles, cell_pitch(scan), scan.has_the_files_angles)
        origin += f" {note}." if note else ""
    else:
        numbers = np.arange(scan.shape[1]) if scan.numbers is None else scan.numbers
        numbers = numbers - np.searchsorted(stalled, np.arange(len(numbers)), side="right")
        angles, note, warning = guess_angles(sample.values, numbers[sample.views], numbers[-1] + 1, cell_pitch(scan))
        origin = f"{note}; --angles or --angle-range gives others."
    return Decision(angles, angles_in_words(angles, origin), warning)


def angles_in_words(angles: np.ndarray, origin: str) -> str:
    """Return the note on the range of the angles, which ends with a sentence on their `origin`."""
    ends = (angles[0], angles[-1]) if len(set(np.sign(np.diff(angles))) - {0}) < 2 else (angles.min(), angles.max())
    first, last = np.degrees(ends).round(3) + 0.0  # Adding zero takes the sign off a negative zero.
    return f"Angles: {first:g} to {last:g} degrees. {origin}"


def _shared_axis(sample: Block, setup: RowGeometry, each: list[Estimate]) -> Estimate:
    """Estimate one axis for all trial slices. `each` has the estimates of the single slices."""
    found = estimate_axis(sample.values, setup.angles, setup.pitch)
    if not is_sure(found, sample.values.shape[-1]):  # Slices of air may drown the others.
        found = min([found, *each], key=lambda one: one.error)
    if setup.is_wide and is_sure(found, sample.values.shape[-1]):  # The mismatch of a wide sample would do no better.
        return found
    return refined_axis(sample.values, setup, found, ignores_still=setup.is_wide)


def _given_axis(given: float, tilted: Axis | None, slices: int) -> Decision[Axis]:
    """Combine the user's axis with a measured tilt, if the axis agrees with that of the middle slice."""
    if tilted is None:
        return Decision(Axis(given))
    if abs(tilted.cell - given) <= 2 * SAME_AXIS:
        return Decision(tilted._replace(cell=given))
    warning = (
        f"The axis is tilted, from cell {tilted.at(0):.1f} at the top to {tilted.at(slices - 1):.1f} at the "
        f"bottom. --axis {given:g} is used for all. Leave it out to have the tilt corrected."
    )
    return Decision(Axis(given), warning=warning)


def uncertain_axis(found: Estimate, fallback: float, cells: int) -> Decision[Axis]:
    """Warn that the search failed. Use the uncertain axis only if it clearly differs from the `fallback`."""
    is_elsewhere = found.error < _ROUGHLY * cells and abs(found.axis - fallback) > 2 * found.error
    cell = round(float(found.axis), 2) if is_elsewhere else fallback
    caveat = f", and may be off by {found.error:.1f}" if is_elsewhere else ""
    return Decision(Axis(cell), warning=f"{FAILURE} Cell {cell:g} is used{caveat}.")


def fallback_axis(scan: Scan, given: float | None, like: Geometry | None) -> float:
    """Check a `given` axis. Return the axis to use if the search fails: a file's, or the detector's middle."""
    last, stored = scan.shape[2] - 1, scan.cone.axis if scan.cone else None
    if given is not None and not 0 <= real_number("axis", given) <= last:
        raise InputError(f"The axis must lie on the detector, from 0 to {last}, not at {given:g}.")
    return stored if stored is not None and 0 <= stored <= last else like.axis if like else last / 2


def _choose_axis(
    scan: Scan, sample: Block, setup: RowGeometry, given: float | None, like: Geometry | None, has_moved: bool
) -> Decision[Axis]:
    (slices, _, cells), angles, pitch = scan.shape, setup.angles, setup.pitch
    fallback = fallback_axis(scan, given, like)
    each = [estimate_axis(one[None], angles, pitch) for one in sample.values] if slices > 2 else []
    tilted = tilted_axis(sample.slices, each, (slices - 1) / 2) if each and not scan.cone else None
    found = _shared_axis(sample, setup, each) if given is None else Estimate(given, 0)
    if not scan.fan and not has_moved and (tilted or np.isfinite(found.error)):
        tilted = rolled_axis(scan, sample.views, angles, tilted or Axis(found.axis)) or tilted

    if given is not None:
        return _given_axis(given, tilted, slices)
    if tilted:
        return Decision(tilted, f"Axis: found at cell {tilted.cell:.2f}, in the middle slice.")
    if not is_sure(found, cells):
        return uncertain_axis(found, fallback, cells)
    cell = round(float(found.axis), 2)
    is_the_files = like is not None and abs(cell - fallback) <= SAME_AXIS
    return Decision(Axis(fallback if is_the_files else cell), f"Axis: found at cell {cell:.2f}.")


def estimate_rays(
    scan: Scan, sample: Block, angles: np.ndarray, given: float | None, like: Geometry | None, has_moved: bool = False
) -> Decision[Rays]:
    """Add the axis to the angles. It is measured in each slice of the sample, and in one pair of whole projections.

    The projections are read uncorrected, so they are not used if the sample `has_moved`.
    """
    setup = RowGeometry(angles, np.nan, cell_pitch(scan), is_truncated(torch.from_numpy(sample.values)))
    axis, note, warning = _choose_axis(scan, sample, setup, given, like, has_moved)
    # After a failed search, a rough axis still serves to find motion. An offset panel has not even a rough axis.
    is_known = not (scan.cone and setup.is_wide and warning)
    return Decision(Rays(angles, axis, setup.pitch, setup.is_wide, scan.cone, is_known), note, warning)
