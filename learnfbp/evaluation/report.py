"""The report of a run."""

from collections import defaultdict

from matplotlib.figure import Figure

from learnfbp.data import Batch, middle_slice
from learnfbp.evaluation.comparison import Comparison
from learnfbp.evaluation.page import Page
from learnfbp.evaluation.plots import (
    line_style,
    new_axes,
    plot_angular_factors,
    plot_coefficients,
    plot_filters,
    plot_images,
    plot_window,
)
from learnfbp.evaluation.scores import reconstruction
from learnfbp.filters import Filter
from learnfbp.system.files import PathLike


def plot_losses(comparison: Comparison, title: str = "") -> Figure:
    """Plot Adam's losses, with those of the closed forms as lines.

    Args:
        comparison: From `compare`.
        title: Above the figure.

    Returns:
        A matplotlib figure. Save it with `savefig`.
    """
    figure, axes = new_axes("step", "mean squared error (image value squared)", title, yscale="log")
    lowest = list(comparison.validation_losses.values())
    for name, history in comparison.fitter.histories.items():
        axes.plot(*zip(*history.train, strict=True), alpha=0.35, **line_style(f"{name} (training)"))
        axes.plot(*zip(*history.validation, strict=True), marker="o", ms=3, **line_style(f"{name} (validation)"))
        lowest.append(min((loss for _, loss in history.train + history.validation), default=0))
    for name, loss in comparison.validation_losses.items():
        axes.axhline(loss, lw=1, **line_style(f"{name} (validation)"))
    if lowest and min(lowest) > 0:  # The first steps would flatten the rest.
        axes.set_ylim(min(lowest) / 1.2, min(axes.get_ylim()[1], 4 * max(lowest)))
    axes.legend(fontsize=7)
    return figure


def _filter_figures(comparison: Comparison, example: Batch) -> list[Figure]:
    """Models with the same title share a figure."""
    noisy, clean = (middle_slice(part[0]) for part in (example.noisy, example.clean))
    titled: dict[str, dict[str, Filter]] = defaultdict(dict)
    for name, model in comparison.models.items():
        for label, one in model.filters_for(noisy, clean).items():
            titled[model.title.format(name=name)][label or name] = one
    figures = [plot_filters(filters, title) for title, filters in titled.items()]
    across = {name: one for filters in titled.values() for name, one in filters.items() if one.across_slices}
    figures += [plot_window(one, name) for name, one in across.items()]
    spectral = {name: one for name, one in comparison.models.items() if one.spectrum()}
    figures += [plot_coefficients(spectral, "SVD coefficients")] if spectral else []
    on_disc = {name: one for name, one in spectral.items() if one.angular_frequencies is not None}
    return [*figures, plot_angular_factors(on_disc, "SVD factors. One filter would be level.")] if on_disc else figures


def write_report(comparison: Comparison, path: PathLike, configuration: str = "") -> None:
    """Write one HTML file with the table, the filters, the loss curves and an example.

    Args:
        comparison: From `compare`.
        path: The file. It needs no other, so it can be mailed.
        configuration: Any text, which is shown folded away at the end.
    """
    data = comparison.fitter.data
    example = data.batch("test", [0])
    page = Page("learnfbp report")
    for line in (str(data), *data.source.notes()):
        page.text(line)
    page.table(comparison.rows())
    page.text(f"All methods saw the same {data.source.count('test')} noisy test images. {comparison.convention}")

    page.heading("Filters and losses" if comparison.fitter.histories else "Filters")
    figures = _filter_figures(comparison, example)
    if comparison.fitter.histories:
        figures.append(plot_losses(comparison, "Loss"))
    page.figures(figures, "A filter that depends on the scan is shown for the example below.")

    page.heading("Reconstructions")
    images = {name: middle_slice(reconstruction(model, example)[0]) for name, model in comparison.models.items()}
    if data.source.has_truth:
        cards = plot_images(images, middle_slice(example.image[0]))
        page.figures(cards, "The first test image, with each method's error below it. Of a volume, it is the middle.")
    else:
        page.figures(plot_images(images, next(iter(images.values())), errors=False)[1:], "The first test image.")
    if configuration:
        page.listing("Configuration", configuration)
    page.write(path)
