"""Choices that follow that of the model: one filter for all slices, and one window for their values."""

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.ndimage
import torch

from learnfbp.models import FBP
from learnfbp.scans.corrections.chain import TRIAL_SLICES
from learnfbp.scans.imaging.writers import Encoding
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.resampling import FEWEST_VIEWS, spread_over
from learnfbp.system.progress import track

_SHARED = "All slices share one filter, and each is filtered alone, so that it can be saved."
_WINDOW_SLICES = 5


def with_one_filter(runner: Runner) -> Recipe:
    """Replace a filter that is computed for each slice by the mean of those of a few slices."""
    recipe, model = runner.recipe, cast(FBP, runner.recipe.model)
    if not (model.is_linear_filter and model.rule):
        return recipe
    sample = torch.cat([runner.sinograms(row, row + 1) for row in spread_over(runner.sinograms.rows, TRIAL_SLICES)])
    filters = [model.filter_for(sinogram) for sinogram in sample]
    weights = sample.double().square().sum((1, 2)).clamp(min=1e-300)  # Slices of air would pull the mean towards zero.
    window = weights / weights.sum() @ torch.stack([one.window for one in filters])
    fixed = FBP(recipe.geometry, replace(filters[len(filters) // 2], window=window), **model.plan.options)
    note = _SHARED if runner.scan.is_volume else ""
    return replace(recipe, model=fixed.labelled(model.method, fixed.noise), filter_note=note)


def _with_the_densest_part(runner: Runner) -> int:
    """Return the slice that likely has the highest value: the one whose shadow has the sharpest peak."""
    rows, views, _ = runner.scan.shape
    found = []
    for view in spread_over(views, FEWEST_VIEWS):
        frame = rough_projections(runner.scan, np.array([view]))[0]
        narrow, broad = (scipy.ndimage.median_filter(frame, (1, 3)), scipy.ndimage.gaussian_filter1d(frame, 4))
        found.append((narrow - broad).max(1).argmax())
    return int((np.median(found) + 0.5) * runner.count / rows)


def with_encoding(runner: Runner, encoding: Encoding) -> Recipe:
    """Give whole numbers a window, if they have none. It is found on slices of the whole volume, so all jobs agree."""
    encoding.check()
    if encoding.is_whole and encoding.window is None:
        numbers = set(spread_over(runner.count, _WINDOW_SLICES).tolist())
        if runner.recipe.geometry.is_circular and runner.count > _WINDOW_SLICES:
            numbers.add(_with_the_densest_part(runner))
        images = (runner.images(number, number + 1).numpy() for number in track(sorted(numbers), "Finding the window"))
        lows, highs = zip(*((values.min(), values.max()) for values in map(encoding.values, images)), strict=True)
        encoding = encoding.around(float(min(lows)), float(max(highs)))
    return replace(runner.recipe, encoding=encoding)
