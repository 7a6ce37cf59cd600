"""Draw the pictures of the README and the manual.

python scripts/study.py pictures [--only NAME ...]
"""

import argparse
import contextlib
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import configured_fitter
from learnfbp.data import Shapes
from learnfbp.evaluation import line_style
from learnfbp.geometry import Geometry
from learnfbp.scans import Reconstruction, read_scan
from studies import drawings, faults, loop

FIRST_STEPS = Path(__file__).resolve().parents[2] / "docs" / "start.md"


def row_of(images: dict[str, Tensor], top: float, spare: int = 0) -> tuple[Figure, Any]:
    """Draw images on one grey scale. Return the figure, and its last axes, which is empty if one is `spare`."""
    count = len(images) + spare
    figure = Figure(figsize=(3.1 * count + 0.7, 3.2), layout="constrained")
    panels = figure.subplots(1, count)
    for axes, (title, image) in zip(panels, images.items(), strict=False):
        shown = axes.imshow(image, "gray", vmin=0, vmax=top)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels[: len(images)], label="value", extend="max")
    return figure, panels[-1]


def scored(images: dict[str, Tensor], truth: Tensor) -> dict[str, Tensor]:
    return {f"{name}: {metrics.psnr(image, truth):.1f} dB": image for name, image in images.items()}


def _hard_scans() -> dict[str, tuple[Geometry, Tensor, Tensor]]:
    """Return the geometry, the sinogram and the truth of three scans of one generated sample."""
    fine = Shapes(seed=5).images("test", [3], 2 * loop.SIZE)[0].clamp(min=0) * loop.in_the_disc(2 * loop.SIZE)
    return {name: loop.scanned(fine, name) for name in ("noisy", "30 views", "120 degrees")}


def few_views() -> Figure:
    geometry, sinogram, truth = _hard_scans()["30 views"]
    images = {name: loop.reconstructed(sinogram, geometry, name)[0] for name in ("ram-lak", "auto", "loop")}
    return row_of({"the sample": truth} | scored(images, truth), float(truth.max()))[0]


def which_to_choose() -> Figure:
    scans, figure = _hard_scans(), Figure(figsize=(11, 8.8), layout="constrained")
    for panels, (scan, (geometry, sinogram, truth)) in zip(figure.subplots(len(scans), 4), scans.items(), strict=True):
        images = {name: loop.reconstructed(sinogram, geometry, name)[0] for name in ("auto", "learn", "loop", "tv")}
        for axes, (title, image) in zip(panels, scored(images, truth).items(), strict=True):
            axes.imshow(image, "gray", vmin=0, vmax=float(truth.max()))
            axes.set(title=title, xticks=[], yticks=[])
        panels[0].set_ylabel(scan, fontsize=12)
    return figure


def learned_filter() -> Figure:
    fitter = configured_fitter([])
    sinograms, truths = fitter.data.example_batch("test", [0])
    models = {name: fitter.fit_as(name, lf.FBP) for name in ("ram-lak", "adam")}
    images = scored({name: model(sinograms[0]) for name, model in models.items()}, truths[0])
    figure, curves = row_of(images, float(truths.max()), spare=1)
    for name, model in models.items():
        curves.plot(model.frequencies, model.frequencies * model.filter.window, **line_style(name))
    curves.set(title="their filters", xlabel="frequency (cycles per image width)", ylabel="filter (per image width)")
    curves.legend()
    return figure


def corrected_scan() -> Figure:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(re.findall(r"```python\n(.*?)```", FIRST_STEPS.read_text(), re.DOTALL)[0], {})
        scan = read_scan("scan.npz")
        plain = Reconstruction(scan, "ram-lak", axis=(scan.shape[2] - 1) / 2, skip="all")
        images = {"plain FBP": plain.images()[0], "learnfbp reconstruct": Reconstruction(scan).images()[0]}
    return row_of(images, 0.01)[0]


PICTURES: dict[str, Callable[[], Figure]] = {
    "start-scan": corrected_scan,
    "start-learned": learned_filter,
    "few-views": few_views,
    "choose": which_to_choose,
    "beams": drawings.slices,
    "paths": drawings.paths,
}
PICTURES |= {f"wrong-{name}": partial(faults.picture, name) for name in faults.FAULTS}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    arguments = parser.parse_args()
    for name in arguments.only:
        PICTURES[name]().savefig(arguments.output / f"{name}.png", dpi=100)
