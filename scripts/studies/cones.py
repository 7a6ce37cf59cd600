"""Reconstruct random cone-beam scans with no flags for their alignment, and count those that are wrong.

python scripts/study.py cones [--first SEED] [--count N]

Each scan is compared with its twin from a sound scanner, which gets its true geometry and no corrections.
"""

import argparse
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from torch import Tensor

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.system.progress import track
from studies.paths import Balls, integrals, volume
from studies.survey import FLATS, HARM, MENDED

_ZOOM = 2.0  # A voxel is 1 wide, and a cell this wide.
_ORBITS = ("full circle", "short arc", "offset panel")
# Each fault, and the words by which a warning names it.
FAULTS = {
    "roll": "roll",
    "yaw": "yaw",
    "lean": "lean",
    "source's plane": "middle-row",
    "spacing": "spacing",
    "drift": "drift|moved",
    "dead rows": "seam",
}


class Scanner(NamedTuple):
    """Lengths are in voxels, and angles in degrees.

    Attributes:
        aside: How far the axis shows from the panel's middle.
        sunk: How far the source lies below the panel's middle.
        drift: How far the source rises, from the middle of the scan to its end.
    """

    cells: int
    rows: int
    source: float
    aside: float
    angles: np.ndarray
    sunk: float = 0.0
    roll: float = 0.0
    yaw: float = 0.0
    lean: float = 0.0
    drift: float = 0.0

    def rays(self) -> lf.VectorGeometry:
        """The scanner is put together at angle zero, and then turned."""
        askew = Rotation.from_euler("ZY", [self.yaw, -self.roll], degrees=True)
        across, down = askew.apply(_ZOOM * np.array([[1, 0, 0], [0, 0, -1]]))
        source = np.array([0, -self.source, -self.sunk])
        centre = source + np.array([0, _ZOOM * self.source, 0]) - self.aside * across - self.sunk * down
        parts = Rotation.from_euler("x", self.lean, degrees=True).apply([source, centre, across, down])
        table = np.stack([Rotation.from_euler("z", angle, degrees=True).apply(parts) for angle in self.angles])
        table[:, 0, 2] += self.drift * np.linspace(-1, 1, len(table))
        return lf.VectorGeometry(1, table.reshape(-1, 12), self.cells, self.rows, 1, 1.0)


def _scanner(random: np.random.Generator, orbit: str) -> tuple[Scanner, int]:
    """Draw a scanner. Return it, and the voxels across its field of view."""
    cells, rows = int(random.integers(90, 150)), int(random.integers(44, 76))
    source, share = cells * random.uniform(1.5, 4.5), random.uniform(0, 0.05)
    share, gain = (random.uniform(0.2, 0.45), 1) if orbit == "offset panel" else (share, -1)
    size = 2 * int(cells * (0.5 + gain * share))
    arc = 186 + 2 * np.degrees(np.arctan(cells / 2 / source)) if orbit == "short arc" else 360
    angles = np.linspace(0, arc, int(size * random.uniform(1.2, 2)), endpoint=False)
    return Scanner(cells, rows, source, random.choice([-1, 1]) * share * cells, angles), size


def _sample(random: np.random.Generator, radius: float, rows: int) -> Balls:
    """Return a heap of pebbles, or a pile of large balls that leaves the cone, with beads and pores in it."""
    places = random.uniform(-1, 1, (24, 3)) * [radius / 2, radius / 2, rows / 2]
    if random.random() < 0.5:
        return np.column_stack([places, random.uniform(0.06, 0.28, 24) * radius, random.uniform(0.5, 1.5, 24)])
    beads = np.column_stack([places, random.uniform(0.04, 0.12, 24) * radius, random.choice([-0.5, 1.0], 24)])
    pile = [(*random.uniform(-0.08, 0.08, 2) * radius, z * radius, 0.85 * radius, 1) for z in (-1.2, 0.1, 1.4)]
    return np.vstack([pile, beads])


def _misaligned(random: np.random.Generator, scanner: Scanner, fault: str) -> Scanner:
    size = random.choice([-1, 1]) * random.uniform(0.3, 1)
    most = {"roll": 4, "yaw": 10, "lean": 10, "drift": 3}
    if fault == "source's plane":
        return scanner._replace(sunk=size * scanner.rows / 2)
    changes: dict[str, Any] = {fault: size * most[fault]} if fault in most else {}
    return scanner._replace(**changes)


def _error(arrays: dict[str, Any], truth: np.ndarray, reading: dict[str, Any], options: dict[str, Any]) -> float:
    """Return the error of the middle half of the slices in dB."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "scan.npz"), **arrays)
        plan = Reconstruction(read_scan(path, layout="projections", **reading), size=truth.shape[-1], **options)
        first, stop = len(truth) // 4, 3 * len(truth) // 4
        images = plan.images(first, stop).numpy() * plan.geometry.pixel_size
    inside = np.hypot(*plan.geometry.pixel_positions()) < 0.46 * plan.geometry.width
    return float(10 * np.log10(np.mean((images - truth[first:stop])[:, inside] ** 2)))


def judge(seed: int) -> dict[str, Any]:
    """Draw a scan, which has no fault in a third of the draws, and return the outcome of its reconstruction."""
    random, orbit = np.random.default_rng(seed), _ORBITS[seed % len(_ORBITS)]
    fault = random.choice(list(FAULTS)) if random.random() < 2 / 3 else ""
    square, size = _scanner(random, orbit)
    faulty = _misaligned(random, square, fault)
    sound = square._replace(sunk=faulty.sunk)
    balls = _sample(random, 0.47 * size * square.source / np.hypot(square.source, size / 2), square.rows)
    lines = integrals(balls, sound.rays())
    scale = random.uniform(0.5, 2.5) / float(lines.max())
    photons = 10 ** random.uniform(3.7, 4.7)

    def scanned(own: Tensor) -> dict[str, Any]:
        noise, passed = np.random.default_rng(seed), np.exp(-scale * own.numpy().swapaxes(0, 1))
        flats = noise.poisson(photons, (FLATS, square.rows, square.cells))
        return {"projections": noise.poisson(photons * passed).astype(np.float32), "flats": flats.astype(np.float32)}

    grid = lf.ConeGeometry(size, 1, square.cells, square.rows, square.source, _ZOOM * square.source, 1.0, _ZOOM)
    truth = scale * volume(balls, grid).numpy()
    arrays = scanned(integrals(balls, faulty.rays()) if fault else lines)
    known = {"cone": (grid.source_axis, grid.source_detector), "detector_spacing": _ZOOM}
    known["angles"] = np.radians(square.angles)
    with warnings.catch_warnings(action="ignore"):
        reading = known | {"middle_row": (square.rows - 1) / 2 + sound.sunk, "transpose": False}
        best = _error(scanned(lines), truth, reading, {"axis": (square.cells - 1) / 2 + square.aside, "skip": "all"})
    if fault == "spacing":
        known["detector_spacing"] = _ZOOM * random.choice([0.5, 2])
    if fault == "dead rows":
        first = random.integers(square.rows // 4, 3 * square.rows // 4)
        arrays["projections"][:, first : first + 2] = arrays["flats"][:, first : first + 2] = 0
    if orbit != "short arc" and random.random() < 0.3:
        del known["angles"]
    with warnings.catch_warnings(record=True, action="always", category=lf.LearnFBPWarning) as caught:
        try:
            lost, said = _error(arrays, truth, known, {}) - best, ""
        except lf.InputError as refusal:
            lost, said = np.inf, str(refusal)
    said += " ".join(str(warning.message) for warning in caught)
    if lost <= (MENDED if fault else HARM):
        outcome = "false alarm" if said and not fault else "right"
    else:
        outcome = "told" if fault and re.search(FAULTS[fault], said) else "vague" if said else "silent"
    return {"seed": seed, "orbit": orbit, "fault": fault, "outcome": outcome, "lost": lost}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=90)
    arguments = parser.parse_args()
    rows = [judge(seed) for seed in track(range(arguments.first, arguments.first + arguments.count), "Reconstructing")]
    write_csv(rows, arguments.output / "scans.csv")
    printed(row for row in rows if row["outcome"] != "right")
    counts = Counter(row["outcome"] for row in rows)
    shares = ({"outcome": outcome, "share": count / len(rows)} for outcome, count in counts.most_common())
    write_csv(printed(shares), arguments.output / "outcomes.csv")
