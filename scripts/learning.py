"""Measure what a bank gains and what it erases: one that a scan trains for itself, or one from `learnfbp train`.

python scripts/learning.py --only walnuts|chest|grid ... [--walnuts DIR] [--images DIR]
python scripts/learning.py --only detail --images DIR --run DIR
"""

import argparse
import itertools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import tifffile
import torch
from real_data import LODOPAB_NOISE
from torch import Tensor
from torch.nn import functional

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import printed, run_script
from learnfbp.data import DataModule, Ellipse, ImageFolder, Phantom, lodopab_geometry, shepp_logan
from learnfbp.evaluation import write_csv
from learnfbp.geometry import Geometry
from learnfbp.models import TotalVariation
from learnfbp.training import learn_bank

Rows = Iterator[dict[str, Any]]
DISC_RADII, DISC_CONTRAST = (2, 4), 0.03  # In pixels, and as a share of the image's range.
_DISCS, _DISC_DISTANCE = 12, 16
_FLAT_SIDE, _FLAT_SPREAD, _MATTER = 13, 0.025, 0.15  # A flat region's side, and two shares of the image's range.


def flat_places(truth: Tensor) -> list[tuple[int, int]]:
    """Return the row and the column of some flat places in matter, apart from each other."""
    values, reach = truth.double().numpy(), float(truth.max() - truth.min())
    mean = scipy.ndimage.uniform_filter(values, _FLAT_SIDE)
    variance = scipy.ndimage.uniform_filter(values**2, _FLAT_SIDE) - mean**2
    is_flat = (variance < (_FLAT_SPREAD * reach) ** 2) & (mean > _MATTER * reach)
    places: list[tuple[int, int]] = []
    for place in np.random.default_rng(0).permutation(np.argwhere(is_flat[8:-8, 8:-8]) + 8)[:2000]:
        if len(places) < _DISCS and all(np.hypot(*(place - other)) > _DISC_DISTANCE for other in places):
            places.append((place[0], place[1]))
    return places


def discs(geometry: Geometry, places: list[tuple[int, int]], radius: float, value: float = 1) -> Phantom:
    x, y = np.broadcast_arrays(*geometry.pixel_positions())
    return Phantom(Ellipse(value, (radius * geometry.pixel_size,) * 2, (x[place], y[place])) for place in places)


@torch.no_grad()
def detail(model: Any, sinogram: Tensor, truth: Tensor, reference: Tensor) -> dict[str, float]:
    """Return the error of the mean in flat regions against `reference`, and the retained contrast of faint discs.

    The scan is reconstructed with and without the discs, under the same noise.
    """
    geometry, places, image = model.geometry, flat_places(truth), model(sinogram)
    if not places:
        return {}
    inside = discs(geometry, places, _FLAT_SIDE / 2).image(geometry) > 0
    found = {"flat, %": 100 * float(image[inside].mean() / reference[inside].mean() - 1)}
    for radius in DISC_RADII:
        added = discs(geometry, places, radius, DISC_CONTRAST * float(truth.max() - truth.min()))
        shape = added.image(geometry, 2)
        change = model(sinogram + added.sinogram(geometry)) - image
        found[f"discs of {radius}"] = float((change * shape).sum() / shape.square().sum())
    return found


def against_auto(geometry: Geometry, sinogram: Tensor, truth: Tensor, with_detail: bool = True) -> dict[str, Any]:
    start = time.perf_counter()
    model = learn_bank(sinogram, geometry).model
    row: dict[str, Any] = {"used": model.method, "s": time.perf_counter() - start}
    auto = lf.FBP(geometry, lf.FBP(geometry, "auto").filter_for(sinogram))
    row["dB over auto"] = float(metrics.psnr(model(sinogram), truth) - metrics.psnr(auto(sinogram), truth))
    for name, one in {"learn": model, "auto": auto}.items() if with_detail else ():
        row |= {f"{name}: {key}": value for key, value in detail(one, sinogram, truth, auto(sinogram)).items()}
    return row


def counted(lines: Tensor, photons: float, blur: float = 0) -> Tensor:
    """Count photons, blur them as a scintillator does, and take the logarithm. Infinitely many have no noise."""
    if photons == np.inf:
        return lines
    counts = np.random.default_rng(0).poisson(photons * np.exp(-lines.numpy())).astype(np.float32)
    counts = scipy.ndimage.gaussian_filter1d(counts, blur) if blur else counts
    return torch.from_numpy(np.log(photons / np.maximum(counts, 0.1)))


def walnut(path: Path, views: int) -> tuple[Geometry, Tensor, Tensor]:
    """Return the rays, the line integrals of the full image, and the image binned to 250 x 250, with a peak of 4."""
    fine = torch.from_numpy(tifffile.imread(path).astype(np.float32)[:500, :500].clip(0))
    truth, geometry = functional.avg_pool2d(fine[None], 2)[0], lf.ParallelGeometry(250, views, 250)
    radon = lf.Radon(geometry.replace(image_size=500, pixel_size=1 / 500))
    return geometry, radon(fine * 4 / truth.max()), truth * 4 / truth.max()


def walnuts(arguments: argparse.Namespace) -> Rows:
    paths = sorted(arguments.walnuts.glob("*.tif"))
    for views, photons, blur in ((400, 1000, 0), (400, 1000, 0.8), (75, 20000, 0)):
        for path in paths[:: max(1, len(paths) // arguments.count)][: arguments.count]:
            geometry, lines, truth = walnut(path, views)
            row = {"walnut": path.stem, "views": views, "photons": photons, "blur": blur}
            yield row | against_auto(geometry, counted(lines, photons, blur), truth)


def test_slices(arguments: argparse.Namespace) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield scans at LoDoPaB's dose with their truths, spread over the folder's test split."""
    data = DataModule(ImageFolder(arguments.images), lodopab_geometry(), LODOPAB_NOISE, simulation_size=1000)
    indices = np.unique(np.linspace(0, data.source.count("test") - 1, arguments.count).round().astype(int))
    yield from zip(*data.example_batch("test", indices.tolist()), strict=True)


def chest(arguments: argparse.Namespace) -> Rows:
    for sinogram, truth in test_slices(arguments):
        yield against_auto(lodopab_geometry(), sinogram, truth)


def grid(arguments: argparse.Namespace) -> Rows:
    """Objects that are flat, full of edges, or noise themselves, from few photons to no noise."""
    size, random = 128, np.random.default_rng(0)
    holes = [Ellipse(-2, (0.018, 0.018), (x, y)) for x, y in random.uniform(-0.3, 0.3, (60, 2))]
    texture = torch.from_numpy(scipy.ndimage.gaussian_filter(random.normal(size=(2 * size,) * 2), 1.5)).float()
    fine = lf.ParallelGeometry(2 * size, 1)
    disc = Phantom([Ellipse(2, (0.46, 0.46))])
    objects = {"head": 4 * shepp_logan(0.48).image(fine, 2), "texture": disc.image(fine) * (1 + 2 * texture)}
    objects["foam"] = Phantom([*disc.shapes, *holes]).image(fine, 2).clamp(min=0)
    for (name, image), views, photons in itertools.product(objects.items(), (30, 200), (300, 30000, np.inf)):
        geometry = lf.ParallelGeometry(size, views, size)
        lines = lf.Radon(geometry.replace(image_size=2 * size, pixel_size=fine.pixel_size))(image)
        truth = functional.avg_pool2d(image[None], 2)[0]
        row = {"object": name, "views": views, "photons": photons}
        yield row | against_auto(geometry, counted(lines, photons), truth, with_detail=False)


def trained(arguments: argparse.Namespace) -> Rows:
    """A run's bank beside `auto` and the run's total variation. The means of flat regions are against the truth."""
    geometry, methods = lodopab_geometry(), json.loads((arguments.run / "metrics.json").read_text())["methods"]
    variation = TotalVariation(geometry, float(methods["tv"]["method"].split()[-1]), "fourier", nonnegative=True)
    models = {"bank": lf.load(arguments.run / "filter.npz"), "auto": lf.FBP(geometry, "auto"), "tv": variation}
    slices, hann = list(test_slices(arguments)), lf.FBP(geometry, "hann:0.641")
    for name, model in models.items():
        found = [one for sinogram, truth in slices if (one := detail(model, sinogram, truth, truth))]
        gains = [metrics.psnr(model(scan), truth) - metrics.psnr(hann(scan), truth) for scan, truth in slices]
        row = {"method": name, "slices": len(slices), "dB over Hann": float(np.mean(gains))}
        row |= {key: float(np.mean([one[key] for one in found])) for key in found[0]}
        yield row | {"worst flat, %": max(abs(one["flat, %"]) for one in found)}


SECTIONS = {"walnuts": walnuts, "chest": chest, "grid": grid, "detail": trained}
NEEDS = {"walnuts": ["walnuts"], "chest": ["images"], "grid": [], "detail": ["images", "run"]}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=["grid"])
    parser.add_argument("--walnuts", type=Path, help="a folder of slices of the CWI walnuts, as TIFF")
    parser.add_argument("--images", type=Path, help="a folder of CT slices")
    parser.add_argument("--run", type=Path, help="the folder of `learnfbp train model=bank geometry=lodopab`")
    parser.add_argument("--count", type=int, default=3, help="the slices for each case")
    arguments = parser.parse_args()
    if lacking := [flag for name in arguments.only for flag in NEEDS[name] if not getattr(arguments, flag)]:
        parser.error(f"give --{lacking[0]}")
    for name in arguments.only:
        rows = printed(SECTIONS[name](arguments))
        columns = dict.fromkeys(itertools.chain.from_iterable(rows), "")
        write_csv([columns | dict(row) for row in rows], arguments.output / f"{name}.csv")


if __name__ == "__main__":
    run_script(main, __doc__)
