"""Find the angles and the axis of the next scan of a series. The recipe's stay unless the views contradict them."""

from dataclasses import replace

import numpy as np

from learnfbp.scans.alignment.axis import FAILURE, SAME_AXIS, Axis
from learnfbp.scans.alignment.rays import estimate_angles, estimate_rays
from learnfbp.scans.corrections.aligning import Alignment, estimate_geometry, reuse_geometry
from learnfbp.scans.corrections.chain import Chain
from learnfbp.scans.decision import Decision, together
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.system.checks import InputError


def _recipes_angles(recipe: Recipe, views: int) -> np.ndarray:
    """Return an angle for each view, also for those that the recipe's own scan has lost."""
    kept, calibration, places = recipe.preparation.kept, recipe.alignment.calibration, np.arange(views)
    angles = recipe.alignment.rays.angles - (calibration.turn if calibration else 0)
    if any(operation.stalled_views() for operation in recipe.preparation.operations):
        return angles[0] + np.median(np.diff(angles)) * (places - kept[0])  # This stage need not have stood still.
    even = angles[0] + (angles[-1] - angles[0]) / (kept[-1] - kept[0]) * (places - kept[0])
    return even + np.interp(places, kept, angles - even[kept])


def _direction(recipe: Recipe, scan: Scan) -> int:
    """Return -1 if a scan's stated angles must be reversed, as the recipe has found for this scanner."""
    first, steps = recipe.source.angles, np.diff(recipe.alignment.rays.angles)
    if first is not None:
        return 1 if np.dot(steps, np.diff(first[recipe.preparation.kept])) > 0 else -1
    assert scan.angles is not None
    is_opposite = np.median(steps) * np.median(np.diff(scan.angles)) < 0
    return -1 if is_opposite and scan.fan else 1


def _with_angles(recipe: Recipe, scan: Scan, chain: Chain) -> tuple[Scan, Decision[np.ndarray]]:
    """Return the scan and its checked angles: its own, or else the recipe's, or else those that its views show."""
    if scan.angles is not None:
        sign = _direction(recipe, scan)
        source = scan.angle_source + (", reversed as in the recipe" if sign < 0 else "")
        scan = replace(scan, angles=sign * scan.angles, angle_source=source)
    else:
        borrowed = replace(scan, angles=_recipes_angles(recipe, scan.shape[1]), angle_source="the recipe")
        if not (angles := estimate_angles(borrowed, chain.sample, None, chain.stalled)).warning:
            return borrowed, angles
    return scan, estimate_angles(scan, chain.sample, None, chain.stalled)


def _has_recipes_flag(recipe: Recipe, scan: Scan) -> bool:
    """Tell whether a scan's file has no angles, and it has got those of the flag with which the recipe was made."""
    first, own = recipe.source.angles, scan.angles
    if first is None or own is None or (scan.stated and scan.stated.angles is not None):
        return False
    return np.array_equal(np.abs(first), np.abs(own))


def _is_as_before(recipe: Recipe, axis: Axis, scan: Scan) -> bool:
    """Tell whether the data puts the axis where the recipe has it, or where --axis has overruled it before."""
    overruled = recipe.given.overruled_axis
    if overruled is not None and abs(axis.cell - overruled) <= SAME_AXIS:
        return True
    own = recipe.alignment.rays.axis
    if "tilt" in recipe.preparation.skipped:
        return abs(axis.cell - own.cell) <= SAME_AXIS
    return all(abs(axis.at(row) - own.at(row)) <= SAME_AXIS for row in (0, scan.shape[0] - 1))


def _is_confirmed(recipe: Recipe, chain: Chain, angles: np.ndarray) -> bool:
    """Tell by a quick search, before any correction uses it, whether this scan has the recipe's axis."""
    scan, calibration = chain.scan, recipe.alignment.calibration
    if not scan.is_circular:
        return scan.cone is not None and scan.cone.vectors is not None  # The recipe's vectors hold for its series.
    rays, _, warning = estimate_rays(scan, chain.sample, angles, None, None)
    if calibration and not warning and abs(rays.axis.cell - calibration.panel.axis) <= SAME_AXIS:
        return True
    return not warning and _is_as_before(recipe, rays.axis, scan)


def _searched(recipe: Recipe, scan: Scan) -> tuple[Chain, Decision[Alignment]]:
    """Estimate the geometry as a run without a recipe does."""
    own = scan if scan.is_circular else replace(scan, cone=recipe.alignment.rays.cone)
    chain = Chain(own, recipe.preparation.skipped)
    return chain, estimate_geometry(chain, None, None)


def _has_moved(recipe: Recipe, kept: Alignment, found: Decision[Alignment], scan: Scan) -> bool:
    """Tell whether a search has clearly found another geometry than the one that is `kept` from the recipe."""
    rays, calibration = found.value
    if FAILURE in found.warning:
        return False
    if calibration and kept.calibration and calibration.is_explained and not kept.calibration.is_explained:
        return True
    own, old = rays.cone, kept.rays.cone
    if own and old and not scan.is_circular and (own.pitch, own.lean) != (old.pitch, old.lean):
        return True
    return not _is_as_before(recipe, rays.axis, scan)


def _with_the_tube(recipe: Recipe, chain: Chain, alignment: Alignment) -> Chain:
    """Add the recipe's corrections of hardening, metal and scatter, which hold for the whole series."""
    for operation in recipe.preparation.operations:
        if operation.holds_for_series:
            chain.add_operation(operation.for_next_scan(chain.scan, alignment.rays))
    return chain


def align_next_scan(recipe: Recipe, scan: Scan) -> tuple[Chain, Decision[Alignment]]:
    """Return all corrections of the next scan, and its rays."""
    chain, calibration = Chain(scan, recipe.preparation.skipped), recipe.alignment.calibration
    scan, angles = _with_angles(recipe, scan, chain)
    if angles.warning and angles.warning not in recipe.warnings and _has_recipes_flag(recipe, scan):
        raise InputError(
            f"The views of {scan.data.path} contradict the angles that the recipe was given. "
            "Give its own with --angles or --angle-range, or make a new recipe."
        )
    is_confirmed = _is_confirmed(recipe, chain, angles.value)
    kept = reuse_geometry(chain, recipe.alignment, angles.value + (calibration.turn if calibration else 0))
    if not is_confirmed or (kept.value.calibration and not kept.value.calibration.is_explained):
        own_chain, found = _searched(recipe, scan)
        if _has_moved(recipe, kept.value, found, scan):
            cells = found.value.rays.axis.cell, recipe.alignment.rays.axis.cell
            note = "This scan has its axis at cell {:.1f}, and the recipe at {:.1f}. It gets a geometry of its own."
            return _with_the_tube(recipe, own_chain, found.value), together(
                found.value, Decision(None, note.format(*cells)), found
            )
    chain = _with_the_tube(recipe, chain, kept.value)
    return chain, together(kept.value, Decision(None, "The axis and any tilt are the recipe's."), angles, kept)
