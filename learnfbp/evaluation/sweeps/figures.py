"""The figures of a comparison. A method has the same colour and marker in all of them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator

from learnfbp.evaluation.examples import TRUTH, stored_filters, stored_image
from learnfbp.evaluation.plots import new_axes
from learnfbp.evaluation.sweeps.entries import Entry
from learnfbp.evaluation.sweeps.reading import MEASURES
from learnfbp.system.checks import InputError, printable

_TITLES = {"psnr": "PSNR (dB)", "ssim": "SSIM"}
_MARKERS = "osD^vP<X>*"
_LOGARITHMIC = 8  # An axis is logarithmic if its values span this factor.
_MOST_COLUMNS, _PANEL_INCHES, _ZOOM = 6, 1.7, 4
_FRAME = "#ffb000"


class Zoom(NamedTuple):
    """A square part of an image, in pixels."""

    top: int
    left: int
    side: int


def plain(text: str) -> str:
    """Return a user's text so that matplotlib sets no formula in it."""
    return printable(text).replace("$", r"\$")


class Styles:
    """Gives each name a colour and a marker of its own, in the order in which they are asked for."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = defaultdict(itertools.count().__next__)

    def __call__(self, name: str) -> dict[str, Any]:
        rounds, number = divmod(self._numbers[name], len(_MARKERS))
        return {"color": colormaps["tab10"](number), "marker": _MARKERS[number], "ls": ("-", "--", ":")[rounds % 3]}


def _legend(axes: Axes, lines: dict[str, Any]) -> None:
    legend = axes.legend(
        lines.values(), ["x"] * len(lines), fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, name in zip(legend.get_texts(), lines, strict=True):  # A label that begins with _ would be left out.
        text.set_text(plain(name))


def _places(values: list[str]) -> tuple[dict[str, float], bool]:
    """Return where each value lies on an axis, and whether they are numbers."""
    try:
        return {value: float(value) for value in values}, True
    except ValueError:
        return {value: float(index) for index, value in enumerate(values)}, False


def against(entries: Sequence[Entry], key: str, keys: Sequence[str], measure: str, styles: Styles) -> Figure:
    """Plot the mean of a measure against one swept key, with its standard error. Each other setting has a line."""
    places, are_numbers = _places(list(dict.fromkeys(entry.setting[key] for entry in entries if key in entry.setting)))
    figure, axes = new_axes(plain(key), _TITLES[measure])
    figure.set_size_inches(6.4, 3.6)
    series, lines = defaultdict(list), {}
    for entry in (entry for entry in entries if key in entry.setting):
        mean, error = (values[MEASURES.index(measure)] for values in entry.summary())
        series[entry.label([other for other in keys if other != key])].append((places[entry.setting[key]], mean, error))
    for name, points in series.items():
        style: dict[str, Any] = styles(name) | ({} if are_numbers else {"ls": ""})
        lines[name] = axes.errorbar(*np.transpose(sorted(points)), capsize=3, ms=4, lw=1.2, **style)
    if are_numbers and 0 < _LOGARITHMIC * min(places.values()) <= max(places.values()):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xticks(list(places.values()), list(map(plain, places)))
    _legend(axes, lines)
    return figure


def side_by_side(entries: Sequence[Entry], measure: str, styles: Styles) -> Figure:
    """Plot the mean of a measure for each method, where nothing but the seed or the model was swept."""
    figure, axes = new_axes(_TITLES[measure], "")
    figure.set_size_inches(5.2, 1 + 0.28 * len(entries))
    for place, entry in enumerate(entries):
        mean, error = (values[MEASURES.index(measure)] for values in entry.summary())
        axes.errorbar(mean, -place, xerr=error, capsize=3, **styles(entry.name))
    axes.set_yticks(-np.arange(len(entries)), [plain(entry.name) for entry in entries])
    return figure


def filters(entries: Sequence[Entry], title: str, styles: Styles) -> Figure | None:
    """Plot the filters of the first seed, for its first test image. A bank has several thin lines."""
    figure, axes = new_axes("frequency v (cycles per unit length)", "filter |v| W(v) (per unit length)", plain(title))
    figure.set_size_inches(6.4, 3.6)
    lines, peaks = {}, []
    for entry in entries:
        run, method = entry.first
        if (found := stored_filters(run.folder, method)) is not None:
            style: dict[str, Any] = styles(entry.own_label) | {"marker": "", "lw": 1.5 if len(found) == 2 else 0.6}
            lines[entry.own_label] = axes.plot(found[0], found[1:].T, **style)[0]
            peaks += [found[1:].max()] if method != "ram-lak" else []
    if peaks and max(peaks) > 0:  # The bare ramp would flatten all others.
        axes.set_ylim(top=1.3 * max(peaks))
    _legend(axes, lines)
    return figure if lines else None


def _busiest(truth: np.ndarray) -> Zoom:
    """Return the part with the most edges."""
    side = max(1, len(truth) // _ZOOM)
    edges = scipy.ndimage.uniform_filter(scipy.ndimage.gaussian_gradient_magnitude(truth, 1), side)
    middles = edges[side // 2 : len(truth) - (side - 1) // 2, side // 2 : len(truth) - (side - 1) // 2]
    return Zoom(*divmod(int(middles.argmax()), len(middles)), side)


def _panels(entries: Sequence[Entry], index: int) -> dict[str, np.ndarray]:
    """Return the truth, and the image under each method that saw the same test data, by their titles."""
    first = entries[0].first.run
    found = {"truth\n": stored_image(first.folder, TRUTH, index)}
    for entry in (entry for entry in entries if first.split.draw in entry.by_draw()):
        run, method = entry.by_draw()[first.split.draw][0]
        score = f"{run.each[method][index]:.2f} dB" if index < len(run.each.get(method, ())) else ""
        found[f"{plain(entry.own_label)}\n{score}"] = stored_image(run.folder, method, index)
    return {} if found["truth\n"] is None else {title: one for title, one in found.items() if one is not None}


def images(entries: Sequence[Entry], index: int, zoom: Zoom | None) -> Figure | None:
    """Show one test image under each method, with its score and a zoom below it. All have the truth's grey scale."""
    if not (panels := _panels(entries, index)):
        return None
    truth = next(iter(panels.values()))
    top, left, side = zoom = zoom or _busiest(truth)
    if min(top, left) < 0 or side < 1 or max(top, left) + side > len(truth):
        raise InputError(f"--zoom must lie within the {len(truth)} x {len(truth)} pixels. Give TOP LEFT SIDE.")
    blocks = math.ceil(len(panels) / _MOST_COLUMNS)
    columns = math.ceil(len(panels) / blocks)
    figure = Figure(figsize=(_PANEL_INCHES * columns + 0.8, (2 * _PANEL_INCHES + 0.4) * blocks), layout="constrained")
    grid, scale = figure.subplots(2 * blocks, columns, squeeze=False), {"vmin": truth.min(), "vmax": truth.max()}
    for axes in grid.flat:
        axes.axis("off")
    for number, (title, image) in enumerate(panels.items()):
        whole, part = grid[2 * (number // columns) :][:2, number % columns]
        shown = whole.imshow(image, "gray", interpolation="none", **scale)
        part.imshow(image[top : top + side, left : left + side], "gray", interpolation="none", **scale)
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color=_FRAME, lw=0.8))
        whole.set_title(title, fontsize=8)
    figure.colorbar(shown, ax=grid, shrink=0.7, aspect=30).ax.tick_params(labelsize=7)
    return figure
