"""Apply a recipe to another scan of its series. docs/recipes.md says what is kept, measured anew, or compared."""

from dataclasses import replace
from itertools import dropwhile

import threadpoolctl
import torch

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry
from learnfbp.models import Maker, Reconstructor
from learnfbp.scans.alignment.rays import angles_in_words
from learnfbp.scans.corrections.chain import TRIAL_SLICES
from learnfbp.scans.decision import Decision
from learnfbp.scans.imaging.geometry import choose_views
from learnfbp.scans.imaging.model import PADDED
from learnfbp.scans.imaging.rebinning import choose_rebinning
from learnfbp.scans.imaging.sample import of_most_variance, statistics_of
from learnfbp.scans.opening.beam import path_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.recipes.deciding import DecisionLog
from learnfbp.scans.recipes.next_rays import align_next_scan
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.series import check_series
from learnfbp.scans.recipes.sinograms import Sinograms
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.scans.resampling import spread_over

_KEPT = "Kept from the recipe: the distances, the pixels, the tube's corrections, the filter and the output's type."
_MEASURED = "Measured on this scan: the flats, the beam, dead cells, zingers, rings, motion and the sample's width."


def _model_for(
    recipe: Recipe, geometry: Geometry, scan: Scan, sinograms: Sinograms, network: Maker | None
) -> Decision[Reconstructor]:
    """Adapt the recipe's model: pad for this sample's width, and measure its noise but keep the detector's blur."""
    rows = spread_over(sinograms.rows, 1 if recipe.preparation.phase_width else TRIAL_SLICES)
    sample = torch.cat([sinograms(row, row + 1) for row in rows])
    file, given = recipe.model.as_file(), recipe.given.pad_edges
    found, flags = {"pad_edges": is_truncated(sample)}, {} if given is None else {"pad_edges": given}
    options = recipe.model.options_for_scan(file, found, flags)
    model = recipe.model.from_file(replace(file, options=options), geometry, network)
    if statistics := recipe.model.statistics:
        has_phase = bool(recipe.preparation.phase_width)
        model = model.for_scan(statistics_of(scan, sample, geometry, has_phase, statistics.blur))
    model.judge_once(of_most_variance(sample))
    model.stop_warning()
    return Decision(model, PADDED if options.get("pad_edges") else "")


def _notes_for_a_copy(recipe: Recipe, scan: Scan) -> list[str]:
    """Return the recipe's notes without those that name its own files, which the copy's outputs must not give away."""
    decided = dropwhile(lambda note: not note.startswith("Angles: "), recipe.notes)
    anew = {
        "Angles": angles_in_words(recipe.alignment.rays.angles, "They are the recipe's."),
        "Filter": f"Filter: {recipe.model.method}.",
    }
    return [*scan.notes, *(anew.get(note.split(":")[0], note) for note in decided)]


def transfer_recipe(recipe: Recipe, scan: Scan, network: Maker | None = None) -> Recipe:
    """Return the recipe itself for its own scan. For another, return one with that scan's own corrections."""
    own, steps = ScanRecord.of(scan), recipe.preparation
    check_series(recipe, scan, own)
    if own.fingerprint == recipe.source.fingerprint:
        is_copy = own.arguments.get("path") != recipe.source.arguments.get("path")
        return replace(recipe, source=own, notes=_notes_for_a_copy(recipe, scan) if is_copy else recipe.notes)
    log, scan = DecisionLog([*scan.notes, _KEPT, _MEASURED]), recipe.with_beam(scan)
    for name in ("flats", "darks"):
        if (path := own.arguments.get(name)) and path == recipe.source.arguments.get(name):
            log.notes.append(f"The {name} are those with which the recipe was made. --{name} gives others.")

    with threadpoolctl.threadpool_limits(1, "blas"):
        chain, decision = align_next_scan(recipe, scan)
    alignment, kept, sample = log(decision), chain.sample.views, torch.from_numpy(chain.sample.values)
    rays, taken = alignment.rays, log(choose_views(kept, steps.wanted, scan.shape[1]))
    if rays.cone:
        measured = path_of(chain.scan, rays.cone, kept[taken], rays.angles[taken], rays.axis.cell)
    else:
        measured = steps.measured.replace(angles=rays.angles[taken], axis=rays.axis.cell)
    is_rebinned = bool(log(choose_rebinning(measured, scan.fan, sample[:, taken])))
    steps = steps._replace(operations=tuple(chain.operations), kept=kept, measured=measured, is_rebinned=is_rebinned)
    sinograms = Sinograms(scan, steps)
    geometry = sinograms.rays.like(recipe.geometry)
    log.issue_warnings(chain, alignment, sample, geometry, None)
    model = log(_model_for(recipe, geometry, scan, sinograms, network))
    log.notes += [f"Geometry: {geometry}.", f"Filter: {model.method}."]
    found = {"source": own, "alignment": alignment, "shifts": chain.shifts, "preparation": steps, "geometry": geometry}
    return replace(recipe, **found, model=model, notes=log.notes, warnings=log.warnings, filter_note="")  # type: ignore[arg-type]
