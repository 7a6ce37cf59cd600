"""Reconstruct random cone-beam scans under a tube's spectrum with no flags, and count those that are mended.

python scripts/study.py tubes [--first SEED] [--count N] [--kinds NAME ...]

Each sample is a body of acrylic with two inserts that are 10% less dense. It is scanned under a tube, and at one energy
without scatter. That twin, uncorrected, shows what a perfect correction would give, and must not be harmed by any.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch.nn import functional

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.data import Polychromatic
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan

KINDS = ("plain", "round", "porous", "layered", "aluminium", "steel", "scatter", "all")
CONE = lf.ConeGeometry(96, 180, 96, 32, 300.0, 600.0, 0.75, 1.5)  # In mm.
FINE = CONE.replace(image_size=192, pixel_size=0.375, slices=80)
PHOTONS, INNER = 50000, slice(4, 28)
MATERIALS = ("pmma", "aluminum", "iron")
# How uneven the body may be, over its twin, and how far the inserts' contrast may be off. Steel allows more.
BOUNDS, WITH_STEEL, HARM = (1.5, 0.015), (3.0, 0.03), 0.3


class Sample(NamedTuple):
    """The fine volume of each material, and masks of the body's even part and of the inserts on the image's grid."""

    materials: torch.Tensor
    body: np.ndarray
    inserts: np.ndarray


def _coarse(fine: Any) -> np.ndarray:
    """Average a fine volume to the image's grid."""
    spare = (FINE.slices - 2 * CONE.slices) // 2
    return functional.avg_pool3d(torch.as_tensor(fine).float()[None, spare:-spare], 2)[0].numpy()


def draw(kind: str, random: np.random.Generator) -> Sample:
    """Draw a body with holes. Its aluminium and steel are rods or balls, at any height."""
    (x, y), z = FINE.pixel_positions(), FINE.slice_positions()[:, None, None]
    radius = random.uniform(26, 31)
    radii = np.hypot(x / radius, y / (radius * (1 if kind == "round" else random.uniform(0.75, 1)))) + 0 * z
    body, taken = 1.0 * (radii < 1), radii > 0.85

    def part(size: float, height: float) -> np.ndarray:
        while True:
            across, along, up = *random.uniform(-radius, radius, 2), random.uniform(-6, 6)
            distances = np.sqrt((x - across) ** 2 + (y - along) ** 2 + ((z - up) * size / height) ** 2)
            if not taken[distances < size + 1].any():
                taken[distances < size + 1] = True
                return distances < size

    def parts(count: Any, sizes: tuple[float, float]) -> np.ndarray:
        drawn = [random.uniform(*sizes) for _ in range(count)]
        return np.any([radii < 0, *(part(size, random.choice([size, np.inf])) for size in drawn)], axis=0)

    inserts = part(4.5, np.inf) | part(4.5, np.inf)
    aluminium = parts(2 * (kind in ("aluminium", "all")), (3, 4.5))
    steel = parts(random.integers(2, 4) * (kind in ("steel", "all")), (1.2, 2))
    body *= ~(parts(random.integers(4), (2, 4)) | aluminium | steel) * (1 - 0.1 * inserts)
    if kind == "porous":
        field = scipy.ndimage.gaussian_filter(random.normal(size=body.shape), random.uniform(2, 5))
        body *= inserts | (field < np.quantile(field, random.uniform(0.75, 0.92)))
    if kind == "layered":  # A skin of another density, or strata.
        is_other = radii > random.uniform(0.8, 0.9) if random.random() < 0.5 else np.sin(x / 3 + 0 * radii) > 0.7
        body *= np.where(is_other & ~inserts, random.choice([0.6, 0.8, 1.2, 1.4]), 1)
    inner = np.ones((3, 5, 5) if kind != "porous" else (3, 3, 3), bool)
    masks = (scipy.ndimage.binary_erosion(_coarse(one) == 1, inner, border_value=1) for one in (body == 1, inserts))
    return Sample(torch.from_numpy(np.stack([body, aluminium, steel])).float(), *masks)


def _image(lines: torch.Tensor, random: np.random.Generator, skip: str = "") -> tuple[np.ndarray, list[str]]:
    counts = random.poisson(PHOTONS * np.exp(-lines.numpy())).swapaxes(0, 1).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savez(path := Path(folder, "scan.npz"), data=counts, flats=np.full((2, *counts.shape[1:]), PHOTONS))
        known: dict[str, Any] = {"cone": (CONE.source_axis, CONE.source_detector), "angles": CONE.angles}
        plan = Reconstruction(read_scan(path, detector_spacing=CONE.detector_spacing, **known), skip=skip, size=96)
        return plan.images().numpy(), plan.notes


def _measures(image: np.ndarray, sample: Sample) -> tuple[float, float]:
    """Return the unevenness of the body, and the contrast of the inserts."""
    body = scipy.ndimage.gaussian_filter(image, (0, 1, 1))[INNER][sample.body[INNER]]
    return float(body.std() / body.mean()), float(1 - image[INNER][sample.inserts[INNER]].mean() / body.mean())


@torch.no_grad()
def judge(seed: int, kinds: list[str]) -> dict[str, Any]:
    """Return the outcome for one sample."""
    random, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
    sample, has_steel = draw(kind, random), kind in ("steel", "all")
    voltage, filtration = (
        random.uniform(*ends) for ends in (((110, 150), (2, 5)) if has_steel else ((50, 130), (0.5, 2)))
    )
    scatter = random.uniform(0.1, 0.25) * (kind in ("scatter", "all"))
    tube = Polychromatic(FINE, MATERIALS, voltage, filtration, scatter)
    at_one_energy = tube.attenuations[:, int((tube.log_spectrum.softmax(0).cumsum(0) < 0.75).sum())]
    truth = torch.tensordot(at_one_energy, sample.materials, 1)
    single = tube.radon(truth)

    twin, kept = (_image(single, np.random.default_rng(seed), skip)[0] for skip in ("scatter,hardening,metal", ""))
    errors = [np.square(one - _coarse(truth))[INNER].mean() for one in (kept, twin)]
    image, notes = _image(tube(sample.materials), random)
    (unevenness, contrast), (least, true) = _measures(image, sample), _measures(twin, sample)
    most, tolerance = WITH_STEEL if has_steel else BOUNDS
    row = {"seed": seed, "kind": kind, "unevenness over the twin's": unevenness / least, "contrast": contrast}
    row |= {"mended": unevenness <= most * least and abs(contrast - true) <= tolerance}
    row |= {"the twin loses": float(10 * np.log10(errors[0] / errors[1]))}
    return row | {"note": next(note for note in notes if note.startswith("Hardening"))[:70]}


def _outcomes(seeds: range, kinds: list[str]) -> Iterator[dict[str, Any]]:
    return (judge(seed, kinds) for seed in seeds)


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=32, metavar="N")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    given = parser.parse_args()
    rows = printed(_outcomes(range(given.first, given.first + given.count), given.kinds))
    write_csv(rows, given.output / "scans.csv")
    mended, harmed = sum(row["mended"] for row in rows), sum(row["the twin loses"] > HARM for row in rows)
    print(f"{mended} of {len(rows)} are mended, and {harmed} of their twins lose over {HARM} dB.")
