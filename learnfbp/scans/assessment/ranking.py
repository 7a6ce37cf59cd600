"""Rank methods by how well their images predict views that they were not given."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
from torch import Tensor

from learnfbp.models import Reconstructor, ScanStatistics
from learnfbp.scans.imaging.geometry import Region
from learnfbp.scans.imaging.sample import statistics_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.recipes.deciding import Corrected, correct, recipe_for
from learnfbp.scans.recipes.parts import ScanParts
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.sinograms import Sinograms
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import PathLike
from learnfbp.system.progress import track
from learnfbp.validation import Fold, HeldOutViews, Part, fold_numbers, split_views, why_no_split

USUAL_METHODS = ("auto", "hann", "tv", "loop")
MOST_METHODS = 16
ABOUT_THE_ERROR = (
    "The error is how far the image's projections lie from the held-out views, as a share of those views. "
    "It includes their noise, so it ranks the methods, and does not give the distance to the true image."
)
_FIRST_FOLD = 4  # The loop's own check takes the folds before this one.
_STEPS = (2, 4)  # The error is also measured on a scan with a half and a quarter of the views,
_FEWEST_VIEWS = 4  # if that leaves the model so many.
_SIGNIFICANCE = 0.025  # The level at which a method counts as clearly worse than the best.
_SAME_PIXELS = 0.01  # A relative difference.
_OF_THE_MODEL = ("Interpolation:", "Noise level:", "Filter:", "With ")  # These notes on `auto` hold for no other.


class Ranked(NamedTuple):
    """One method's result. An error is the root mean square of the weighted residual, over that of the held views.

    Attributes:
        method: Its name or file.
        errors: Under the number of views that it was given, from the most to the fewest.
        behind: By how much its first error exceeds that of the best method, as a share of the latter.
        standard_error: That of `behind`, over the held-out views.
        verdict: `best`, `clearly worse` or `too close to tell`.
        image: One slice of the sample.
    """

    method: str
    errors: dict[int, float]
    behind: float
    standard_error: float
    verdict: str
    image: np.ndarray


class Assessment(NamedTuple):
    """The result of `assess`.

    Attributes:
        ranking: The methods, from the best on.
        notes: What was read, guessed and chosen for the scan.
        warnings: The warnings on the scan.
    """

    ranking: list[Ranked]
    notes: list[str]
    warnings: list[str]

    def rows(self) -> list[dict[str, str]]:
        """Return the ranking as a table for people."""
        return [
            {
                "method": one.method,
                "error": f"{next(iter(one.errors.values())):.2%}",
                "above the best": f"{one.behind:.2%} +- {one.standard_error:.2%}" if one.behind else "",
                "verdict": one.verdict,
            }
            for one in self.ranking
        ]


def _parts_for(corrected: Corrected, recipe: Recipe, options: Options) -> list[Part]:
    parts = ScanParts(Sinograms(corrected.scan, recipe.preparation), recipe.geometry)
    return parts.for_judging(across_slices=not options.slice_by_slice)


class _Candidate(NamedTuple):
    """A method's model, and the parts of the scan as that model takes them."""

    name: str
    model: Reconstructor
    parts: list[Part]


def _candidate(corrected: Corrected, name: str, options: Options, unjudged: np.ndarray) -> _Candidate:
    """Set a method up as `reconstruct` would. `learn` gets only the `unjudged` views to learn from."""
    if options.strength is None:
        recipe = recipe_for(corrected, options)
        return _Candidate(name, recipe.model, _parts_for(corrected, recipe, options))
    learned = recipe_for(corrected, replace(options, views=unjudged))
    twin = replace(options, filter="auto" if learned.preparation.is_rebinned else "tv")  # It has the same rays.
    return _Candidate(name, learned.model, _parts_for(corrected, recipe_for(corrected, twin), options))


def _statistics(corrected: Corrected, options: Options, part: Part, models: Sequence[Reconstructor]) -> ScanStatistics:
    """Return the statistics by which all methods are judged. A loop's are the best, since its blur has been tested."""
    for model in models:
        if model.has_learned_prior and model.statistics:
            return model.statistics
    return statistics_of(corrected.scan, *part.prepared(np.arange(part.geometry.views)), options.paganin is not None)


def _check_pixels(name: str, own: Part, usual: Part) -> None:
    own_size, usual_size = (one.geometry.pixel_size / one.geometry.axis_spacing for one in (own, usual))
    if not math.isclose(own_size, usual_size, rel_tol=_SAME_PIXELS):
        raise InputError(
            f"{name} has pixels of {own_size:.3g} cells, and the other methods have {usual_size:.3g}. "
            "Give all the same, with --pixel-size."
        )


def _growth(one: _Candidate, number: int, statistics: ScanStatistics, image: Tensor) -> dict[int, float]:
    """Return the factors by which the error grows with fewer views, for as long as the model takes those.

    That is measured on the fold `number` alone, of which `image` is the image from all its kept views.
    """

    def fold(step: int) -> tuple[int, Fold]:
        split = split_views(one.parts[0].geometry, number, step)
        return len(split.kept), Fold(one.parts[0], split, statistics, ranks=False)

    factors, first = {}, float(fold(1)[1].errors(image).sum()) or 1.0
    with suppress(InputError):
        for count, fewer in map(fold, _STEPS):
            if count >= _FEWEST_VIEWS:
                factors[count] = math.sqrt(float(fewer.errors(fewer.image(one.model)).sum()) / first)
    return factors


def _scored(one: _Candidate, folds: range, statistics: ScanStatistics, region: Region) -> tuple[Ranked, np.ndarray]:
    """Return a method's result before it is ranked, and its error on each held-out view."""
    views = HeldOutViews(one.parts, folds, statistics)
    images = views.images(one.model)
    each, shown = views.errors(images), images[0][len(images[0]) // 2].numpy()
    factors = {views.kept: 1.0} | _growth(one, folds[0], statistics, images[0])
    errors = {count: factor * math.sqrt(each.sum()) for count, factor in factors.items()}
    return Ranked(one.name, errors, 0.0, 0.0, "best", shown if one.parts[0].is_binned else region.of(shown)), each


def _ranking(scored: list[tuple[Ranked, np.ndarray]], views: HeldOutViews) -> list[Ranked]:
    scored = sorted(scored, key=lambda pair: pair[1].sum())
    best, ranking = scored[0][1], [scored[0][0]]
    for one, each in scored[1:]:
        lead, least = views.difference(each, best), float(best.sum()) or 1.0
        behind = math.sqrt(1 + lead.value / least) - 1
        spread = lead.standard_error / least / (2 * (1 + behind))  # By the derivative of the root.
        verdict = "clearly worse" if lead.is_above_zero(_SIGNIFICANCE) else "too close to tell"
        ranking.append(one._replace(behind=behind, standard_error=spread, verdict=verdict))
    return ranking


def _sample_in_words(parts: list[Part], views: HeldOutViews) -> str:
    rows, count = sum(len(part.rows) for part in parts), parts[0].geometry.views
    sample = "the whole scan, binned to save time, which lowers its noise" if parts[0].is_binned else f"{rows} rows"
    return f"Sample: {sample if rows > 1 else 'one row'}. Each method gets {views.kept} of the {count} views."


def assess(scan: Scan, methods: Sequence[PathLike] = USUAL_METHODS, options: Options | None = None) -> Assessment:
    """Score methods on the held-out views of a sample of a scan. Each is set up as `Reconstruction` would.

    Args:
        scan: From `read_scan`.
        methods: Names such as `auto`, `hann:0.8`, `tv`, `loop` and `learn`, or filter files.
        options: Any other choices. Their `filter` is not used.

    Returns:
        The `ranking`, from the best method on. Its errors rank the methods, and are no errors against a truth.
    """
    usual = replace(options or Options(), filter="auto")
    each = {os.fspath(method): replace(usual, filter=method) for method in methods}
    if not 0 < len(each) <= MOST_METHODS:
        raise InputError(f"Give 1 to {MOST_METHODS} methods to compare, and not {len(each)}.")
    for own in each.values():
        own.check()
    corrected = correct(scan, usual)
    auto = recipe_for(corrected, usual)
    if reason := why_no_split(auto.preparation.measured):
        raise InputError(f"The methods cannot be assessed, since {reason}. Compare their images by eye.")
    usual_parts, folds = _parts_for(corrected, auto, usual), fold_numbers(auto.geometry, _FIRST_FOLD)
    views = HeldOutViews(usual_parts, folds, ScanStatistics())
    unjudged = np.delete(Sinograms(corrected.scan, auto.preparation).views, views.held)

    with catch_warnings(action="ignore", category=LearnFBPWarning):  # Those on the scan have been given already.
        candidates = [
            _candidate(corrected, name, own, unjudged) for name, own in track(list(each.items()), "Setting up")
        ]
        statistics = _statistics(corrected, usual, usual_parts[0], [one.model for one in candidates])
        for one in candidates:
            _check_pixels(one.name, one.parts[0], usual_parts[0])
        scored = [_scored(one, folds, statistics, auto.region) for one in track(candidates, "Scoring")]
    notes = [note for note in auto.notes if not note.startswith(_OF_THE_MODEL)]
    return Assessment(_ranking(scored, views), [*notes, _sample_in_words(usual_parts, views)], auto.warnings)
