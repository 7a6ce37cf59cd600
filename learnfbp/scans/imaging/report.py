"""The report of a reconstruction: one page on which a user can see whether it went well."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from learnfbp.checks import LearnFBPWarning
from learnfbp.estimation import scan_power
from learnfbp.evaluation import Page, new_axes
from learnfbp.files import PathLike
from learnfbp.models import FBP, FilterBank
from learnfbp.scans.imaging.output import display_range

if TYPE_CHECKING:
    from learnfbp.scans.reconstruction import Reconstruction

_DECADES_BELOW_NOISE = 2


def _picture(
    values: np.ndarray, title: str, limits: tuple[float, float], colours: str = "gray", is_sinogram: bool = False
) -> Figure:
    figure = Figure(figsize=(3.4, 3.2) if is_sinogram else (5.1, 4.5), layout="constrained")
    axes = figure.subplots()
    shown = axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], aspect="auto" if is_sinogram else "equal")
    figure.colorbar(shown, shrink=0.85).ax.tick_params(labelsize=7)
    axes.set(xlabel="cell", ylabel="view") if is_sinogram else axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    return figure


def _difference(values: np.ndarray, title: str, is_sinogram: bool = False) -> Figure:
    reach = float(np.percentile(np.abs(values), 99.5) or np.abs(values).max() or 1)
    return _picture(values, title, (-reach, reach), "RdBu_r", is_sinogram)


def _corrections(plan: "Reconstruction", number: int) -> list[Figure]:
    before, after = plan.scan.sinograms(number, number + 1)[0].numpy(), plan.corrected(number, number + 1)[0].numpy()
    limits, removed = display_range(after), before[plan.views] - after
    return [
        _picture(before, "before", limits, is_sinogram=True),
        _picture(after, "after", limits, is_sinogram=True),
        _difference(removed - np.median(removed), "removed, less its median", is_sinogram=True),
    ]


def _against_auto(bank: FilterBank, sinogram: Tensor, image: np.ndarray) -> list[Figure]:
    auto = FBP(bank.geometry, "auto", **bank.plan.options)(sinogram).numpy()
    limits = display_range(auto)
    return [_picture(auto, "auto", limits), _picture(image, "learned", limits), _difference(auto - image, "difference")]


def _filter(plan: "Reconstruction", sinogram: Tensor) -> Figure:
    scan, model = scan_power(sinogram, plan.geometry), plan.model
    figure, axes = new_axes("frequency (cycles per cell)", "power", yscale="log" if scan.total.any() else "linear")
    axes.plot(scan.frequencies[1:], scan.total[1:], color="0.75", label="signal + noise")
    axes.plot(
        scan.frequencies[1:], np.where(scan.total > scan.noise, scan.total - scan.noise, np.nan)[1:], label="signal"
    )
    axes.plot(scan.frequencies[1:], scan.noise[1:], "--", label="noise")
    if scan.noise.min() > 0:
        axes.set_ylim(bottom=scan.noise.min() / 10**_DECADES_BELOW_NOISE)
    lines = list(axes.get_lines())
    if isinstance(model, FBP | FilterBank):
        is_bank = isinstance(model, FilterBank)
        windows = (
            model.windows.detach()
            if isinstance(model, FilterBank)
            else model.filter_for(sinogram).sample(model.plan).mean(0)
        )
        over = axes.twinx()
        over.set_ylabel("window W of the filter |v| W(v)")
        per_cell = model.frequencies * plan.geometry.axis_spacing
        lines += over.plot(per_cell, windows.numpy().T, color="#d62728", lw=1 if is_bank else 2, label="filter")[:1]
    axes.legend(handles=lines, fontsize=8, loc="upper right")
    return figure


def write_scan_report(plan: "Reconstruction", path: PathLike, numbers: range, cautions: list[str]) -> None:
    """Write the page for the slices `numbers`."""
    page, middle = Page(f"learnfbp: {plan.scan.data.path.name}"), numbers[len(numbers) // 2]
    page.bullets([*(f"Warning: {text}" for text in cautions), *plan.notes])
    with warnings.catch_warnings(action="ignore", category=LearnFBPWarning):  # They have been given already.
        page.heading("Slices")
        images = {number: plan.images(number, number + 1)[0].numpy() for number in (numbers[0], middle, numbers[-1])}
        limits = display_range(np.stack(list(images.values())))
        pictures = [_picture(image, f"slice {number}", limits) for number, image in images.items()]
        page.figures(
            pictures, "The first, middle and last slice, on one grey scale." if len(images) > 1 else "The image."
        )

        sinogram = plan.sinograms(middle, middle + 1)[0]
        if isinstance(plan.model, FilterBank):
            page.heading("Learned against auto")
            caption = f"Slice {middle}. The difference should be noise, and the outlines of sharpened edges."
            page.figures(_against_auto(plan.model, sinogram, images[middle]), caption)

        page.heading("Corrections")
        caption = f"The sinogram of slice {middle}. What was removed should show stripes and spots, and not the object."
        page.figures(_corrections(plan, middle), caption)

        page.heading("Filter")
        caption = f"The spectra of slice {middle}. A good filter falls off where the signal sinks below the noise."
        page.figures([_filter(plan, sinogram)], caption)
    page.write(path)
