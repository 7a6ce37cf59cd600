"""Measure the corrections of `reconstruct`, and `auto` on objects wider than the detector, on simulated scans.

python scripts/study.py corrections [--cells N] [--wood FILE]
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
from algotom.prep.removal import remove_all_stripe
from real_data import WINDOWS

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import printed
from learnfbp.data import Ellipse, GaussianNoise, Phantom, PoissonNoise, shepp_logan
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan

Rows = Iterator[dict[str, Any]]
PEAK = 1.5  # The largest line integral.


def disc(value: float, radius: float, x: float = 0.0, y: float = 0.0) -> Ellipse:
    return Ellipse(value, (radius, radius), (x, y))


PORES = np.random.default_rng(0).uniform((0.005, -0.29, -0.29), (0.03, 0.29, 0.29), (80, 3))
OBJECTS = {
    "head": shepp_logan(0.48),
    "foam": Phantom([disc(1, 0.45), *(disc(-0.5, *pore) for pore in PORES)]),
    "centred tube": Phantom([disc(2, 0.4), disc(-2, 0.36)]),
    "nearly centred tube": Phantom([disc(2, 0.4, 0.004, 0.008), disc(-2, 0.38, 0.004, 0.008)]),
    "rolled foil": Phantom([disc((-1) ** turn, 0.45 - 0.02 * turn) for turn in range(21)]),
    "fills the detector": Phantom([disc(1, 0.499), disc(1, 0.1, 0.2), disc(-0.5, 0.05, -0.1, 0.2)]),
    "wider than it": Phantom([disc(1, 0.7), disc(1, 0.1, 0.2), disc(-0.5, 0.05, -0.1, 0.2)]),
}


def simulate(name: str, geometry: lf.ParallelGeometry, photons: float) -> tuple[np.ndarray, torch.Tensor]:
    phantom = OBJECTS[name].scaled(PEAK / float(OBJECTS[name].sinogram(geometry).max()))
    return PoissonNoise(photons)(phantom.sinogram(geometry)).numpy(), phantom.image(geometry, 2)


def score(sinogram: np.ndarray, truth: torch.Tensor, geometry: lf.ParallelGeometry, skip: str) -> float:
    """Return the PSNR within the field of view, with all but the angles found from the scan."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.save(path := Path(folder, "scan.npy"), sinogram)
        scan = read_scan(path, angles=geometry.angles, detector_spacing=geometry.detector_spacing)
        image = Reconstruction(scan, skip=skip).images()[0]
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 0.47 * geometry.width)
    return float(metrics.psnr(image * inside, truth * inside))


def stripes(geometry: lf.ParallelGeometry) -> dict[str, np.ndarray]:
    random, (views, cells) = np.random.default_rng(1), geometry.sinogram_shape

    def four(width: int, lasting: float) -> np.ndarray:
        added = np.zeros((views, cells))
        for place, height in zip((0.2, 0.36, 0.58, 0.73), (0.08, -0.05, 0.1, -0.07), strict=True):
            first = random.integers(views - int(lasting * views) + 1)
            added[first : first + int(lasting * views), int(place * cells) :][:, :width] = height
        return added

    return {
        "1% in every cell": 0.01 * random.normal(size=cells),
        "drifting to 2%": 0.02 * random.normal(size=cells) * np.linspace(0, 1, views)[:, None],
        "four narrow": four(1, 1),
        "four wide": four(cells // 24, 1),
        "four partial": four(2, 0.4),
    }


def rings(cells: int) -> Rows:
    """Measure the loss from stripes: uncorrected, corrected by us, and by algotom. Each is a mean over the objects."""
    geometry = lf.ParallelGeometry(cells, 3 * cells // 2, cells, axis=cells / 2 - 0.2)
    scans = [simulate(name, geometry, 20000) for name in OBJECTS]
    for kind, added in stripes(geometry).items():
        costs = []
        for clean, truth in scans:
            striped = (clean + added).astype(np.float32)
            ways = ((striped, "all"), (striped, ""), (remove_all_stripe(striped), "all"))
            best = score(clean, truth, geometry, "all")
            costs.append([best - score(sinogram, truth, geometry, skip) for sinogram, skip in ways])
        yield {"stripes": kind} | dict(zip(("left in", "ours", "algotom"), np.mean(costs, axis=0), strict=True))


def grains(cells: int) -> Rows:
    """`auto` against the best window, on granular objects."""
    geometry = lf.ParallelGeometry(cells, round(cells * 360 / 512), cells, 1.0)
    for widths in (1, 1.5, 2, 3):
        whole = geometry.replace(image_size=cells + 2 * round((widths - 1) * cells / 2))
        margin, gaps, ratios = (whole.image_size - cells) // 2, [], []
        for size, share in itertools.product((2, 5), (0.002, 0.01, 0.04)):
            field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=whole.image_shape), size)
            image = torch.from_numpy((field > 0) & (np.hypot(*whole.pixel_positions()) < whole.width / 2 - 1)).float()
            clean, truth = lf.Radon(whole, "linear")(image), image[margin:, margin:][:cells, :cells]
            noisy = GaussianNoise(level := share * float(clean.mean()))(clean)
            images = (lf.FBP(geometry, name, pad_edges=widths > 1)(noisy) for name in ("auto", *WINDOWS))
            auto, *windows = (float(metrics.psnr(one, truth)) for one in images)
            gaps.append(auto - max(windows))
            ratios.append(float(lf.estimate_noise(noisy, geometry)) / level)
        yield {"widths": widths, "worst lead, dB": min(gaps), "noise from": min(ratios), "noise to": max(ratios)}


def wood(path: Path) -> Rows:
    """Measure the remaining stripes: the median over the views of the details narrower than a few cells."""
    plan = Reconstruction(read_scan(path))
    raw = plan.scan.sinograms()[0].numpy()
    for name, sinogram in (("raw", raw), ("ours", plan.sinograms()[0].numpy()), ("algotom", remove_all_stripe(raw))):
        left = np.median(sinogram - scipy.ndimage.gaussian_filter1d(sinogram, 2), axis=0)
        yield {"sinogram": name, "rings": float(left.std())}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cells", type=int, default=512)
    parser.add_argument("--wood", type=Path, help="PSI's sinogram of petrified wood")
    arguments = parser.parse_args()
    tables = {"wood": wood(arguments.wood)} if arguments.wood else {}
    tables |= {measure.__name__: measure(arguments.cells) for measure in (rings, grains)}
    for name, table in tables.items():
        write_csv(printed(table), arguments.output / f"{name}.csv")
