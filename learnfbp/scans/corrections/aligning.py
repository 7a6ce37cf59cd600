"""Estimate the geometry, and decide on the corrections that need it. The two alternate, as each helps the other."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry
from learnfbp.scans.alignment.axis import Axis
from learnfbp.scans.alignment.calibration import Calibration, calibrate, with_own_drift
from learnfbp.scans.alignment.calibration.orbit import estimate_orbit
from learnfbp.scans.alignment.calibration.reprojection import refutes_shifts
from learnfbp.scans.alignment.paths import estimate_path
from learnfbp.scans.alignment.rays import Rays, cell_pitch, estimate_angles, estimate_rays
from learnfbp.scans.corrections import Needs
from learnfbp.scans.corrections.chain import Chain
from learnfbp.scans.corrections.motion.recorded import DIRECTIONS
from learnfbp.scans.corrections.step import Step
from learnfbp.scans.corrections.upright import step_for
from learnfbp.scans.decision import Decision, together
from learnfbp.scans.opening.scan import Scan


class Alignment(NamedTuple):
    """The rays of the corrected views, and the calibration of a cone."""

    rays: Rays
    calibration: Calibration | None = None


def _on_the_upright_panel(scan: Scan, calibration: Calibration, is_resampled: bool) -> tuple[Scan, float]:
    """Return the scan with the upright panel's lengths, and its axis. The magnification and voxel size stay."""
    assert scan.fan and scan.cone and scan.detector_spacing
    panel, scale = calibration.panel.upright(*scan.shape[::2]) if is_resampled else (calibration.panel, 1.0)
    spacing = scan.detector_spacing * scale
    factor = panel.distance * spacing / scan.fan[1]
    fan = scan.fan if math.isclose(factor, 1) else (scan.fan[0] * factor, scan.fan[1] * factor)
    cone = scan.cone._replace(middle_row=panel.middle_row, row_spacing=panel.aspect)
    return replace(scan, fan=fan, detector_spacing=spacing, cone=cone), panel.axis


def _recorded_shifts(chain: Chain, rays: Rays) -> np.ndarray | None:
    """Decide on the shifts that the file records. Return the (views, 2) shifts that are undone, if any."""
    if chain.scan.shifts is not None:
        chain.extend(Needs.ROUGH_AXIS, rays)
    return np.column_stack([chain.shifts[one] for one in DIRECTIONS]) if DIRECTIONS[0] in chain.shifts else None


def _levelled(chain: Chain, rays: Rays, calibration: Calibration, recorded: np.ndarray | None) -> Rays:
    """Resample a cone onto an upright panel, and return that panel's rays.

    Stripes are removed first, while each still lies in one column. With a yaw that would fail, so they come later.
    """
    panel, step = calibration.panel, step_for(calibration.panel, rays.angles, chain.scan.shape)
    chain.refutes_shifts = partial(refutes_shifts, chain.scan, chain.sample, rays.angles, panel, recorded)
    upright, axis = _on_the_upright_panel(chain.scan, calibration, bool(step.operation))
    rays = rays._replace(pitch=cell_pitch(upright), cone=upright.cone, is_sure=rays.is_sure or calibration.has_axis)
    if step.operation and not panel.yaw:
        rolled = Axis(panel.axis, panel.middle_row, -panel.roll * panel.aspect)
        chain.extend(Needs.ROUGH_AXIS, rays._replace(axis=rolled))
    chain.take_panel(upright, step if step.operation or "tilt" in chain.skipped else Step("none"))
    return rays._replace(angles=rays.angles + calibration.turn, axis=Axis(axis))


def estimate_geometry(chain: Chain, axis: float | None, like: Geometry | None) -> Decision[Alignment]:
    """Return the geometry, and add all remaining corrections to the `chain`.

    `axis` is the user's, and `like` is the geometry of a filter file.
    """
    scan = chain.scan
    if scan.cone and scan.is_circular:
        angles, found = estimate_orbit(scan, chain.sample, axis, like, chain.stalled, chain.skipped)
    elif scan.is_circular:
        angles = estimate_angles(scan, chain.sample, like, chain.stalled)
        found = estimate_rays(scan, chain.sample, angles.value, axis, like)
    else:
        angles = estimate_angles(scan, chain.sample, like, chain.stalled)
        found = estimate_path(scan, chain.sample, chain.read, angles.value, axis, like, chain.skipped)
    rays, may_search_again = found.value, scan.is_circular
    fitted: Decision[Any] = Decision(None)
    if scan.cone and scan.is_circular:
        recorded = _recorded_shifts(chain, rays)
        fitted = calibrate(scan, chain.sample, rays, axis is not None, chain.skipped, recorded)
        rays = _levelled(chain, rays, fitted.value, recorded)
        may_search_again = not fitted.value.has_axis and rays.axis.cell == found.value.axis.cell
        if fitted.value.has_axis:
            found = Decision(rays, f"Axis: found at cell {fitted.value.panel.axis:.2f}.")
    drifts = len(chain.shifts)
    chain.extend(Needs.ROUGH_AXIS, rays)
    chain.extend(Needs.UPRIGHT_PANEL, rays)
    has_moved = len(chain.shifts) > drifts or scan.shifts is not None
    # The first search ignores stripes only on a wide sample. So only there a successful search need not be repeated.
    if may_search_again and (has_moved or found.warning or not rays.is_wide):
        found = estimate_rays(chain.scan, chain.sample, rays.angles, axis, like, has_moved=bool(chain.shifts))
        rays = found.value
    chain.extend(Needs.FINAL_AXIS, rays)
    return together(Alignment(rays, fitted.value), angles, found, fitted, chain.said())


def reuse_geometry(chain: Chain, known: Alignment, angles: np.ndarray) -> Decision[Alignment]:
    """Take the geometry `known` from an earlier scan, and add this scan's own corrections to the `chain`."""
    scan, (rays, calibration) = chain.scan, known
    rays = rays._replace(angles=angles, is_wide=is_truncated(torch.from_numpy(chain.sample.values)))
    if calibration:
        panel = calibration.panel
        if not (panel.roll or panel.yaw or panel.lean):  # The last search for the axis came after the calibration.
            calibration = calibration._replace(panel=panel._replace(axis=rays.axis.cell))
        raw = rays._replace(angles=angles - calibration.turn, axis=Axis(calibration.panel.axis), pitch=cell_pitch(scan))
        recorded = _recorded_shifts(chain, raw)
        calibration = with_own_drift(calibration, scan, chain.sample, raw.angles, chain.skipped, recorded)
        rays = _levelled(chain, raw, calibration, recorded)._replace(axis=rays.axis)
    chain.extend(Needs.ROUGH_AXIS, rays)
    chain.extend(Needs.UPRIGHT_PANEL, rays)
    return together(Alignment(rays, calibration), chain.said())
