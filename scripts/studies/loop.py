"""Measure `--filter loop` and `--filter tv`, in dB over `auto`, through `Reconstruction`.

python scripts/study.py loop [--slices FILE ...] [--volumes FILE ...] [--scans FILE ...] [--random FIRST COUNT]

Slices are TIFF or DICOM images of at least 496 x 496 pixels, and volumes are as for the study `volumes`.
Scans are measured ones that need no flags. Random scans are those of the study `survey`.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import scipy.ndimage
import tifffile
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.data import Ellipse, Phantom, PoissonNoise, Shapes
from learnfbp.evaluation import write_csv
from learnfbp.geometry import Geometry
from learnfbp.scans import Reconstruction, read_scan
from studies import survey, volumes

Rows = Iterator[dict[str, Any]]
SIZE, CELLS, THICKEST = 248, 256, 2.0
# The views, their arc in degrees, the photons, and the detector's blur in cells.
SCANS = {
    "noisy": (400, 180, 1000, 0.0),
    "blurred": (400, 180, 1000, 0.8),
    "75 views": (75, 180, 20000, 0.0),
    "30 views": (30, 180, 20000, 0.0),
    "120 degrees": (240, 120, 20000, 0.0),
}
CONE, CONE_PHOTONS = lf.ConeGeometry(128, 60, 140, 64, 300, 600, 1, 2, slices=48), 20000
FEW_VIEWS = 45  # Of a measured scan.
FAINT, RADII, DISC_SPACING = 0.03, (2, 4), 40  # A share of the greatest value, and lengths in pixels.
FLAT_SIDE, FLAT_SPREAD, MATTER = 9, 0.03, 0.2  # In pixels, and two shares of the greatest value.


def in_the_disc(size: int) -> Tensor:
    """Return the pixels that every view sees."""
    x = torch.linspace(-1, 1, size)
    return torch.hypot(x, x[:, None]) < 1


def decibels(images: Tensor, truth: Tensor) -> float:
    """Higher is better."""
    return -10 * float((images - truth)[..., in_the_disc(truth.shape[-1])].square().mean().log10())


def fine_slice(path: Path) -> Tensor:
    """Return the middle of an image, with twice the pixels of the result."""
    if path.suffix == ".dcm":
        file = pydicom.dcmread(path)
        image = pydicom.pixels.apply_rescale(file.pixel_array, file) + 1000
    else:
        image = tifffile.imread(path)
    if image.ndim != 2 or min(image.shape) < 2 * SIZE:
        raise lf.InputError(f"{path} has the shape {image.shape}. Pass an image of at least {2 * SIZE} pixels a side.")
    top, left = (np.array(image.shape) - 2 * SIZE) // 2
    return torch.tensor(image[top:, left:][: 2 * SIZE, : 2 * SIZE]).float().clamp(min=0) * in_the_disc(2 * SIZE)


def scanned(fine: Tensor, name: str) -> tuple[Geometry, Tensor, Tensor]:
    """Return the geometry, the noisy line integrals and the truth."""
    views, arc, photons, blur = SCANS[name]
    geometry = lf.ParallelGeometry(SIZE, np.radians(arc) * np.arange(views) / views, CELLS, 1.0)
    clean = lf.Radon(geometry.replace(image_size=2 * SIZE, pixel_size=0.5))(fine)
    unit = THICKEST / float(clean.max())
    noisy = PoissonNoise(photons).varied(unit * clean, 0, 1.0, blur).float()
    return geometry, noisy, unit * functional.avg_pool2d(fine[None], 2)[0]


def reconstructed(data: Tensor, geometry: Any, name: str, **options: Any) -> Tensor:
    """Return the result of `reconstruct` on line integrals, given their true geometry."""
    beam = {"cone": (geometry.source_axis, geometry.source_detector)} if geometry.couples_slices else {}
    known: dict[str, Any] = {"values": "line-integrals", "layout": "sinograms", "transpose": False, **beam}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.save(path := Path(folder, "scan.npy"), data)
        scan = read_scan(path, angles=geometry.angles, detector_spacing=geometry.detector_spacing, **known)
        images = Reconstruction(scan, name, axis=geometry.axis, size=geometry.image_size, **options).images()
    spare = (len(images) - geometry.slices_from(len(images))) // 2
    return images[spare : len(images) - spare]


@torch.no_grad()
def trust(geometry: Geometry, sinogram: Tensor, truth: Tensor) -> dict[str, float]:
    """Measure the error estimate, the bias in flat regions, the effect of thirty rounds, and faint discs' contrast."""
    loop, inside, most = lf.FilterLoop(geometry), in_the_disc(SIZE), float(truth.max())
    image, error, _ = loop.doubts(sinogram)
    means = scipy.ndimage.uniform_filter(truth.numpy(), FLAT_SIDE)
    spreads = scipy.ndimage.uniform_filter(truth.numpy() ** 2, FLAT_SIDE) - means**2
    is_flat = torch.from_numpy((spreads < (FLAT_SPREAD * most) ** 2) & (means > MATTER * most))
    by_rounds = [decibels(lf.FilterLoop(geometry, rounds)(sinogram), truth) for rounds in (3, 5, 8, 16, 30)]
    row = {"true over estimated error": float((image - truth)[inside].norm() / error[inside].norm())}
    row["flat mean over truth"] = float(image[is_flat].mean() / truth[is_flat].mean())
    row["30 rounds lose"] = max(by_rounds) - by_rounds[-1]
    places = [step * DISC_SPACING for step in range(-2, 3)]
    for radius in RADII:
        discs = Phantom(Ellipse(FAINT * most, (radius, radius), (x, y)) for x in places for y in places[1:-1])
        added, where = sinogram + discs.sinogram(geometry), discs.image(geometry) > 0
        for name, model in (("loop", loop), ("auto", lf.FBP(geometry, "auto"))):
            row[f"{name}: discs of {radius}"] = float((model(added) - model(sinogram))[where].mean()) / (FAINT * most)
    return row


def on_slices(paths: list[Path], names: list[str], filters: list[str], with_trust: bool) -> Rows:
    """Yield the gains on each scan of each slice."""
    for name in names:
        for path in paths:
            geometry, sinogram, truth = scanned(fine_slice(path), name)
            auto, *others = (decibels(reconstructed(sinogram, geometry, one), truth) for one in ("auto", *filters))
            row = {"scan": name, "slice": path.stem} | {
                one: own - auto for one, own in zip(filters, others, strict=True)
            }
            yield row | (trust(geometry, sinogram, truth) if with_trust else {})


def on_volumes(paths: list[Path], filters: list[str]) -> Rows:
    """Yield the gains over `auto` on each slice of a noisy scan, and over `auto` across the rows of a sparse cone."""
    for path in paths:
        _, noisy, truth = volumes.scanned(volumes.specimen(path), *volumes.DOSES[0])
        fine = functional.interpolate(truth[None, None], scale_factor=2, mode="trilinear")[0, 0]
        data = PoissonNoise(CONE_PHOTONS)(lf.Radon(CONE.replace(image_size=256, pixel_size=0.5, slices=96))(fine))
        for name, geometry, scan, wanted in (
            ("500 photons", volumes.GEOMETRY, noisy, truth),
            ("cone, 60 views", CONE, data, functional.avg_pool3d(fine[None], 2)[0]),
        ):
            auto = decibels(reconstructed(scan, geometry, "auto", slice_by_slice=geometry is not CONE), wanted)
            gains = {one: decibels(reconstructed(scan, geometry, one), wanted) - auto for one in filters}
            yield {"scan": name, "volume": path.stem} | gains


def on_measured(paths: list[Path], filters: list[str], folder: Path) -> Rows:
    """Yield the gains from few of each scan's views, against `auto` on all of them. The images go to `folder`."""
    for path in paths:
        scan = read_scan(path)
        few = slice(None, None, round(scan.shape[1] / FEW_VIEWS))
        full = Reconstruction(scan).images()
        size = full.shape[-1]
        images = {name: Reconstruction(scan, name, views=few, size=size).images() for name in ("auto", *filters)}
        tifffile.imwrite(folder / f"{path.stem}.tif", torch.cat([*images.values(), full], -1).numpy())
        auto = decibels(images["auto"], full)
        yield {"scan": path.name, "step": few.step} | {one: decibels(images[one], full) - auto for one in filters}


def on_random(seeds: range, filters: list[str]) -> Rows:
    """Yield the gains on the survey's scans, with their faults and with no flags."""
    for seed in seeds:
        scan = survey.simulate(seed, *survey.CELLS)
        with warnings.catch_warnings(action="ignore"):
            errors = {one: survey.error(scan, scan.counts, is_told=False, filter=one) for one in ("auto", *filters)}
        row = {"seed": seed, "scan": scan.name, "faults": ", ".join(scan.faults)}
        yield row | {one: errors["auto"] - errors[one] for one in filters}


@torch.no_grad()
def draw(path: Path) -> None:
    """Show a generated sample that the loop restores, and one whose texture it invents."""
    x, figure = torch.linspace(-1, 1, 2 * SIZE), Figure(figsize=(11, 5.8), layout="constrained")
    waves = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2 * SIZE, 2 * SIZE)), 3.5)
    patch = torch.hypot(x + 0.2, x[:, None]) < 0.55
    textured = (0.6 + 0.35 * patch * torch.from_numpy(waves / waves.std()).float().tanh()) * (
        torch.hypot(x, x[:, None]) < 0.9
    )
    sample = Shapes(seed=5).images("test", [3], 2 * SIZE)[0].clamp(min=0) * in_the_disc(2 * SIZE)
    for panels, fine in zip(figure.subplots(2, 4), (sample, textured), strict=True):
        geometry, sinogram, truth = scanned(fine, "30 views")
        image, error, _ = lf.FilterLoop(geometry).doubts(sinogram)
        shown = {"truth": truth, "auto, 30 views": lf.FBP(geometry, "auto")(sinogram), "loop": image}
        for axes, (title, values) in zip(
            panels, {**shown, "its estimated error, times 5": 5 * error}.items(), strict=True
        ):
            axes.imshow(values, "gray", vmin=0, vmax=float(truth.max()))
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--slices", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--volumes", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--scans", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--random", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="the seeds of random scans")
    parser.add_argument("--only", nargs="+", choices=SCANS, default=list(SCANS), help="the scans of each slice")
    parser.add_argument("--filters", nargs="+", default=["loop", "tv"], metavar="NAME")
    parser.add_argument("--trust", action="store_true", help="also measure how far the loop's slices can be trusted")
    parser.add_argument("--picture", action="store_true", help="draw the manual's picture")
    given = parser.parse_args()
    if given.slices:
        write_csv(printed(on_slices(given.slices, given.only, given.filters, given.trust)), given.output / "slices.csv")
    if given.volumes:
        write_csv(printed(on_volumes(given.volumes, given.filters)), given.output / "volumes.csv")
    if given.scans:
        write_csv(printed(on_measured(given.scans, given.filters, given.output)), given.output / "scans.csv")
    if given.random:
        first, count = given.random
        write_csv(printed(on_random(range(first, first + count), given.filters)), given.output / "random.csv")
    if given.picture:
        draw(given.output / "loop.png")
