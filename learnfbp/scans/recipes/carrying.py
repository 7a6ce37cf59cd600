"""Carry a recipe to another scan of the same series."""

from dataclasses import replace
from typing import Any

import numpy as np
import threadpoolctl
import torch

from learnfbp.geometry import Geometry
from learnfbp.models import Maker, Reconstructor, built
from learnfbp.scans.corrections.chain import TRIAL_SLICES, Chain
from learnfbp.scans.corrections.settling import settle_as
from learnfbp.scans.imaging.geometry import choose_views
from learnfbp.scans.imaging.iterating import facts_of
from learnfbp.scans.imaging.model import richest
from learnfbp.scans.noise import CLEARLY
from learnfbp.scans.recipes.deciding import Log
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.sinograms import Sinograms
from learnfbp.scans.recipes.source import Source
from learnfbp.scans.resampling import spread_over
from learnfbp.scans.settle.axis import SAME_AXIS, estimate_axis, is_sure
from learnfbp.scans.settle.beam import path_of
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.rays import Rays, cell_pitch
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.stalls import angles_after_stalls

_KEPT = (
    "Kept from the recipe: the geometry with its axis and any tilt, the hardening, the filter and the output's window."
)
_MEASURED = "Measured on this scan: the flats, the beam, dead cells, zingers, rings and motion."


def _all_angles(recipe: Recipe, own: Source) -> Decision[np.ndarray]:
    """Return an angle for each view. Those that a file states are turned and mirrored as the recipe's own were."""
    kept, settled, stated = recipe.preparation.kept, recipe.settled.rays.angles, recipe.source.angles
    if stated is None or own.angles is None:
        places, step = np.arange(own.shape[1]), (settled[-1] - settled[0]) / (kept[-1] - kept[0])
        stalls = [view for operation in recipe.preparation.operations for view in operation.stalled_views()]
        even = settled[0] + step * (places - kept[0])
        if stalls:  # The recipe's own stage stood still, and this one need not have.
            return Decision(
                settled[0] + np.median(np.diff(settled)) * (places - kept[0]), "Angles: the recipe's steps."
            )
        return Decision(even + np.interp(places, kept, settled - even[kept]), "Angles: the recipe's.")
    sign = 1 if np.dot(np.diff(settled), np.diff(stated[kept])) > 0 else -1
    turn = settled[0] - sign * stated[kept[0]]
    return Decision(sign * own.angles + turn, "Angles: this scan's own, in the direction that the recipe has.")


def _about_the_axis(chain: Chain, rays: Rays) -> Decision[None]:
    """The recipe's axis is kept, but a stage may have moved since. On a half circle, no other check would show that."""
    if not chain.scan.is_circular:
        return Decision(None)
    found = estimate_axis(chain.sample.values, rays.angles, rays.pitch)
    if not is_sure(found, chain.scan.shape[2]) or abs(found.axis - rays.axis.cell) <= SAME_AXIS + CLEARLY * found.error:
        return Decision(None)
    where = f"This scan has its axis at cell {found.axis:.1f}, and the recipe's {rays.axis.cell:.1f} is used."
    return Decision(None, warning=f"{where} Expect double edges. Make a new recipe for it.")


def _model_for(
    recipe: Recipe, geometry: Geometry, scan: Scan, sinograms: Sinograms, network: Maker | None
) -> Reconstructor:
    """An iteration keeps the detector's blur, and measures the noise and the extent of this sample."""
    model: Any = built(recipe.model.as_file(), geometry, network)
    rows = spread_over(sinograms.rows, 1 if recipe.preparation.phase_width else TRIAL_SLICES)
    sample = torch.cat([sinograms(row, row + 1) for row in rows])
    if facts := getattr(recipe.model, "facts", None):
        model.facts = facts_of(scan, sample, geometry, bool(recipe.preparation.phase_width), facts.blur)
    model.judge_once(richest(sample))
    model.stop_warning()
    return model


def carried(recipe: Recipe, scan: Scan, network: Maker | None = None) -> Recipe:
    """Return the recipe itself for its own scan. For another, return one with that scan's own corrections."""
    own, steps = Source.of(scan), recipe.preparation
    if own.fingerprint == recipe.source.fingerprint:
        return replace(recipe, source=own)
    recipe.source.check_same_kind(own, scan.data.path)
    log, scan = Log([*scan.notes, _KEPT, _MEASURED]), recipe.with_beam(scan)
    for name in ("flats", "darks"):
        if (path := own.arguments.get(name)) and path == recipe.source.arguments.get(name):
            log.notes.append(f"The {name} are those that the recipe names, {path}. --{name} gives others.")

    with threadpoolctl.threadpool_limits(1, "blas"):
        chain, stated = Chain(scan, steps.skipped), log(_all_angles(recipe, own))
        kept = chain.sample.views
        angles = stated[kept]
        if len(chain.stalled):
            angles, _ = angles_after_stalls(chain.sample.values, stated, kept, chain.stalled, cell_pitch(scan))
        settled = log(settle_as(chain, recipe.settled, angles))
    for operation in (one for one in steps.operations if one.holds_for_series):
        chain.add_operation(operation)

    rays, taken = settled.rays, log(choose_views(kept, steps.wanted, scan.shape[1]))
    log(_about_the_axis(chain, rays))
    if rays.cone:
        measured = path_of(chain.scan, rays.cone, kept[taken], rays.angles[taken], rays.axis.cell)
    else:
        measured = steps.measured.replace(angles=rays.angles[taken])
    steps = steps._replace(operations=tuple(chain.operations), kept=kept, measured=measured)
    sinograms = Sinograms(scan, steps)
    geometry = sinograms.geometry_like(recipe.geometry)
    log.judge(chain, settled, torch.from_numpy(chain.sample.values), geometry, None)
    model = _model_for(recipe, geometry, scan, sinograms, network)
    log.notes += [f"Geometry: {geometry}.", f"Filter: {model.method}."]
    found = {"source": own, "settled": settled, "shifts": chain.shifts, "preparation": steps, "geometry": geometry}
    return replace(recipe, **found, model=model, notes=log.notes, warnings=log.warnings, filter_note="")  # type: ignore[arg-type]
