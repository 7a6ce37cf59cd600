"""The page of an assessment."""

from typing import Any

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullFormatter

from learnfbp.evaluation import Page, line_style, new_axes
from learnfbp.scans.assessment.ranking import ABOUT_THE_ERROR, Assessment, Ranked
from learnfbp.scans.imaging.preview import display_range
from learnfbp.system.checks import printable

_ZOOM, _LEAST_SIDE = 4, 24  # The zoomed part is so many times smaller than the image, and has at least so many pixels.
_INNER = 0.6  # It lies within this share of the image's width, clear of the streaks in the corners.
_LONGEST_LABEL = 28
_ABOUT_THE_CURVES = (
    "All points are scored on the same held-out views. Where a curve is nearly level, fewer views would do. "
    "Where it still falls at its right end, more views would help. A trained network takes only views like its own."
)


def _label(method: str) -> str:
    """Return a method's name as matplotlib draws it letter for letter."""
    short = method if len(method) <= _LONGEST_LABEL else f"...{method[-_LONGEST_LABEL:]}"
    return f" {printable(short)}".replace("$", r"\$")  # A legend leaves out a label that starts with an underscore.


def _most_detailed(image: np.ndarray) -> tuple[slice, slice]:
    """Return the rows and the columns of the square with the most edges."""
    size = len(image)
    side = min(size, max(_LEAST_SIDE, size // _ZOOM))
    edges = scipy.ndimage.uniform_filter(scipy.ndimage.gaussian_gradient_magnitude(image, 1.0), side)
    margin = min(max(side // 2, round(size * (1 - _INNER) / 2)), (size - 1) // 2)
    inner = edges[margin : size - margin, margin : size - margin]
    top, left = np.clip(np.array(np.unravel_index(inner.argmax(), inner.shape)) + margin - side // 2, 0, size - side)
    return slice(top, top + side), slice(left, left + side)


def _card(one: Ranked, zoom: tuple[slice, slice], limits: tuple[float, float]) -> Figure:
    figure, (rows, columns) = Figure(figsize=(2.55, 5.2), layout="constrained"), zoom
    whole, part = figure.subplots(2)
    for axes, image in ((whole, one.image), (part, one.image[zoom])):
        axes.imshow(image, "gray", vmin=limits[0], vmax=limits[1], interpolation="nearest" if axes is part else None)
        axes.set(xticks=[], yticks=[])
    side = rows.stop - rows.start
    whole.add_patch(Rectangle((columns.start - 0.5, rows.start - 0.5), side, side, fill=False, color="#ffb000"))
    whole.axhline(rows.start + side // 2, color="#ffb000", lw=0.6, ls=":")
    whole.set_title(_label(one.method), fontsize=10)
    return figure


def _line(one: Ranked) -> dict[str, Any]:
    return line_style(one.method) | {"label": _label(one.method)}


def _profiles(ranking: list[Ranked], row: int) -> Figure:
    figure, axes = new_axes("column", "attenuation")
    figure.set_size_inches(10.4, 3.2)
    for one in reversed(ranking):
        axes.plot(one.image[row], lw=1, **_line(one))
    axes.legend(fontsize=8, reverse=True)
    return figure


def _curves(ranking: list[Ranked]) -> Figure:
    figure, axes = new_axes("views that the method was given", "error on held-out views (%)", xscale="log")
    for one in ranking:
        axes.plot(list(one.errors), [100 * error for error in one.errors.values()], marker="o", **_line(one))
    counts = sorted({count for one in ranking for count in one.errors})
    axes.set_xticks(counts, [str(count) for count in counts])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(fontsize=8)
    return figure


def page_of(assessment: Assessment, name: str, command: str) -> Page:
    """Return the page on the scan `name`, with the `command` for the winner."""
    ranking, page = assessment.ranking, Page(f"learnfbp assess: {name}")
    page.warnings(assessment.warnings)
    page.table(assessment.rows())
    page.text(f"{ABOUT_THE_ERROR} After +- stands one standard error.")
    page.text("This makes the images by the best method:")
    page.code(command)

    page.heading("Side by side")
    zoom, limits = _most_detailed(ranking[0].image), display_range(ranking[0].image)
    caption = "One slice from the views that were kept, on one grey scale. Below it is the marked square."
    page.figures([_card(one, zoom, limits) for one in ranking], caption)
    page.figures([_profiles(ranking, (zoom[0].start + zoom[0].stop) // 2)], "The values along the dotted line.")

    page.heading("How many views do I need?")
    page.figures([_curves(ranking)], _ABOUT_THE_CURVES)
    page.heading("The scan")
    page.bullets(assessment.notes)
    return page
