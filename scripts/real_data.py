"""Check `auto`, and a trained filter bank, on real CT data.

python scripts/real_data.py [--images DIR] [--scans FILE ...] [--bank FILE --images DIR]
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import printed, run_script
from learnfbp.data import DataModule, GaussianNoise, ImageFolder, PoissonNoise, lodopab_geometry
from learnfbp.evaluation import score, write_csv
from learnfbp.scans import Reconstruction, read_scan

Rows = Iterator[dict[str, Any]]
LODOPAB_NOISE = PoissonNoise(4096, 81.35858)
FAMILIES = ("ram-lak", "shepp-logan", "cosine", "hamming", "hann")
WINDOWS = [f"{name}:{cutoff}" for name in FAMILIES for cutoff in (1, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2)]


def best_for(geometry: lf.ParallelGeometry, sinogram: Tensor, truth: Tensor) -> Tensor:
    """Return the image under the best shared filter for this very slice, by least squares on 32 bands."""
    bands = lf.FilterBank(geometry, filters=32).bands(sinogram).detach().flatten(0, 1).double()
    mix = torch.linalg.lstsq(bands, truth.reshape(-1, 1).double(), driver="gelsd").solution
    return (bands @ mix).reshape(truth.shape)


def slices(folder: Path) -> Rows:
    """Measure how many dB `auto` lies below the best filter, on five slices spread over the folder."""
    source = ImageFolder(folder, split=(0, 0, 1))
    indices = np.linspace(0, source.count("test") - 1, 5).round().astype(int).tolist()
    for views, photons in itertools.product((45, 90, 200, 400, 800), (2048, 4096, 16384, 65536)):
        geometry = lodopab_geometry().replace(angles=views)
        batch = DataModule(source, geometry, replace(LODOPAB_NOISE, photons=photons), simulation_size=1000).batch(
            "test", indices
        )
        best = torch.stack([best_for(geometry, *pair) for pair in zip(batch.noisy, batch.image, strict=True)])
        gaps = metrics.psnr(best, batch.image) - metrics.psnr(lf.FBP(geometry, "auto")(batch.noisy), batch.image)
        yield {
            "views": views,
            "photons": photons,
            "mean gap, dB": float(gaps.mean()),
            "worst gap, dB": float(gaps.max()),
        }


def ranking(error: Callable[[str], float]) -> dict[str, Any]:
    """Compare `auto` with the best window at any cut-off, and with the best that is not cut."""
    errors, auto = {name: error(name) for name in WINDOWS}, error("auto")
    best, uncut = min(errors, key=errors.__getitem__), min(errors[f"{name}:1"] for name in FAMILIES)
    return {"best window": best, "auto over it": auto / errors[best], "auto over the best uncut": auto / uncut}


def halves(path: Path) -> Rows:
    """Reconstruct from every second view, and score against Ram-Lak on the others.

    The two halves have independent noise, but opposite streaks, which makes this score favour too much smoothing. To
    show how much, it is repeated on a simulated twin of the scan, whose truth is known.
    """
    plan = Reconstruction(read_scan(path))
    geometry, measured, truth = plan.geometry, plan.sinograms(0, 1)[0], plan.images(0, 1)[0]
    truth = truth * (truth > 0.1 * truth.max())
    twin = GaussianNoise(float(lf.estimate_noise(measured, geometry)))(lf.Radon(geometry)(truth))
    parts = [geometry.replace(angles=geometry.angles[first::2]) for first in (0, 1)]

    def images(sinogram: Tensor, name: str) -> Tensor:
        return torch.stack([lf.FBP(part, name)(sinogram[first::2]) for first, part in enumerate(parts)])

    for label, sinogram, target in (
        ("measured, against the other half", measured, images(measured, "ram-lak").flip(0)),
        ("twin, against the other half", twin, images(twin, "ram-lak").flip(0)),
        ("twin, against the truth", twin, truth),
    ):
        scores = ranking(lambda name: float(metrics.mse(images(sinogram, name), target).mean()))  # noqa: B023
        yield {"scan": path.name, "score": label} | scores


def doses(bank: Path, folder: Path) -> Rows:
    """Score a bank that was trained at LoDoPaB's dose on all images of a folder, at that dose and at others."""
    geometry, source = lodopab_geometry(), ImageFolder(folder, split=(0, 0, 1))
    models = {"bank": lf.load(bank, geometry)} | {name: lf.FBP(geometry, name) for name in ("hann:0.641", "auto")}
    for photons in (2048, 4096, 8192):
        module = DataModule(source, geometry, replace(LODOPAB_NOISE, photons=photons), simulation_size=1000)
        for name, result in score(models, module).items():
            yield {"photons": photons, "method": name, "psnr": result.psnr, "ssim": result.ssim}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--images", type=Path, help="a folder of CT slices")
    parser.add_argument("--scans", type=Path, nargs="+", default=[], help="measured scans that need no flags")
    parser.add_argument("--bank", type=Path, help="score this bank on --images, in place of checking auto there")
    arguments = parser.parse_args()
    if not (arguments.images or (arguments.scans and not arguments.bank)):
        parser.error("give --images or --scans")
    tables: dict[str, Rows] = {}
    if arguments.scans:
        tables["halves"] = itertools.chain.from_iterable(map(halves, arguments.scans))
    if arguments.bank:
        tables["doses"] = doses(arguments.bank, arguments.images)
    elif arguments.images:
        tables["slices"] = slices(arguments.images)
    for name, table in tables.items():
        write_csv(printed(table), arguments.output / f"{name}.csv")


if __name__ == "__main__":
    run_script(main, __doc__)
