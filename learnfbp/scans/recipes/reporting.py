"""Gather what the report of a reconstruction shows."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any
from warnings import catch_warnings

import numpy as np
import torch

from learnfbp.estimation import slice_variances
from learnfbp.geometry import ConeGeometry
from learnfbp.models import FBP, Uncertainty
from learnfbp.scans.corrections.chain import TRIAL_SLICES, reader
from learnfbp.scans.corrections.tube.coarse import rays_in_cells
from learnfbp.scans.imaging.axis_series import at_several_axes
from learnfbp.scans.imaging.cuts import Cuts
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.resampling import filled, spread_over
from learnfbp.system.checks import LearnFBPWarning
from learnfbp.system.files import PathLike

_MOST_CUT_SLICES, _MOST_CUT_PIXELS = 256, 2**27  # Limits on the slices that a vertical cut reconstructs again.
_ERROR_ROWS, _ERROR_CONE_ROWS = 5, 16  # Rows of a volume that are solved again to estimate the error.
_MOST_ERROR_VALUES = 2**23  # Voxels plus samples. Off a circle, an estimate of the error solves the whole scan again.
_AIR = 0.05  # A slice counts as air below this share of the largest variance.


def _row_of(runner: Runner, number: int, rows: int) -> int:
    """Return the row, of `rows`, onto which the centre of slice `number` projects. Off a circle, the middle row."""
    return (2 * number + 1) * rows // (2 * runner.count) if runner.recipe.geometry.is_circular else rows // 2


def showing_the_object(runner: Runner, numbers: range) -> list[int]:
    """Return the first, the middle and the last of some slices, leaving out those of air."""
    if not runner.recipe.geometry.is_circular:  # No row tells what a slice shows, and the outer ones are seen in part.
        return [numbers[len(numbers) * quarter // 4] for quarter in (1, 2, 3)]
    tried = [numbers[index] for index in spread_over(len(numbers), TRIAL_SLICES)]
    rows = [_row_of(runner, number, runner.scan.shape[0]) for number in tried]
    variances = torch.cat([slice_variances(runner.sinograms.corrected(row, row + 1)) for row in rows])
    shown = [number for number, one in zip(tried, variances, strict=True) if one >= _AIR * variances.max()]
    return [shown[0], shown[len(shown) // 2], shown[-1]]


def _under_auto(runner: Runner, number: int) -> np.ndarray | None:
    """Return a slice as it would be under `auto`, if the model is not linear."""
    auto = runner.recipe.model.under_auto()
    return runner.recipe.region.of(runner.slices_of(auto).images(number, number + 1))[0].numpy() if auto else None


def _uncertainty(runner: Runner, row: int) -> tuple[str, Uncertainty] | None:
    """Return words that name the slice at `row`, and its estimated error, for a model with a learned prior."""
    model: Any = runner.recipe.model
    if not model.has_learned_prior:
        return None
    is_cone, region = runner.recipe.geometry.couples_slices, runner.recipe.region
    wanted = _ERROR_CONE_ROWS if is_cone else _ERROR_ROWS if model.across_slices else 1
    geometry, rows = runner.recipe.geometry.thin_part(wanted, None if is_cone else row, runner.sinograms.rows)
    size = math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape)
    if not geometry.is_circular and size > _MOST_ERROR_VALUES:
        return None
    image, error, misfit = model.on(geometry).doubts(runner.sinograms(rows.start, rows.stop))
    place, where = row - rows.start, f"slice {row}"
    if is_cone:
        place = len(image) // 2
        where = "the slice in the source's plane" if geometry.is_circular else "the middle slice"
    return where, Uncertainty(region.of(image[place]), region.of(error[place]), misfit)


def _vertical_cuts(runner: Runner, numbers: range, shown: int, taken: Cuts | None) -> Cuts | None:
    """Return the cuts `taken` while writing, for a costly model. Else cut around `shown`, where it varies most."""
    geometry = runner.recipe.geometry
    count = min(len(numbers), _MOST_CUT_SLICES, max(2, _MOST_CUT_PIXELS // geometry.image_size**2))
    if count < 2:
        return None
    if (geometry.couples_slices or runner.recipe.model.iterates) and taken and taken.are_whole(numbers):
        return taken
    first, image = min(max(shown - count // 2, numbers.start), numbers.stop - count), runner.images(shown, shown + 1)[0]
    cuts = Cuts(range(first, first + count), int(image.var(dim=1).argmax()), int(image.var(dim=0).argmax()))
    deque(cuts.taken_from(runner.each(cuts.numbers)), maxlen=0)
    return cuts


def _at_several_axes(runner: Runner, row: int) -> dict[float, np.ndarray]:
    """Reconstruct one row at several axes. A cone uses the row in the source's plane, which is a fan's sinogram."""
    recipe, steps = runner.recipe, runner.recipe.preparation
    if steps.is_rebinned or not recipe.geometry.is_circular:
        return {}
    if isinstance(steps.measured, ConeGeometry):
        row = int(np.clip(round(steps.measured.middle_row), 0, runner.scan.shape[0] - 1))
    plane = steps.measured.plane.replace(image_size=recipe.geometry.image_size, pixel_size=recipe.geometry.pixel_size)
    return at_several_axes(runner.sinograms.retrieved(row, row + 1)[0], plane, recipe.alignment.rays.is_wide)


def _through_the_tube(runner: Runner, row: int) -> dict[str, np.ndarray]:
    """Reconstruct one row before the corrections of a tube's faults, and after each of them."""
    recipe, operations = runner.recipe, runner.recipe.preparation.operations
    lists = {
        f"{name} corrected": [*operations[:index], shown]
        for index, operation in enumerate(operations)
        for name, shown in operation.shown_as().items()
    }
    if not (lists and recipe.geometry.is_circular):
        return {}
    known, rays = operations[-1].shown_row(), rays_in_cells(runner.scan, recipe.alignment.rays)
    row = (
        known
        if known is not None
        else rays.thin_part(1, None if rays.couples_slices else row, runner.scan.shape[0])[1][0]
    )
    fbp = FBP(rays.plane, "hann", pad_edges=recipe.alignment.rays.is_wide)
    lists = {"before": next(iter(lists.values()))[:-1]} | lists
    sinograms = (reader(runner.scan, some, False)(row, row + 1).values[0] for some in lists.values())
    return {name: fbp(torch.from_numpy(one)).numpy() for name, one in zip(lists, sinograms, strict=True)}


def write_report_of(
    runner: Runner, path: PathLike, numbers: range, notes: list[str], warnings: Iterable[str], cuts: Cuts | None
) -> None:
    """Write the page for the slices `numbers`. `cuts` may have been taken while they were written."""
    from learnfbp.scans.imaging.report import Report, write_report  # Matplotlib takes long to import.

    recipe, scan, (rays, calibration) = runner.recipe, runner.scan, runner.recipe.alignment
    with catch_warnings(action="ignore", category=LearnFBPWarning):  # They have been given already.
        some = showing_the_object(runner, numbers)
        row, own_row = (_row_of(runner, some[1], rows) for rows in (scan.shape[0], runner.sinograms.rows))
        report = Report(
            name=scan.data.path.name,
            warnings=list(dict.fromkeys([*warnings, *recipe.warnings])),
            notes=notes,
            images={number: runner.images(number, number + 1)[0].numpy() for number in dict.fromkeys(some)},
            shown=some[1],
            row=row,
            before=scan.sinograms(row, row + 1)[0].numpy()[recipe.preparation.kept],
            after=runner.sinograms.all_views(row, row + 1).values[0],
            setup=rays.setup if recipe.geometry.is_circular else None,
            shifts=recipe.shifts,
            sinogram=runner.sinograms(own_row, own_row + 1)[0],
            geometry=recipe.geometry,
            model=recipe.model,
            mixed=runner.mixed([own_row]),
            auto=_under_auto(runner, some[1]),
            uncertainty=_uncertainty(runner, own_row),
            cuts=_vertical_cuts(runner, numbers, some[1], cuts),
            projection=filled(scan.data.read(slice(None), slice(1))[:, 0]) if recipe.geometry.couples_slices else None,
            panel=calibration.numbers(rays.angles) if calibration else {},
            at_axes=_at_several_axes(runner, row),
            tube=_through_the_tube(runner, row),
        )
        write_report(report, path)
