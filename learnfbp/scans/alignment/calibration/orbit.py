"""Estimate the angles of a circular cone beam: the trial rows propose them, and a reprojection check decides."""

from collections.abc import Collection

import numpy as np

from learnfbp.geometry import Geometry
from learnfbp.scans.alignment.axis import FAILURE, SAME_AXIS, Axis, estimate_axis, is_sure
from learnfbp.scans.alignment.calibration import SKIPS, Calibration, as_stated, calibrate
from learnfbp.scans.alignment.calibration.fit import is_clearly_less
from learnfbp.scans.alignment.calibration.reprojection import may_turn_the_other_way
from learnfbp.scans.alignment.rays import Rays, angles_in_words, estimate_angles, estimate_rays
from learnfbp.scans.alignment.turn import NoWholeArcError
from learnfbp.scans.block import Block
from learnfbp.scans.decision import Decision
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import spread_over

_MOST_VIEWS = 256  # Whole projections that are read to find an axis.
_FULL_CIRCLE = "Whole projections show a full circle; --angles or --angle-range gives others."
_DIRECTION = "Whole projections show that the scan turns this way."


def _fits(found: Calibration) -> bool:
    return found.is_explained and bool(np.isfinite(found.misfit))


def _with_the_axis_of_all_rows(scan: Scan, sample: Block, rays: Decision[Rays]) -> Decision[Rays]:
    """Search for the axis again, in the mean of all rows. Opposite rays of a leaning axis meet in different rows."""
    views = spread_over(len(sample.views), _MOST_VIEWS)
    means = np.stack([rough_projections(scan, sample.views[[view]])[0].mean(0) for view in views])
    found = estimate_axis(means[None], rays.value.angles[views], rays.value.pitch)
    if not is_sure(found, scan.shape[2]) or abs(found.axis - rays.value.axis.cell) < SAME_AXIS:
        return rays
    cell = round(float(found.axis), 2)  # The calibration has yet to confirm it.
    return Decision(rays.value._replace(axis=Axis(cell), is_sure=False), warning=f"{FAILURE} Cell {cell:g} is used.")


def estimate_orbit(
    scan: Scan, sample: Block, axis: float | None, like: Geometry | None, stalled: np.ndarray, skipped: Collection[str]
) -> tuple[Decision[np.ndarray], Decision[Rays]]:
    """Return the angles, and the rays with a first axis. See `estimate_angles` and `calibrate` for the arguments."""

    def rays_for(angles: np.ndarray) -> Decision[Rays]:
        rays = estimate_rays(scan, sample, angles, axis, like)
        is_known = axis is not None or is_sure(estimate_axis(sample.values, angles, rays.value.pitch), scan.shape[2])
        return rays if is_known else _with_the_axis_of_all_rows(scan, sample, rays)

    def fitted(rays: Decision[Rays]) -> Calibration:
        return calibrate(scan, sample, rays.value, axis is not None, skipped, None).value

    def chosen(rays: Decision[Rays], origin: str, warning: str = "") -> tuple[Decision[np.ndarray], Decision[Rays]]:
        return Decision(rays.value.angles, angles_in_words(rays.value.angles, origin), warning), rays

    def full_circle() -> tuple[Calibration, Decision[Rays]]:
        places = np.arange(scan.shape[1]) if scan.numbers is None else scan.numbers
        both_ways = [rays_for(sign * 2 * np.pi * places[sample.views] / (places[-1] + 1)) for sign in (1, -1)]
        return min(((fitted(rays), rays) for rays in both_ways), key=lambda pair: pair[0].misfit)

    try:
        angles = estimate_angles(scan, sample, like, stalled)
    except NoWholeArcError as error:  # The rows fit no circle if the source's plane lies far from them.
        found, rays = full_circle()
        if not _fits(found):
            raise error from None
        return chosen(rays, _FULL_CIRCLE)
    rays = rays_for(angles.value)
    if scan.angles is None and like is None and angles.warning:  # The rows suggest a short scan.
        found, other = full_circle()
        if _fits(found) and not is_clearly_less(fitted(rays).misfit, found.misfit):
            return chosen(other, _FULL_CIRCLE)
    may_calibrate = SKIPS.keys() - set(skipped)
    if may_calibrate and may_turn_the_other_way(scan, sample, angles.value, as_stated(scan, rays.value).panel):
        other = rays_for(-angles.value)
        if is_clearly_less((found := fitted(other)).misfit, fitted(rays).misfit) and _fits(found):
            return chosen(other, _DIRECTION, angles.warning)
    return angles, rays
