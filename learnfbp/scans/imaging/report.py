"""The report of a reconstruction: one page on which a user can see whether it went well."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from learnfbp.estimation import scan_power
from learnfbp.evaluation import Page, new_axes
from learnfbp.filters import Mixed
from learnfbp.geometry import Geometry
from learnfbp.models import Reconstructor, Uncertainty, filters_in
from learnfbp.scans.corrections.tube.regions import main_level
from learnfbp.scans.imaging.cuts import Cuts
from learnfbp.scans.imaging.preview import display_range
from learnfbp.scans.imaging.rows import ACROSS, ALONG
from learnfbp.scans.mismatch import Conditions, RowGeometry, coarsened, mismatch_of
from learnfbp.system.files import PathLike

_DECADES_BELOW_NOISE = 2
_GOOD_FIT = 1.5  # Times the noise.
_POOR_FIT = "So the views hold more than it shows: fine detail, or a fault such as a wrong axis or a hardened beam."


class Report(NamedTuple):
    """The contents of the page.

    Attributes:
        name: The scan's name.
        warnings: The warnings of the run.
        notes: The notes of the run.
        images: Some slices, by their numbers.
        shown: The number of the slice whose sinogram is shown.
        row: The detector row of that sinogram.
        before: The sinogram as it was measured, in the views that are kept.
        after: The sinogram after the corrections.
        setup: The sinogram's rays, if it is that of a single slice.
        shifts: How far the sample moved in each view, under the name of the direction.
        sinogram: The corrected sinogram as the model takes it.
        geometry: The model's geometry.
        model: The reconstructor.
        mixed: The filter of the slice that is shown, if it reaches across the slices.
        auto: The shown slice under `auto`, if the model is not linear.
        uncertainty: Words that name a slice, and its estimated error, if the model can estimate one.
        cuts: Vertical cuts, if there are several slices.
        projection: One frame as the file has it, if the scan has several rows.
        panel: The numbers of a cone's calibration, under their names.
        at_axes: One slice under several axes, by how many cells each lies from the one that is used.
        tube: One slice before the corrections of hardening, metal and scatter, and after each that was made.
    """

    name: str
    warnings: list[str]
    notes: list[str]
    images: Mapping[int, np.ndarray]
    shown: int
    row: int
    before: np.ndarray
    after: np.ndarray
    setup: RowGeometry | None
    shifts: Mapping[str, np.ndarray]
    sinogram: Tensor
    geometry: Geometry
    model: Reconstructor
    mixed: Mixed | None
    auto: np.ndarray | None
    uncertainty: tuple[str, Uncertainty] | None
    cuts: Cuts | None
    projection: np.ndarray | None
    panel: Mapping[str, str]
    at_axes: Mapping[float, np.ndarray]
    tube: Mapping[str, np.ndarray]


def _picture(
    values: np.ndarray, title: str, limits: tuple[float, float], colours: str = "gray", is_sinogram: bool = False
) -> Figure:
    figure = Figure(figsize=(3.4, 3.2) if is_sinogram else (5.1, 4.5), layout="constrained")
    axes = figure.subplots()
    shown = axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], aspect="auto" if is_sinogram else "equal")
    figure.colorbar(shown, shrink=0.85).ax.tick_params(labelsize=7)
    if is_sinogram:
        axes.set(xlabel="cell", ylabel="view")
    else:
        axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    return figure


def _around_zero(values: np.ndarray) -> tuple[float, float]:
    reach = float(np.percentile(np.abs(values), 99.5) or np.abs(values).max() or 1)
    return -reach, reach


def _difference(values: np.ndarray, title: str, is_sinogram: bool = False) -> Figure:
    return _picture(values, title, _around_zero(values), "RdBu_r", is_sinogram)


def _around_the_main_material(image: np.ndarray, title: str) -> Figure:
    level = main_level(torch.from_numpy(image)[None]) or 1.0
    return _picture(image, title, (0.5 * level, 1.5 * level))


def _corrections(report: Report) -> list[Figure]:
    limits, removed = display_range(report.after), report.before - report.after
    return [
        _picture(report.before, "before", limits, is_sinogram=True),
        _picture(report.after, "after", limits, is_sinogram=True),
        _difference(removed - np.median(removed), "removed, less its median", is_sinogram=True),
    ]


def _mismatch(report: Report, setup: RowGeometry) -> list[Figure]:
    sinograms = {"before": report.before[None], "after": report.after[None]}
    found = {name: mismatch_of(one, setup) for name, one in sinograms.items()}
    figure, axes = new_axes("order, from broad to fine features", "power", xscale="symlog", yscale="log")
    figure.set_size_inches(3.4, 3.2)
    for name, one in found.items():
        axes.plot(np.flatnonzero(one.counts), one.power[one.counts > 0], label=name)
    if found["after"].noise:
        axes.axhline(found["after"].noise, color="0.4", ls="--", label="noise")
    axes.legend(fontsize=8)

    coarse, setup, width = coarsened(np.concatenate(list(sinograms.values())), setup)
    conditions = Conditions(setup, coarse.shape[-1])
    maps = np.repeat(conditions.spread(conditions.violation(coarse)), width, axis=-1)
    limits = _around_zero(maps[0])
    return [*(_picture(one, name, limits, "RdBu_r", True) for name, one in zip(sinograms, maps, strict=True)), figure]


def _shifts(shifts: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = new_axes("view", "shift")
    for direction, distances in shifts.items():
        axes.plot(distances, label=direction)
    axes.legend(fontsize=8)
    return figure


def _add_uncertainty(page: Page, where: str, uncertainty: Uncertainty, has_wedge: bool) -> None:
    image, error = uncertainty.image.numpy(), uncertainty.error.numpy()
    page.heading("Where it guesses")
    fit = "It explains the views." if uncertainty.misfit < _GOOD_FIT else _POOR_FIT
    page.text(f"In {where}, the image misses the views by {uncertainty.misfit:.2f} times their noise. {fit}")
    limits = display_range(image)
    top = float(np.percentile(error, 99.9)) or 1.0
    caption = f"The estimated error is {np.sqrt(np.mean(error**2)):.2g} on average. "
    caption += "Detail that is fainter than the error around it may be invented, or be missing. Check it under auto."
    caption += " With a missing wedge, the true error may be far larger." if has_wedge else ""
    page.figures([_picture(image, where, limits), _picture(error, "estimated error", (0, top), "magma")], caption)


def _against_auto(auto: np.ndarray, image: np.ndarray, name: str) -> list[Figure]:
    limits = display_range(image)
    return [_picture(auto, "auto", limits), _picture(image, name, limits), _difference(auto - image, "difference")]


def _filter(model: Reconstructor, sinogram: Tensor, geometry: Geometry) -> Figure:
    scan = scan_power(sinogram, geometry)
    figure, axes = new_axes("frequency (cycles per cell)", "power", yscale="log" if scan.total.any() else "linear")
    signal = np.where(scan.total > scan.noise, scan.total - scan.noise, np.nan)
    axes.plot(scan.frequencies[1:], scan.total[1:], color="0.75", label="signal + noise")
    axes.plot(scan.frequencies[1:], signal[1:], label="signal")
    axes.plot(scan.frequencies[1:], scan.noise[1:], "--", label="noise")
    if scan.noise.min() > 0:
        axes.set_ylim(bottom=scan.noise.min() / 10**_DECADES_BELOW_NOISE)
    lines = list(axes.get_lines())
    if filters := filters_in(model, sinogram):
        over, width = axes.twinx(), 2 if len(filters) == 1 else 1
        over.set_ylabel("window W of the filter |v| W(v)")
        for one in filters.values():
            per_cell = one.frequencies * geometry.axis_spacing
            (line,) = over.plot(per_cell, one.curves.mean(0), color="#d62728", lw=width, label="filter")
        lines.append(line)
    axes.legend(handles=lines, fontsize=8, loc="upper right")
    return figure


def _across(mixed: Mixed) -> Figure:
    figure, axes = new_axes("along the cells (cycles per cell)", "across the slices (cycles per slice)")
    shown = axes.pcolormesh(ALONG, ACROSS, mixed.response(ACROSS, ALONG), shading="gouraud", vmin=0, vmax=1)
    figure.colorbar(shown, label="share that is kept")
    return figure


def _cut(lines: list[np.ndarray], along: str, numbers: range, limits: tuple[float, float]) -> Figure:
    (slices, width), (figure, axes) = np.shape(lines), new_axes(along, "slice")
    extent = (-0.5, width - 0.5, numbers.stop - 0.5, numbers.start - 0.5)
    aspect = max(1, width / slices / 8)
    axes.imshow(np.stack(lines), "gray", vmin=limits[0], vmax=limits[1], extent=extent, aspect=aspect)
    axes.grid(False)
    return figure


def _add_geometry(page: Page, report: Report) -> None:
    if report.panel or report.at_axes or report.projection is not None:
        page.heading("Geometry")
    if report.panel:
        page.table([{"the calibration": name, "value": value} for name, value in report.panel.items()])
    if report.projection is not None:
        figure = _picture(report.projection, "a raw projection", display_range(report.projection))
        figure.axes[0].set(xlabel="cell", ylabel="row")
        page.figures([figure], "One frame before any correction. The sample should turn about an upright line in it.")
    if report.at_axes:
        figure, limits = Figure(figsize=(10.4, 2.5), layout="constrained"), display_range(report.at_axes[0])
        for axes, (shift, image) in zip(figure.subplots(1, len(report.at_axes)), report.at_axes.items(), strict=True):
            axes.imshow(image, "gray", vmin=limits[0], vmax=limits[1])
            axes.set(xticks=[], yticks=[], title=f"{shift:+g} cells" if shift else "the axis that is used")
        page.figures([figure], "One slice at several axes. The middle one should be the sharpest. If not, pass --axis.")


def write_report(report: Report, path: PathLike) -> None:
    """Write the page."""
    page, shown = Page(f"learnfbp: {report.name}"), report.shown
    sinogram = f"row {report.row}" if report.geometry.couples_slices else f"slice {shown}"
    page.warnings(report.warnings)
    page.bullets(report.notes)

    page.heading("Slices")
    limits = display_range(np.stack(list(report.images.values())))
    pictures = [_picture(image, f"slice {number}", limits) for number, image in report.images.items()]
    page.figures(pictures, "Slices that show the object, on one grey scale." if len(pictures) > 1 else "The image.")
    if cuts := report.cuts:
        pictures = [_cut(cuts.rows, "column", cuts.numbers, limits), _cut(cuts.columns, "row", cuts.numbers, limits)]
        caption = f"A vertical cut through row {cuts.row} of each slice, and one through column {cuts.column}."
        page.figures(pictures, caption)

    if report.auto is not None:
        name = "total variation" if report.model.kind == "tv" else "learned"
        page.heading(f"{name.capitalize()} against auto")
        caption = f"Slice {shown}. The difference should be noise, streaks, and the outlines of sharpened edges."
        page.figures(_against_auto(report.auto, report.images[shown], name), caption)
    if report.uncertainty:
        _add_uncertainty(page, *report.uncertainty, has_wedge=report.geometry.sampling == "limited")

    _add_geometry(page, report)
    page.heading("Corrections")
    caption = f"The sinogram of {sinogram}. What was removed should show stripes and spots, and not the object"
    page.figures(_corrections(report), f"{caption}, except where it moved or hardened the beam.")
    if report.tube:
        caption = f"One row as a slice: {', '.join(report.tube)}. It shows 0.5 to 1.5 times its main material's value."
        page.figures([_around_the_main_material(image, name) for name, image in report.tube.items()], caption)
    if report.shifts:
        page.figures([_shifts(report.shifts)], "How far the sample had moved in each view. That was undone.")

    if report.setup:
        page.heading("Mismatch")
        caption = f"The part of {sinogram} that no still object can cause. Only noise should be left of it."
        page.figures(_mismatch(report, report.setup), caption)

    page.heading("Filter")
    caption = f"The spectra of {sinogram}. A good filter falls off where the signal sinks below the noise."
    page.figures([_filter(report.model, report.sinogram, report.geometry)], caption)
    if report.mixed:
        caption = "That filter is for the slice alone. This is the one that was used, which reaches across the slices."
        page.figures([_across(report.mixed)], caption)
    page.write(path)
