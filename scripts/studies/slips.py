"""Reconstruct random helices and leaning scans whose stated path is wrong, and count those that come out wrong.

python scripts/study.py slips [--first SEED] [--count N]

Each scan is compared with the same data under its true path, with no calibration. The outcomes are those of `cones`.
"""

import argparse
import math
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan
from studies.paths import Balls, integrals, volume
from studies.survey import FLATS

_HARM, _MENDED = 0.1, 1.0  # In dB: the most that a sound scan may lose, and a faulty one.
_ZOOM = 2.0  # A voxel is 1 wide, and a cell of a cone this wide.
# The faults of each kind of path. The axis is never given, and always lies off the middle.
FAULTS = {
    "helix": ("", "size", "sign", "direction"),
    "laminography": ("", "size", "sign", "direction", "counted from the axis"),
    "parallel laminography": ("", "size", "sign", "counted from the axis"),
    "vectors of a helix": ("", "axis"),
    "vectors of laminography": ("", "axis"),
}
_KINDS = ("helix", "laminography", "helix", "parallel laminography", "vectors of a helix", "vectors of laminography")


def _helix(random: np.random.Generator, cone: lf.ConeGeometry) -> tuple[Any, Balls]:
    """Return a helix that rises by 0.5 to 1.3 heights of its detector in a turn, and a pile of balls with beads."""
    rows, count, radius = int(random.integers(14, 28)), int(random.integers(80, 130)), 0.4 * cone.image_size
    pitch, angles = random.choice([-1, 1]) * rows * random.uniform(0.5, 1.3), np.arange(3 * count) * 2 * np.pi / count
    helix = cone.replace(angles=angles, rows=rows, middle_row=None, pitch=pitch, slices=2 * round(abs(pitch) / 2))
    places = random.uniform(-1, 1, (40, 3)) * [radius / 2, radius / 2, 2 * abs(pitch)]
    beads = np.column_stack([places, random.uniform(0.08, 0.2, 40) * radius, random.choice([-0.5, 1.0], 40)])
    pile = [(*random.uniform(-0.1, 0.1, 2) * radius, z * radius, radius, 0.5) for z in np.linspace(-3, 3, 6)]
    return helix, np.vstack([pile, beads])


def _board(random: np.random.Generator, size: int) -> Balls:
    """Return beads in a thin layer, which is wider than the field of view in half of the draws."""
    reach, count = (0.3 * size, 16) if random.random() < 0.5 else (0.8 * size, 90)
    places = random.uniform(-1, 1, (count, 3)) * [reach, reach, 3]
    return np.column_stack([places, random.uniform(2, 4, count), random.uniform(0.5, 1.5, count)])


def _stated(random: np.random.Generator, true: dict[str, Any], fault: str) -> dict[str, Any]:
    """Return the arguments of `read_scan` with a fault."""
    name = "pitch" if "pitch" in true else "lean"
    if fault == "size":
        return true | {name: true[name] * (1 + random.choice([-1, 1]) * random.uniform(0.05, 0.25))}
    if fault == "sign":
        return true | {name: -true[name]}
    if fault == "direction":
        return true | {name: -true[name], "angles": -true["angles"]}
    if fault == "counted from the axis":
        return true | {name: math.copysign(math.pi / 2, true[name]) - true[name]}
    if fault == "axis":
        vectors = true["vectors"].copy()
        vectors[:, 3:6] += random.choice([-1, 1]) * random.uniform(1, 4) * vectors[:, 6:9]
        return {"vectors": vectors}
    return true


def _error(path: Path, reading: dict[str, Any], balls: Balls, size: int, **options: Any) -> float:
    """Return the error of the eight middle slices in dB."""
    plan = Reconstruction(read_scan(path, layout="projections", transpose=False, **reading), size=size, **options)
    count = 8 + plan.geometry.image_shape[0] % 2
    first = (plan.geometry.image_shape[0] - count) // 2
    truth = volume(balls, lf.ConeGeometry(size, 1, 8, 8, 10 * size, 10 * size, 1.0, slices=count)).numpy()
    inside = np.hypot(*plan.geometry.pixel_positions()) < 0.42 * plan.geometry.width
    return float(10 * np.log10(np.mean((plan.images(first, first + count).numpy() - truth)[:, inside] ** 2)))


def judge(seed: int) -> dict[str, Any]:
    """Draw a scan, and return the outcome of its reconstruction."""
    random, kind = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]
    fault, cells = random.choice(FAULTS[kind]), int(random.integers(56, 97))
    source, axis = cells * random.uniform(2, 5), (cells - 1) / 2 + cells * random.uniform(-0.05, 0.05)
    size, rows = 2 * int(0.45 * cells), int(cells * random.uniform(0.6, 0.9))
    cone = lf.ConeGeometry(size, int(random.integers(70, 140)), cells, rows, source, _ZOOM * source, 1.0, _ZOOM, axis)
    true: dict[str, Any] = {"cone": (source, _ZOOM * source), "detector_spacing": _ZOOM}
    if "helix" in kind:
        geometry, balls = _helix(random, cone)
        true |= {"pitch": geometry.pitch, "angles": np.array(geometry.angles)}
    else:
        true |= {"lean": random.choice([-1, 1]) * math.radians(random.uniform(15, 40)), "angles": np.array(cone.angles)}
        geometry, balls = cone.leaned(true["lean"]), _board(random, size)
    if "parallel" in kind:
        at_the_axis = cone.replace(source_detector=source, detector_spacing=1.0, row_spacing=1.0).leaned(true["lean"])
        geometry = at_the_axis.replace(vectors=at_the_axis.vectors() * np.repeat([-1, 1, 1, 1], 3), parallel=True)
        true |= {"cone": None, "detector_spacing": 1.0}
    true, known = ({"vectors": geometry.vectors()}, {}) if "vectors" in kind else (true, {"axis": axis})

    lines, photons = integrals(balls, geometry).numpy().swapaxes(0, 1), 10 ** random.uniform(3.3, 4.7)
    scale = random.uniform(0.5, 2.5) / lines.max()
    balls[:, 4] *= scale
    counts, flats = random.poisson(photons * np.exp(-scale * lines)), random.poisson(photons, (FLATS, *lines.shape[1:]))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "scan.npz"), projections=counts.astype("f4"), flats=flats.astype("f4"))
        with warnings.catch_warnings(record=True, action="always", category=lf.LearnFBPWarning) as anyway:
            best = _error(path, true, balls, size, skip="tilt", **known)
        with warnings.catch_warnings(record=True, action="always", category=lf.LearnFBPWarning) as caught:
            lost = _error(path, _stated(random, true, fault), balls, size) - best
    said = " ".join({str(one.message) for one in caught} - {str(one.message) for one in anyway})
    if lost <= (_MENDED if fault else _HARM):
        outcome = "false alarm" if said and not fault else "right"
    else:
        outcome = "told" if fault and re.search("No object explains", said) else "vague" if said else "silent"
    return {"seed": seed, "kind": kind, "fault": fault, "outcome": outcome, "lost": lost, "said": said[:70]}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=60)
    arguments = parser.parse_args()
    rows = printed(judge(seed) for seed in range(arguments.first, arguments.first + arguments.count))
    write_csv(rows, arguments.output / "scans.csv")
    counts = Counter(row["outcome"] for row in rows)
    printed({"outcome": outcome, "share": count / len(rows)} for outcome, count in counts.most_common())
