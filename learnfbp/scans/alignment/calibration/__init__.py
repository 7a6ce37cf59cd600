"""Fit the geometry of a cone-beam scanner, as a whole, to some binned projections.

The measure is the misfit: the share of the views' variance that the reprojection of a coarse volume leaves unexplained.
Unlike the mismatch, it holds in all rows, on any arc, and for offset panels. docs/cones.md has the method.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.axis import SAME_AXIS
from learnfbp.scans.alignment.calibration.binned_views import is_too_small, read_binned_views
from learnfbp.scans.alignment.calibration.fit import UNEXPLAINED, VISIBLE
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.panel_fit import fit_panel
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block
from learnfbp.scans.decision import Decision
from learnfbp.scans.noise import SIGMAS
from learnfbp.scans.opening.scan import Scan

# The panel's parameters that each name in `--skip` keeps fixed.
SKIPS = {"tilt": ("middle_row", "roll", "yaw"), "opening": ("distance",), "motion": ("slide", "sway", "sink", "sag")}
_HOPELESS = 0.5  # Above this misfit the fit has failed, and its parameters are discarded.
_LEAST_OVERLAP = 0.5  # If less of the panel is seen from both sides, a yaw is kept only as the chief fault.
_NO_YAW = "Yaw: none found, but a panel that is offset so far hardly shows one. Give --yaw if you know it."
_FAR_OFF = "the axis, the angles or the source's plane are far off. Try --axis, --angle-range, --middle-row or --lean"
_CAUSES = {
    "middle_row": "the source's plane lies elsewhere, or the axis leans. Try --middle-row or --lean",
    "roll": "the panel is rolled. Try --roll",
    "yaw": "the panel is yawed. Try --yaw",
    "distance": "the spacing or a distance is wrong. Check --detector-spacing and --cone",
}
_REALIGNED = "the scanner has changed since the recipe was made. Leave out --recipe"
_MOVED = "the source or the sample moved. Check that it is held firmly"


class Calibration(NamedTuple):
    """The geometry of a cone's panel.

    Attributes:
        panel: All parameters, whether they were given, read or fitted.
        turn: The angle that is added to all views, for a sample that was moved sideways.
        has_axis: Whether the axis is from this fit, and not from the rows near the source's plane.
        cause: The likeliest cause of the remaining misfit, in words, with the flag that mends it.
        misfit: The share of the views' variance that no volume explains. It is NaN if nothing was fitted.
    """

    panel: Panel
    turn: float = 0.0
    has_axis: bool = False
    cause: str = _MOVED
    misfit: float = math.nan

    @property
    def is_explained(self) -> bool:
        """Whether the misfit is small, or was not measured."""
        return not self.misfit >= UNEXPLAINED

    def numbers(self, angles: np.ndarray) -> dict[str, str]:
        """Return the panel's parameters as text, under their names, for the report."""
        panel, (sideways, upwards) = self.panel, np.ptp(self.panel.drift(angles), axis=0)
        return {
            "the axis, in cells": f"{panel.axis:.2f}",
            "the source's plane, in rows": f"{panel.middle_row:.1f}",
            "the source's distance, in cells": f"{panel.distance:.1f}",
            **{f"{name}, in degrees": f"{math.degrees(getattr(panel, name)):.2f}" for name in ("roll", "yaw", "lean")},
            "drift, in cells and rows": f"{sideways:.1f}, {upwards:.1f}",
            "the unexplained share of the views": "not measured" if math.isnan(self.misfit) else f"{self.misfit:.2%}",
        }


def as_stated(scan: Scan, rays: Rays) -> Calibration:
    """Return the calibration that the file and the flags state, without any fit.

    If the sample was moved sideways, the ray through the axis no longer meets the panel squarely. That is a yaw.
    """
    assert scan.cone is not None
    cone, half = scan.cone, scan.shape[2] / 2
    centre = rays.axis.cell if cone.centre is None or "yaw" in cone.given else cone.centre
    aside = math.atan((rays.axis.cell - centre) * rays.pitch)
    aside = aside if abs(aside) * half**2 * rays.pitch >= VISIBLE else 0.0
    distance = 1 / rays.pitch / math.cos(aside)
    panel = Panel(distance, cone.row_spacing, rays.axis.cell, scan.middle_row, cone.roll, cone.yaw + aside)
    return Calibration(panel, -aside)


def _about_the_plane(panel: Panel, nominal: Panel, scan: Scan) -> Decision[Panel]:
    """Explain a fitted middle row: as the source's plane if it lies on the panel, and else as a lean of the axis.

    Both explanations give the same views, of objects that differ by a distortion.
    """
    rows, _, cells = scan.shape
    leaning, row = panel.leaning(rows), f"{panel.middle_row:.1f}"
    lean = f"{math.degrees(leaning.lean):.1f}"
    differs = abs(math.tan(leaning.lean)) * rows * panel.aspect * cells / 4 / panel.distance >= VISIBLE
    same = "The views cannot tell the two apart, and the outer slices differ in scale."
    if 0 <= panel.middle_row <= rows - 1:
        others = f"--middle-row gives another. If the axis leans instead, pass --lean {lean}."
        warning = f"The source's plane is taken at row {row}. {others} {same}"
        note = f"Source's plane: found at row {row}, and not at {nominal.middle_row:g}. --middle-row overrules that."
        return Decision(panel, note, warning if differs else "")
    flag = f"{scan.in_file(panel.middle_row):.1f}"
    warning = f"The axis is taken to lean by {lean} degrees. If the panel is upright, pass --middle-row {flag}. {same}"
    note = f"Lean: {lean} degrees, since the source's plane misses the panel. --lean overrules that."
    return Decision(leaning, note, warning if differs else "")


def _in_words(panel: Panel, changed: Collection[str], nominal: Panel, scan: Scan) -> Decision[Panel]:
    """Return the fitted panel, with the notes and warnings on a changed distance or middle row."""
    notes, warnings = [], []
    if "distance" in changed:
        assert scan.detector_spacing
        factor = nominal.distance / panel.distance
        spacing = factor * scan.detector_spacing / scan.binning
        warnings.append(
            f"The cone opens {factor:.3g} times as wide as the spacing and the distances say, and that is used. "
            "The views cannot tell which is wrong, so check the voxels' size. If it is the spacing, as after another "
            f"binning, pass --detector-spacing {spacing:.3g}. --skip opening overrules it."
        )
    if "middle_row" in changed:
        panel, note, warning = _about_the_plane(panel, nominal, scan)
        notes, warnings = [note], [*warnings, warning]
    return Decision(panel, "\n".join(notes), "\n".join(filter(None, warnings)))


def with_own_drift(
    known: Calibration,
    scan: Scan,
    sample: Block,
    angles: np.ndarray,
    skipped: Collection[str],
    shifts: np.ndarray | None,
) -> Calibration:
    """Return the calibration of an earlier scan, with the drift of this one."""
    still = known._replace(panel=known.panel._replace(**dict.fromkeys(SKIPS["motion"], 0.0)), misfit=math.nan)
    if "motion" in skipped or is_too_small(scan, angles):
        return still
    binned = read_binned_views(scan, sample, angles, still.panel.axis, shifts)
    panel, fit = fit_panel(binned, still.panel, SKIPS["motion"])
    return still._replace(panel=panel, cause=_REALIGNED, misfit=fit.misfit)


def calibrate(
    scan: Scan, sample: Block, rays: Rays, keeps_axis: bool, skipped: Collection[str], shifts: np.ndarray | None
) -> Decision[Calibration]:
    """Fit the parameters that are neither given nor `skipped`. `shifts` are the file's recorded shifts, to undo."""
    assert scan.cone is not None
    nominal = as_stated(scan, rays)
    names = [name for step, own in SKIPS.items() if step not in skipped for name in own if name not in scan.cone.given]
    if not names or is_too_small(scan, rays.angles):
        return Decision(nominal)
    cells = scan.shape[2]
    hides_yaw = "yaw" in names and 2 * min(rays.axis.cell, cells - 1 - rays.axis.cell) < _LEAST_OVERLAP * cells
    names = names if keeps_axis else ["axis", *names]
    binned = read_binned_views(scan, sample, rays.angles, rays.axis.cell, shifts)
    panel, fit = fit_panel(binned, nominal.panel, names, faint="yaw" if hides_yaw else "")
    doubts_the_axis = keeps_axis and fit.misfit >= UNEXPLAINED and not fit.changed  # It alone has not been tried.
    if fit.misfit > _HOPELESS or doubts_the_axis:
        return Decision(nominal._replace(cause=_FAR_OFF, misfit=fit.misfit))
    is_explained, is_clear = fit.misfit < UNEXPLAINED, fit.has_moved_the_axis(panel.axis - rays.axis.cell)
    is_found = is_explained and SIGMAS * fit.axis_error < max(SAME_AXIS, binned.bin[0] / 10)
    has_axis = not keeps_axis and (bool(fit.changed) or (is_found and (is_clear or not rays.is_sure)))
    panel, note, warning = _in_words(panel, fit.changed, nominal.panel, scan)
    note = f"{note}\n{_NO_YAW}".strip() if hides_yaw and "yaw" not in fit.changed else note
    panel = panel._replace(axis=round(panel.axis, 2) if has_axis else rays.axis.cell)
    cause = _CAUSES.get(fit.suspect, _MOVED)
    return Decision(Calibration(panel, nominal.turn, has_axis, cause, fit.misfit), note, warning)
