"""Sections 5.1 and 5.2 of Beckmann and Nickel, with `auto` added, as a page with plots and as CSV.

python scripts/beckmann_nickel.py [--preset quick|paper] [--minutes M]
"""

import argparse
import itertools
import math
import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import run_script
from learnfbp.data import DataModule, Ellipses, GaussianNoise, Phantom, shepp_logan, smooth_shepp_logan
from learnfbp.evaluation import Page, line_style, new_axes, plot_filters, plot_images, write_csv
from learnfbp.geometry import Geometry
from learnfbp.training import FitSettings, Fitter, ModelSettings


class Preset(NamedTuple):
    size: int
    views: tuple[int, ...]
    draws: int
    tuning_draws: int
    ellipses: int


PRESETS = {"quick": Preset(256, (90, 180, 360), 2, 1, 16), "paper": Preset(1024, tuple(range(90, 721, 90)), 50, 2, 32)}
CANDIDATES = {
    "hamming": [f"hamming:1:{beta}" for beta in (0.5, 0.6, 0.7, 0.8, 0.9, 1)],
    "mr-fbp-gm": [f"mr-fbp-gm:{weight}" for weight in (3, 6, 12, 25, 50, 100, 200, 400)],
    "sirt-fbp": [f"sirt-fbp:{steps}" for steps in (25, 50, 100, 200, 400)],
    "optimized-denoised": [f"optimized-denoised:{size}" for size in (3, 5, 7, 11, 15)],
}
UNTUNED = ["ram-lak", "shepp-logan", "cosine", "mr-fbp", "optimized-oracle", "optimized-noisy", "auto"]
ERM = "exact (ERM-FBP)"
# The phantom, and the factor by which the noise exceeds what the filters are told.
SERIES = {
    "Shepp-Logan": (shepp_logan(), 1.0),
    "smooth": (smooth_shepp_logan(), 1.0),
    "smooth, noise underestimated": (smooth_shepp_logan(), 1.2),
}


def sampling(views: int, size: int) -> lf.ParallelGeometry:
    """Return the paper's geometry: 2M + 1 cells across the unit disc, for M = floor(views / pi)."""
    half = math.floor(views / math.pi)
    return lf.ParallelGeometry(size, views, 2 * half + 1, pixel_size=2 / size, detector_spacing=1 / half)


def named(geometry: lf.ParallelGeometry, name: str, level: float) -> lf.FBP:
    """Return an FBP. The paper's own filters are told the noise level."""
    return lf.FBP(geometry, f"{name}:{level}" if name.startswith("optimized") else name)


def prepare(views: int, share: float, preset: Preset) -> tuple[dict[str, lf.FBP], float]:
    """Tune and train the methods on samples of their own. Return them, and the noise level."""
    geometry, coarse, phantom = sampling(views, preset.size), sampling(views, preset.size // 2), shepp_logan()
    clean, truth = phantom.sinogram(coarse), phantom.image(coarse)
    level = share * float(clean.abs().mean())
    noisy = GaussianNoise(level)(clean.expand(preset.tuning_draws, -1, -1), seed=10**6)
    models = {name: named(geometry, name, level) for name in UNTUNED}
    for method, names in CANDIDATES.items():
        errors = [metrics.mse(named(coarse, name, level)(noisy), truth).mean() for name in names]
        models[method] = named(geometry, names[int(np.argmin(errors))], level)
    # Ellipses are drawn on pixels as wide as the cells, and the filter is then carried to the finer grid.
    cells = geometry.replace(image_size=geometry.detectors, pixel_size=geometry.detector_spacing)
    data = DataModule(Ellipses(preset.ellipses), cells, GaussianNoise(level))
    fitter = Fitter(data, ModelSettings(interpolation="linear"), FitSettings(exact_tolerance=1e-3))
    models[ERM] = lf.FBP(geometry, fitter.fit_as("exact", lf.FBP).filter)
    return models, level


def curves(page: Page, rows: list[dict[str, Any]], series: str) -> None:
    """Plot MSE and SSIM over the number of views: the paper's Figures 4 and 7."""
    for metric, label, scale in (("mse", "MSE (value squared)", "log"), ("ssim", "SSIM", "linear")):
        figures = []
        for share in dict.fromkeys(row["noise"] for row in rows):
            figure, axes = new_axes("views", label, f"noise {share:g} of the mean", yscale=scale)
            points = defaultdict(list)
            for row in rows:
                if (row["series"], row["noise"]) == (series, share):
                    points[row["method"]].append((row["views"], row[metric]))
            for method, pairs in points.items():
                axes.plot(
                    *zip(*pairs, strict=True), marker=".", lw=2.5 if method == "auto" else 1, **line_style(method)
                )
            figure.legend(loc="outside lower center", ncols=3, fontsize=7)
            figure.set_figheight(4.6)
            figures.append(figure)
        page.figures(figures, f"{label} for the phantom: {series}.")


def scan(phantom: Phantom, geometry: Geometry, level: float, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a noisy sinogram and the clean one."""
    clean = phantom.sinogram(geometry)
    return GaussianNoise(level)(clean, seed), clean


def standard_errors(draws: list[list[float]]) -> list[float]:
    """Return the standard error of the mean of each column. One draw has none."""
    return (np.std(draws, axis=0, ddof=1) / math.sqrt(len(draws))).tolist() if len(draws) > 1 else [math.nan] * 2


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=PRESETS, default="quick", help="`paper` is the full grid")
    parser.add_argument("--minutes", type=float, default=60, help="start no draw that would end after this time")
    parser.add_argument("--views", type=int, nargs="+", help="numbers of views, in place of the preset's")
    parser.add_argument("--noise", type=float, nargs="+", default=[0.05, 0.1, 0.15], help="shares of the mean sinogram")
    arguments = parser.parse_args()
    preset, deadline = PRESETS[arguments.preset], time.monotonic() + 60 * arguments.minutes
    grid = {}
    for views, share in itertools.product(arguments.views or preset.views, arguments.noise):
        print(f"Tuning for {views} views and noise {share:g}", flush=True)
        grid[views, share] = prepare(views, share, preset)

    truths = {series: phantom.image(sampling(90, preset.size)) for series, (phantom, _) in SERIES.items()}
    results = defaultdict(list)
    for draw in range(preset.draws):
        print(f"Noise draw {draw + 1}", flush=True)
        start = time.monotonic()
        for (series, (phantom, excess)), (cell, (models, level)) in itertools.product(SERIES.items(), grid.items()):
            data = scan(phantom, models["auto"].geometry, excess * level, draw)
            for method, model in models.items():
                image = model(data[0], clean=data[1])
                # Plain floats: thousands of tiny tensors between large temporaries would fragment the heap.
                scores = [float(measure(image, truths[series])) for measure in (metrics.mse, metrics.ssim)]
                results[series, *cell, method].append(scores)
        if 2 * time.monotonic() - start > deadline:
            break
    rows = [
        {"series": series, "views": views, "noise": share, "method": method, "draws": len(values)}
        | dict(zip(("mse", "ssim"), np.mean(values, axis=0).tolist(), strict=True))
        | dict(zip(("mse_error", "ssim_error"), standard_errors(values), strict=True))
        | {"setting": grid[views, share][0][method].method}
        for (series, views, share, method), values in results.items()
    ]
    write_csv(rows, arguments.output / "scores.csv")

    page = Page("Beckmann and Nickel: optimized filter functions")
    page.text(f"{preset.size} x {preset.size} pixels, and means over {rows[0]['draws']} draws of the noise.")
    shown = min(grid, key=lambda cell: (abs(cell[0] - 360), abs(cell[1] - 0.1)))
    for series, (phantom, excess) in SERIES.items():
        page.heading(series)
        curves(page, rows, series)
        models, level = grid[shown]
        data = scan(phantom, models["auto"].geometry, excess * level, 0)
        cards = plot_images(
            {method: model(data[0], clean=data[1]) for method, model in models.items()}, truths[series], errors=False
        )
        page.figures(cards, f"Reconstructions from {shown[0]} views with noise {shown[1]:g}.")
    page.heading("Filters")
    figures = []
    for (views, share), (models, level) in grid.items():
        if views in (90, 180, 360, shown[0]):
            data = scan(shepp_logan(), models["auto"].geometry, level, 0)
            filters = {name: one.filter_for(*data) for name, one in models.items() if name.startswith(("opt", "auto"))}
            figures.append(plot_filters(filters, f"{views} views, noise {share:g}"))
    page.figures(figures, "The filters for the Shepp-Logan phantom: the paper's Figure 6.")
    page.write(arguments.output / "index.html")


if __name__ == "__main__":
    run_script(main, __doc__)
