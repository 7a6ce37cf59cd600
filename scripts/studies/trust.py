"""Measure `assess` and the error map against a truth that they do not see.

python scripts/study.py trust [--assess FIRST COUNT] [--coverage] [--slices FILE ...] [--unet-steps N]

`--assess` draws scans of shapes, fine textures, lattices and any real slices, with noise, few views or a wedge, and
a third of them blurred. Each row gives the dB by which the winner of `assess` is behind the truly best method.
`--coverage` gives the share of the errors inside objects that 1.96 times the error map covers.
Slices are as for the study `loop`.
"""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn import functional

import learnfbp as lf
from learnfbp.cli import configured_fitter, printed
from learnfbp.data import PoissonNoise, Shapes
from learnfbp.evaluation import compare, write_csv
from learnfbp.models import resolve, uncertainty
from learnfbp.scans import Options, Reconstruction, assess, read_scan
from studies import loop

Rows = Iterator[dict[str, Any]]
Random = np.random.Generator
SIZE, CELLS, BLUR = 128, 132, 0.7
KINDS, SAMPLINGS = ("shapes", "texture", "lattice", "slice", "slice"), ("noisy", "few views", "wedge")
ELLIPSES = {"noise": [], "30 views": ["geometry.angles=30"]}
METHODS = ("auto", "tv", "loop")
DEVIATIONS, OBJECT = 1.96, 0.1


def _fine_image(kind: str, random: Random, slices: list[Path]) -> Tensor:
    """Return a sample with twice the pixels of the result."""
    x = np.linspace(-1, 1, 2 * SIZE)
    radii = np.hypot(x, x[:, None])
    if kind == "slice" and slices:
        whole = loop.fine_slice(slices[random.integers(len(slices))])
        return functional.interpolate(whole[None, None], 2 * SIZE, mode="area")[0, 0]
    if kind == "texture":
        grains = scipy.ndimage.gaussian_filter(random.normal(size=radii.shape), random.uniform(1.2, 4)) > 0
        image = 1.0 * (grains & (radii < random.uniform(0.5, 0.9))) + random.integers(2) * (radii < 0.92)
    elif kind == "lattice":
        places = (x + 1j * x[:, None]) * np.exp(1j * random.uniform(0, np.pi)) / random.uniform(0.06, 0.12)
        image = np.where(radii < 0.6, (places.real % 1 < 0.25) | (places.imag % 1 < 0.25), radii < 0.85)
    else:
        image = Shapes(seed=int(random.integers(2**31))).images("test", [0], 2 * SIZE)[0].numpy().clip(0) * (radii < 1)
    return torch.tensor(image, dtype=torch.float32)


def _scanned(fine: Tensor, sampling: str, random: Random) -> tuple[lf.ParallelGeometry, Tensor, Tensor, float]:
    """Return the geometry, the noisy line integrals, the truth and the blur."""
    views = int(random.integers(*{"noisy": (130, 220), "few views": (18, 60), "wedge": (60, 140)}[sampling]))
    arc = np.radians(random.uniform(90, 150) if sampling == "wedge" else 180)
    photons = 10 ** random.uniform(*((2.7, 4) if sampling == "noisy" else (3.3, 4.7)))
    geometry, blur = lf.ParallelGeometry(SIZE, arc * np.arange(views) / views, CELLS, 1.0), random.choice([0, 0, BLUR])
    clean = lf.Radon(geometry.replace(image_size=2 * SIZE, pixel_size=0.5))(fine)
    unit = loop.THICKEST / float(clean.max())
    noisy = PoissonNoise(photons).varied(unit * clean, int(random.integers(2**31)), 1.0, blur).float()
    return geometry, noisy, unit * functional.avg_pool2d(fine[None], 2)[0], float(blur)


def choices(seeds: range, slices: list[Path]) -> Rows:
    """Yield how far the winner of each scan is behind the method that is truly best."""
    for seed in seeds:
        random, kind, sampling = np.random.default_rng(seed), KINDS[seed % len(KINDS)], SAMPLINGS[seed % len(SAMPLINGS)]
        geometry, noisy, truth, blur = _scanned(_fine_image(kind, random, slices), sampling, random)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            np.save(path := Path(folder, "scan.npy"), noisy)
            scan = read_scan(path, angles=geometry.angles, values="line-integrals", transpose=False)
            known: dict[str, Any] = {"axis": geometry.axis, "size": SIZE, "skip": "all"}
            names = [one.method for one in assess(scan, options=Options(**known)).ranking]
            true = {name: loop.decibels(Reconstruction(scan, name, **known).images()[0], truth) for name in names}
        row = {"seed": seed, "scan": f"{kind}, {sampling}", "views": geometry.views, "blur": blur, "winner": names[0]}
        yield row | {"best": max(true, key=true.__getitem__), "behind": max(true.values()) - true[names[0]]}


def covered(model: Any, sinogram: Tensor, truth: Tensor) -> float:
    """Return the share of the errors inside the object that the error map covers."""
    image, error = uncertainty(model, sinogram)
    return float(((image - truth).abs() <= DEVIATIONS * error)[truth > OBJECT * truth.max()].float().mean())


def coverage(slices: list[Path], unet_steps: int) -> Rows:
    """Yield the coverage on ellipses, and on each scan without a wedge of the real slices."""
    for name, keys in ELLIPSES.items():
        fitter = configured_fitter(["model=unet", f"fit.steps={unet_steps}", "logger=none", "data.test_size=16", *keys])
        trust = compare(fitter, [*METHODS, "adam"], uncertainty=True).trust
        yield {"scan": f"ellipses, {name}"} | {method: one.coverage for method, one in trust.items()}
    for name, path in itertools.product(loop.SCANS, slices):
        geometry, sinogram, truth = loop.scanned(loop.fine_slice(path), name)
        if geometry.sampling != "limited":
            row = {method: covered(resolve(method, geometry), sinogram, truth) for method in METHODS}
            yield {"scan": f"{path.stem}, {name}"} | row


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--assess", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="the seeds of random scans")
    parser.add_argument("--coverage", action="store_true")
    parser.add_argument("--slices", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--unet-steps", type=int, default=300, metavar="N")
    given = parser.parse_args()
    if given.assess:
        first, count = given.assess
        write_csv(printed(choices(range(first, first + count), given.slices)), given.output / "choices.csv")
    if given.coverage:
        write_csv(printed(coverage(given.slices, given.unet_steps)), given.output / "coverage.csv")
