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
from learnfbp.data import GaussianNoise, shepp_logan
from learnfbp.evaluation import line_style
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.training import learn_bank
from studies import drawings, faults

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


def from_one_scan() -> Figure:
    geometry, phantom = lf.ParallelGeometry(256, 360), shepp_logan(0.5)
    sinogram = GaussianNoise(0.012)(phantom.sinogram(geometry))
    images = {name: lf.FBP(geometry, name)(sinogram) for name in ("ram-lak", "auto")}
    images["learn"] = learn_bank(sinogram, geometry).model(sinogram)
    return row_of(scored(images, phantom.image(geometry, oversampling=3)), 0.6)[0]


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
    "learn": from_one_scan,
    "beams": drawings.slices,
    "paths": drawings.paths,
}
PICTURES |= {f"wrong-{name}": partial(faults.picture, name) for name in faults.FAULTS}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    arguments = parser.parse_args()
    for name in arguments.only:
        PICTURES[name]().savefig(arguments.output / f"{name}.png", dpi=100)
