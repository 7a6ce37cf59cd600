"""The faults of an X-ray tube: hardening, metal and scatter. They are fitted together, since each imitates the others.

A fan or a cone comes from a tube, so an even material that looks uneven is evidence enough. A parallel beam may have
one energy and a truly graded sample, so there the views themselves must show the fault.
"""

from collections.abc import Collection, Sequence

import numpy as np
import torch

from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.corrections.tube.from_views import Hardening, ViewsShow, is_more_consistent, what_views_show
from learnfbp.scans.corrections.tube.search import Found, is_wide, search
from learnfbp.scans.corrections.tube.terms import Weights, corrected
from learnfbp.scans.resampling import FEWEST_CELLS, FEWEST_VIEWS

NAMES = ("scatter", "hardening", "metal")  # In the order of application.
_MEANING = "Values are those of a thin piece, under the whole spectrum"
_NEGLIGIBLE = 0.05  # If the views allow no larger change of the thickest ray, there is no hardening to speak of.
_SHOWN = 0.005  # A smaller change would be printed as 0%.


def given_hardening(coefficient: float) -> Step:
    """Return the step for a coefficient of the user's."""
    return _one_term(coefficient, "as given")


def _one_term(coefficient: float, origin: str) -> Step:
    note = f"each line integral q becomes q {coefficient:+.3g} q^2, {origin}"
    return Step(note, Hardening(coefficient) if coefficient else None)


def _applied(trial: Trial, operations: Sequence[Operation]) -> np.ndarray:
    sample, read = trial.sample._replace(values=trial.sample.values.copy()), trial.read
    for operation in operations:
        sample, read = operation.on_sample(sample, read, trial.scan), operation.after(read, trial.scan)
    return sample.values


def _search_parallel(trial: Trial, wanted: Collection[str], shown: ViewsShow) -> Found:
    """Keep the result of a search only if it leaves the views clearly more consistent than the one term does."""
    assert trial.rays
    found = search(trial, wanted) if shown.is_clear else Found()
    operations = [one for one in (found.scatter, found.materials) if one]
    plain = [Hardening(shown.coefficient)] if "hardening" in wanted else []
    if operations and not is_more_consistent(
        _applied(trial, operations), _applied(trial, plain), trial.rays.setup, trial.view_order()
    ):
        return Found(has_metal=found.has_metal)
    return found


def _why_unknown(trial: Trial) -> str:
    assert trial.rays
    if is_wide(trial):
        return "cannot tell, since the sample is wider than the detector"
    if not trial.rays.pitch or np.ptp(trial.rays.angles) < np.pi:
        return "cannot tell from these views"
    return "cannot tell, since no material is even enough to judge it by"


def _hardening(trial: Trial, found: Found, shown: ViewsShow) -> Step:
    if found.fit and found.is_of_few_materials and found.materials:
        weights, thickest = found.materials.weights, found.materials.thickest
        rise = float(corrected(torch.tensor(thickest), None, Weights(weights.main), thickest)) / thickest - 1
        which = "the main material and denser parts" if weights.dense else "the main material"
        change = f", which raises the thickest ray by {rise:.0%}" if rise >= _SHOWN else ""
        evenness = f"The unevenness falls from {found.fit.before:.1%} to {found.fit.after:.1%}"
        return Step(f"undone for {which}{change}. {evenness}. {_MEANING}")
    if shown.coefficient and not (found.materials or found.scatter):
        return _one_term(shown.coefficient, f"which the views ask for. {_MEANING}")
    if found.is_even:
        return Step("none, since the main material is even")
    if shown.at_most < _NEGLIGIBLE and not found.has_metal:  # The thickest rays are then the metal's.
        return Step(f"none that changes a ray by over {shown.at_most:.0%}, as the views show")
    return Step(f"{_why_unknown(trial)}. If the middle of an even part looks dark, try --hardening 0.1")


def _scatter(trial: Trial, found: Found) -> Step:
    if found.scatter:
        note = f"removed. About {sum(found.scatter.weights):.0%} of what the sample absorbs had reached the detector"
        return Step(note, found.scatter)
    return Step(
        "none that makes the image uneven" if found.is_even or found.is_of_few_materials else _why_unknown(trial)
    )


def _metal(trial: Trial, found: Found, was_searched: bool) -> Step:
    if found.materials and found.materials.bridges:
        return Step("it blocks its rays, so those are bridged from a prior image. The metal is put back, too faint")
    if found.materials and found.materials.changes_metal:
        return Step("its streaks and dark bands are corrected. The metal keeps its own value, which is too low")
    if found.has_metal:
        return Step("found, but left as it is, since no correction made the image clearly more even")
    return Step("none in the rows that were searched" if was_searched else _why_unknown(trial))


def decide(trial: Trial, wanted: Collection[str]) -> dict[str, Step]:
    """Return the steps of the corrections that are `wanted`, in the order of their application."""
    assert trial.rays
    (_, views, cells), is_parallel = trial.sample.values.shape, not trial.rays.pitch
    can_search = trial.rays.is_sure and views >= FEWEST_VIEWS and cells >= FEWEST_CELLS
    found = search(trial, wanted) if can_search and not is_parallel else Found()
    shown = ViewsShow()
    if not found.is_of_few_materials:
        shown = what_views_show(trial.sample.values, trial.rays.setup, trial.view_order())
    if can_search and is_parallel:
        found = _search_parallel(trial, wanted, shown)
    was_searched = can_search and (shown.is_clear or not is_parallel)
    steps = _scatter(trial, found), _hardening(trial, found, shown), _metal(trial, found, was_searched)
    chosen = {name: step for name, step in zip(NAMES, steps, strict=True) if name in wanted}
    if found.materials:  # One operation serves both, and goes with the last of them.
        last = "metal" if "metal" in chosen else "hardening"
        chosen[last] = chosen[last]._replace(operation=found.materials)
    return chosen
