"""Estimate the axis of a helix, a laminography or a table of vectors, and check the path against the data."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry, ParallelGeometry
from learnfbp.scans.alignment.axis import Axis, is_sure
from learnfbp.scans.alignment.calibration.binned_views import is_too_small
from learnfbp.scans.alignment.calibration.fit import UNEXPLAINED, Fit
from learnfbp.scans.alignment.calibration.paths import PathViews, Setup
from learnfbp.scans.alignment.helix import helix_axis, rows_seen_twice
from learnfbp.scans.alignment.mirror import FAILED, Estimate, mirror_axis
from learnfbp.scans.alignment.orbit import is_full_circle
from learnfbp.scans.alignment.rays import Rays, cell_pitch, fallback_axis, uncertain_axis
from learnfbp.scans.block import Block
from learnfbp.scans.decision import Decision, together
from learnfbp.scans.opening.beam import path_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.system.checks import InputError

_BETTER = 2  # A table of vectors has a mistake if mending that makes its misfit this many times smaller.
_OTHER_WAY = "Direction: whole projections show that the scan turns the other way, so the angles are negated."
_KEEP = "--skip tilt keeps the given one."


def _middle_of_the_mean(sample: Block, angles: np.ndarray) -> Estimate:
    """Find the axis from the mean view of whole turns, which is symmetric about the axis even if that leans."""
    if not is_full_circle(angles):
        return FAILED
    means = ParallelGeometry(1, angles / 2).view_weights() @ sample.values
    return mirror_axis(means, means)


def _axis_from_rows(scan: Scan, sample: Block, read: Callable[[int, int], Block], setup: Setup) -> Estimate:
    """Estimate the axis on the detector's own cells, which are finer than the bins of the fit."""
    if setup.cone.vectors is not None:
        return FAILED
    if setup.cone.lean or not setup.cone.pitch:
        return _middle_of_the_mean(sample, setup.angles)
    helix: Any = path_of(scan, setup.cone, sample.views, setup.angles, setup.axis)
    rows = rows_seen_twice(helix)
    return helix_axis(helix, rows, np.concatenate([read(row, row + 1).values for row in rows]))


def _about_a_number(name: str, given: float, found: float, sense: int, unit: str = "") -> Decision[None]:
    """`sense` is -1 if the angles have been negated, which negates the number too."""
    if found == sense * given:
        return Decision(None, f"{name.capitalize()}: {found:g}{unit}. The views ask for no other.")
    warning = f"The views fit a {name} of {found:.4g}{unit}, and not {given:g}, so that is used. {_KEEP}"
    return Decision(None, f"{name.capitalize()}: {found:.4g}{unit}, as the views ask.", warning)


def _about_the_changes(nominal: Setup, found: Setup) -> Decision[None]:
    sense = 1 if np.array_equal(found.angles, nominal.angles) else -1
    decisions = [Decision(None, _OTHER_WAY)] if sense < 0 else []
    if nominal.cone.pitch:
        decisions.append(_about_a_number("pitch", nominal.cone.pitch, found.cone.pitch, sense))
    if nominal.cone.lean:
        given, fitted = (math.degrees(one.cone.lean) for one in (nominal, found))
        decisions.append(_about_a_number("lean", given, fitted, sense, " degrees"))
    return together(None, *decisions)


def _about_a_misfit(views: PathViews, nominal: Setup) -> str:
    """Return the warning for a path that does not fit. Vectors are not mended, since the mends mirror each other."""
    if nominal.cone.vectors is None:
        names = "".join(f"the {name}, " for name in ("pitch", "lean") if getattr(nominal.cone, name))
        return f"No object explains the views on this path. Check {names}the angles, the axis and the distances."
    words, misfit = views.likeliest_mistake(nominal)
    if misfit * _BETTER < views.misfit(nominal):
        return f"The views fit the vectors far better with {words}. Check the table."
    return "No object explains the views along these vectors. Check their order and units."


def _fitted(scan: Scan, sample: Block, nominal: Setup, names: list[str]) -> Decision[tuple[Setup, Fit | None]]:
    """Return the fitted path, if that explains the views, and else the nominal one."""
    if not names or is_too_small(scan, nominal.angles):
        return Decision((nominal, None), "The path is taken as given, and not checked against the views.")
    views = PathViews(scan, sample, nominal)
    found, fit = views.best(nominal, names)
    if not fit.misfit < UNEXPLAINED:
        return Decision((nominal, None), warning=_about_a_misfit(views, nominal))
    return together((found, fit), _about_the_changes(nominal, found))


def _of_vectors(scan: Scan, sample: Block, nominal: Setup, skipped: Collection[str]) -> Decision[Setup]:
    fitted = _fitted(scan, sample, nominal, [] if "tilt" in skipped else ["axis"])
    found, fit = fitted.value
    if fit is None:
        return together(nominal, fitted)
    if not fit.has_moved_the_axis(found.axis - nominal.axis):
        return Decision(nominal, "Vectors: a coarse volume explains the views along them.")
    moved = f"{found.axis - nominal.axis:+.2f} cells from where the vectors have it"
    return Decision(found, f"Axis: found {moved}, so their detector is moved. {_KEEP}")


def estimate_path(
    scan: Scan,
    sample: Block,
    read: Callable[[int, int], Block],
    angles: np.ndarray,
    given: float | None,
    like: Geometry | None,
    skipped: Collection[str],
) -> Decision[Rays]:
    """Return the rays of a path, with its fitted numbers. `read` gives rows as line integrals."""
    assert scan.cone is not None
    is_wide, cells = is_truncated(torch.from_numpy(sample.values)), scan.shape[2]
    if scan.cone.vectors is not None:
        if given is not None:
            raise InputError("--vectors gives the whole geometry. Leave out --axis.")
        nominal = Setup(scan.cone, angles, path_of(scan, scan.cone, sample.views, angles, 0).axis)
        table = _of_vectors(scan, sample, nominal, skipped)
        return together(Rays(angles, Axis(table.value.axis), 0.0, is_wide, table.value.cone), table)

    nominal = Setup(scan.cone, angles, fallback_axis(scan, given, like) if given is None else given)
    first = FAILED if given is not None else _axis_from_rows(scan, sample, read, nominal)
    nominal = nominal.with_axis(uncertain_axis(first, nominal.axis, cells).value.cell)
    names = [name for name in ("pitch", "lean") if getattr(scan.cone, name)] + ["axis"] * (given is None)
    fitted = _fitted(scan, sample, nominal, [] if "tilt" in skipped else names)
    setup, fit = fitted.value
    if given is not None:
        axis = Decision(Axis(given))
    else:
        found = first if setup is nominal else _axis_from_rows(scan, sample, read, setup)
        if fit and (fit.has_moved_the_axis(setup.axis - found.axis) or not is_sure(found, cells)):
            found = Estimate(setup.axis, fit.axis_error)
        axis = Decision(Axis(round(float(found.axis), 2)), f"Axis: found at cell {found.axis:.2f}.")
        axis = axis if is_sure(found, cells) else uncertain_axis(found, nominal.axis, cells)
    return together(Rays(setup.angles, axis.value, cell_pitch(scan), is_wide, setup.cone), axis, fitted)
