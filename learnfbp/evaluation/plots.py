"""Figures. A method has the same colour in all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from learnfbp.filters import Filter
from learnfbp.models import Reconstructor

_COLOURS = {
    "adam": "#d62728",
    "filter": "#d62728",
    "exact": "#000000",
    "analytic": "#1f77b4",
    "analytic-clean-ramp": "#17becf",
    "analytic-expected": "#6baed6",
    "analytic-fov": "#2ca02c",
    "tuned-window": "#ff7f0e",
    "tv": "#00a0a0",
    "loop": "#1f4fd6",
    "learn": "#e6550d",
    "self-supervised": "#e6550d",
    "auto": "#9400d3",
    "ram-lak": "#8c8c8c",
    "shepp-logan": "#bcbd22",
    "modified-shepp-logan": "#637939",
    "cosine": "#8c564b",
    "hamming": "#e7ba52",
    "hann": "#c49c94",
    "optimized-oracle": "#08306b",
    "optimized-noisy": "#9ecae1",
    "optimized-denoised": "#3182bd",
    "mr-fbp": "#f7b6d2",
    "mr-fbp-gm": "#e377c2",
    "sirt-fbp": "#008080",
    "tikhonov": "#ad494a",
    "truncated-svd": "#a1d99b",
}
_SHOWN_QUANTILES = (0.7, 0.5, 0.3)  # Of the singular values, for the plot over the angular frequency.
_CARD_WIDTH, _CARD_TITLE, _CARD_ROW, _CARD_IMAGE, _CARD_MARGIN = 2.7, 0.25, 1.85, 1.7, 0.05  # In inches.


def line_style(name: str) -> dict[str, Any]:
    """Return matplotlib's arguments for a method. A name with a prefix, such as `svd/adam`, is dotted.

    Args:
        name: The name of a method, such as `auto` or `hann:0.5`.

    Returns:
        The colour, the dashes and the label, to pass to `Axes.plot` as keywords.
    """
    prefix, _, method = name.rpartition("/")
    method = method.split(":")[0].split(" ")[0]
    dashes = ":" if prefix == "svd" else "--" if method == "exact" else "-"
    return {"color": _COLOURS.get(method), "linestyle": dashes, "label": name, "zorder": 3 if method == "exact" else 2}


def new_axes(xlabel: str, ylabel: str, title: str = "", **settings: Any) -> tuple[Figure, Axes]:
    """Return a figure with one set of labelled axes. `settings` go to `Axes.set`.

    Args:
        xlabel: Below the axes.
        ylabel: Left of them.
        title: Above the figure.
        **settings: Such as `yscale="log"`.

    Returns:
        The figure and its axes.
    """
    figure = Figure(figsize=(5.2, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel, **settings)
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.25)
    # Curves that are not methods take shades of their own.
    axes.set_prop_cycle(color=colormaps["viridis"]([0, 0.5, 0.95, 0.25, 0.75, 0.12, 0.62, 0.37]))
    return figure, axes


def plot_filters(filters: Mapping[str, Filter], title: str = "") -> Figure:
    """Plot |v| W(v), for the frequency v and the window W. Filters for each view show their mean and their range.

    Args:
        filters: Under the names for the legend.
        title: Above the figure.

    Returns:
        A matplotlib figure. Save it with `savefig`.
    """
    figure, axes = new_axes("frequency v (cycles per unit length)", "filter |v| W(v) (per unit length)", title)
    peaks = []
    for name, one in filters.items():
        curves = one.curves * one.frequencies
        (line,) = axes.plot(one.frequencies, curves.mean(0), **line_style(name))
        if len(curves) > 1:
            axes.fill_between(one.frequencies, curves.amin(0), curves.amax(0), color=line.get_color(), alpha=0.12, lw=0)
        if name != "ram-lak":
            peaks.append(float(curves.mean(0).max()))
    if peaks and max(peaks) > 0:  # The bare ramp would flatten all others.
        axes.set_ylim(-0.08 * max(peaks), 1.35 * max(peaks))
    axes.legend(fontsize=8)
    return figure


def plot_window(design: Filter, name: str) -> Figure:
    """Plot a window across slices over both of its frequencies."""
    figure, axes = new_axes("along the cells (cycles per cell)", "across the slices (cycles per slice)", f"W of {name}")
    along, across = (torch.linspace(0, 0.5, count) for count in reversed(design.window.shape))
    figure.colorbar(axes.pcolormesh(along, across, design.window, shading="gouraud", vmin=0, vmax=1.2))
    return figure


def plot_coefficients(models: Mapping[str, Reconstructor], title: str = "") -> Figure:
    """Plot the coefficient g of each singular value, on the continuous transform's scale, which all sizes share.

    Args:
        models: SVD models, under the names for the legend.
        title: Above the figure.

    Returns:
        A matplotlib figure. Save it with `savefig`.
    """
    labels = "singular value (square root of length)", "coefficient g (per square root of length)"
    figure, axes = new_axes(*labels, title, xscale="log")
    for name, model in models.items():
        if spectrum := model.spectrum():
            axes.plot(*spectrum, ".", ms=2, alpha=0.5, color=line_style(name)["color"], label=name)
    axes.legend(fontsize=8, markerscale=4)
    return figure


def plot_angular_factors(models: Mapping[str, Reconstructor], title: str = "") -> Figure:
    """Plot the factor sigma g over the angular frequency, at a few singular values. One filter would give level lines.

    Args:
        models: SVD models on the disc, under the names for the legend.
        title: Above the figure.

    Returns:
        A matplotlib figure. Save it with `savefig`.
    """
    figure, axes = new_axes("angular frequency (cycles per turn)", "factor: singular value times g", title)
    for number, (name, model) in enumerate(models.items()):
        if not (spectrum := model.spectrum()) or model.angular_frequencies is None:
            continue
        values, factors = spectrum[0].flip(0).numpy(), (spectrum[0] * spectrum[1]).flip(0).numpy()
        bands = model.angular_frequencies.flip(0).numpy()
        members = {band: bands == band for band in np.unique(bands)}
        for dashes, value in zip(("-", "--", ":"), np.quantile(values, _SHOWN_QUANTILES), strict=True):
            curve = [np.interp(value, values[own], factors[own], np.nan, np.nan) for own in members.values()]
            style = line_style(name)
            style.update(linestyle=dashes, label=name if dashes == "-" else None)
            axes.plot(list(members), curve, marker=".", ms=2, **style)
            if number == len(models) - 1:
                axes.plot([], [], dashes, color="grey", label=f"singular value {value:.3g}")
    axes.legend(fontsize=8)
    return figure


def plot_images(images: Mapping[str, Tensor], truth: Tensor, errors: bool = True) -> list[Figure]:
    """Return a card for the truth and for each image, on one grey scale, and with their errors on one scale too.

    Args:
        images: Each with shape (N, N), under its title.
        truth: The true image, whose range is the grey scale.
        errors: Show the difference from the truth below each image.

    Returns:
        One matplotlib figure for each card, the truth first.
    """
    low, high = float(truth.min()), float(truth.max())
    spreads = [float((image - truth).std()) for image in images.values()]
    reach = 4 * sorted(spreads)[len(spreads) // 2] or 1.0
    cards = []
    for name, image in {"truth": truth, **images}.items():
        count = 2 if errors and name != "truth" else 1
        # The places are given in inches, since a layout engine would take longer than the drawing.
        width, height = _CARD_WIDTH, _CARD_TITLE + _CARD_ROW * count
        figure = Figure(figsize=(width, height))
        figure.text((_CARD_MARGIN + _CARD_IMAGE / 2) / width, 1 - _CARD_TITLE / height, name, size=9, ha="center")
        panels = [(image, "gray", low, high, "value"), (image - truth, "RdBu_r", -reach, reach, "error")]
        for row, (values, colours, least, most, label) in enumerate(panels[:count]):
            bottom, side = (_CARD_MARGIN + _CARD_ROW * (count - 1 - row)) / height, _CARD_IMAGE / height
            axes = figure.add_axes((_CARD_MARGIN / width, bottom, _CARD_IMAGE / width, side), xticks=[], yticks=[])
            place = figure.add_axes(((_CARD_IMAGE + 3 * _CARD_MARGIN) / width, bottom, 2 * _CARD_MARGIN / width, side))
            figure.colorbar(axes.imshow(values.numpy(force=True), colours, vmin=least, vmax=most), cax=place)
            place.set_ylabel(label, size=8)
            place.tick_params(labelsize=7)
        cards.append(figure)
    return cards
