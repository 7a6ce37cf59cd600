"""Train a window across slices with Adam, and show it beside the closed-form optimum.

python scripts/volume_window.py [--steps N]

The volumes are random foams. Both filters come from the same training volumes, and are scored on others.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from matplotlib.figure import Figure
from torch import Tensor

import learnfbp as lf
from learnfbp.cli import printed, run_script
from learnfbp.evaluation import write_csv
from learnfbp.progress import track

SLICES, SIZE, GRAIN, NOISE = 24, 64, 2.0, 3.0
GEOMETRY = lf.ParallelGeometry(SIZE, 100, 92, 1.0)
TRAINING_VOLUMES, TEST_VOLUMES, RATE = 8, 4, 0.03


class Volumes(NamedTuple):
    """Each part has the volumes first."""

    truth: Tensor
    clean: Tensor
    noisy: Tensor


def foams(count: int, seed: int) -> Volumes:
    """Return cylinders of foam with their scans, which are made on a grid that is twice as fine."""
    random, fine = np.random.default_rng(seed), GEOMETRY.replace(image_size=2 * SIZE, pixel_size=0.5)
    field = scipy.ndimage.gaussian_filter(
        random.normal(size=(count, SLICES, *fine.image_shape)), (0, GRAIN, 2 * GRAIN, 2 * GRAIN)
    )
    foam = torch.from_numpy((field > 0) * (np.hypot(*fine.pixel_positions()) < SIZE / 2)).float()
    clean = lf.Radon(fine)(foam)
    noise = torch.from_numpy(random.normal(0, NOISE, clean.shape)).float()
    return Volumes(torch.nn.functional.avg_pool2d(foam, 2), clean, clean + noise)


def trained(training: Volumes, steps: int, across_slices: bool) -> lf.FBP:
    """Start from Ram-Lak, and take one volume a step."""
    fbp = lf.FBP(GEOMETRY, learnable=True, across_slices=across_slices)
    optimizer = torch.optim.Adam(fbp.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in track(range(steps), "Adam"):
        index = step % len(training.truth)
        optimizer.zero_grad()
        (fbp(training.noisy[index]) - training.truth[index]).square().mean().backward()
        optimizer.step()
        schedule.step()
    return fbp.requires_grad_(False)


def draw(models: dict[str, lf.FBP], path: Path) -> None:
    """Show each window, with the frequency across the slices going up."""
    figure = Figure(figsize=(4 * len(models), 3.4), layout="constrained")
    for axes, (name, fbp) in zip(figure.subplots(1, len(models)), models.items(), strict=True):
        shown = axes.imshow(fbp.filter.window, origin="lower", extent=(0, 0.5, 0, 0.5), vmin=0, vmax=1.1)
        axes.set(title=name, xlabel="cycles per cell", ylabel="cycles per slice")
    figure.colorbar(shown)
    figure.savefig(path)


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, default=400, help="of Adam (default: 400)")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        raise lf.InputError("--steps must be at least 1.")
    training, test = foams(TRAINING_VOLUMES, 0), foams(TEST_VOLUMES, 1)
    models = {"Adam": trained(training, arguments.steps, across_slices=True)}
    for over in ("image", "plane"):
        optimum = lf.filters.volume_filter(zip(training.clean, training.noisy, strict=True), GEOMETRY, over=over)
        models[f"closed form, {over}"] = lf.FBP(GEOMETRY, optimum, across_slices=True)
    draw(models, arguments.output / "windows.png")
    models["Adam"].save(arguments.output / "filter.npz")
    models["Adam, slice by slice"] = trained(training, arguments.steps, across_slices=False)
    errors = {name: float((fbp(test.noisy) - test.truth).square().mean()) for name, fbp in models.items()}
    rows = ({"method": name, "psnr": -10 * np.log10(error)} for name, error in errors.items())
    write_csv(printed(rows), arguments.output / "scores.csv")


if __name__ == "__main__":
    run_script(main, __doc__)
