"""Reconstruct random scans with no flags, and count those that come out worse than they need to.

python scripts/study.py survey [--first SEED] [--count N] [--cells LEAST MOST]

Each scan is compared with its twin without faults, which gets the true angles and axis and no corrections.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.data import Ellipse, Phantom, Rectangle, shepp_logan
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.system.progress import track

Random = np.random.Generator
# In dB. A sound scan may lose the first. A faulty one may lose the second, or a third of what its faults cost.
HARM, MENDED = 0.5, 1.5
FLATS = 30
CELLS = (128, 384)


def _near_axis(random: Random, reach: float) -> np.ndarray:
    return random.uniform(-reach, reach, 2) / np.sqrt(2)


def _disc(value: float, radius: float, centre: np.ndarray) -> Ellipse:
    return Ellipse(value, (radius, radius), tuple(centre))


def _grains(random: Random, count: int | np.integer, centre: np.ndarray, reach: float, value: float) -> list[Ellipse]:
    return [_disc(value, random.uniform(0.008, 0.05), centre + _near_axis(random, reach)) for _ in range(count)]


def rod(random: Random) -> list[Any]:
    centre = _near_axis(random, 0.04)
    return [_disc(1, random.uniform(0.28, 0.42), centre), *_grains(random, random.integers(1, 9), centre, 0.22, 0.8)]


def tube(random: Random) -> list[Any]:
    centre, radius = _near_axis(random, random.choice([0.001, 0.01, 0.03])), random.uniform(0.3, 0.44)
    wall = [_disc(1, radius, centre), _disc(-1, radius - random.uniform(0.01, 0.06), centre)]
    return [*wall, *_grains(random, random.integers(2, 25), centre, 0.2, 0.7)]


def rolled_foil(random: Random) -> list[Any]:
    centre, radii = _near_axis(random, 0.03), np.linspace(0.42, 0.05, random.integers(5, 14))
    return [_disc((-1) ** turn, radius, centre + _near_axis(random, 0.004)) for turn, radius in enumerate(radii)]


def sponge(random: Random) -> list[Any]:
    centre = _near_axis(random, 0.04)
    return [_disc(1, 0.41, centre), *_grains(random, 70, centre, 0.35, -0.4)]


def brick(random: Random) -> list[Any]:
    centre, sides = _near_axis(random, 0.12), random.uniform(0.05, 0.22, 2)
    return [Rectangle(1, tuple(sides), tuple(centre), random.uniform(0, np.pi)), *_grains(random, 2, centre, 0.02, 1)]


def pins(random: Random) -> list[Any]:
    return [_disc(1, random.uniform(0.01, 0.09), _near_axis(random, 0.35)) for _ in range(random.integers(3, 12))]


def head(random: Random) -> list[Any]:
    return list(shepp_logan(random.uniform(0.35, 0.47)).shapes)


def wide(random: Random) -> list[Any]:
    centre, radius = _near_axis(random, 0.06), random.uniform(0.6, 1.2)
    return [_disc(1, radius, centre), *_grains(random, 150, centre, radius, -0.7)]


OBJECTS: list[Callable[[Random], list[Any]]] = [rod, tube, rolled_foil, sponge, brick, pins, head, wide]
FAULTS = ("gains", "stripes", "zingers", "flicker", "dead cells", "motion")


class Simulated(NamedTuple):
    """A scan as (views, rows, cells), its twin without faults, and the truth in values per cell."""

    name: str
    faults: list[str]
    counts: np.ndarray
    sound: np.ndarray
    flats: np.ndarray
    geometry: lf.ParallelGeometry
    has_angles: bool
    truth: np.ndarray


def _lines(phantom: Phantom, geometry: lf.ParallelGeometry, shifts: np.ndarray) -> np.ndarray:
    """Return exact line integrals of a sample that has moved by `shifts` cells. Each cell is the mean of three rays."""
    angles, offsets = geometry.lines()
    rays = [offsets + (part - shifts[:, None]) * geometry.detector_spacing for part in (-1 / 3, 0, 1 / 3)]
    return np.sum([shape.along(angles, ray) for shape in phantom.shapes for ray in rays], axis=0) / len(rays)


def _wandering(random: Random, angles: np.ndarray) -> np.ndarray:
    """Return a drift, a slip and a jitter, without the part that only moves the axis or the image."""
    times = np.linspace(0, 1, len(angles))
    shifts = random.normal(0, 4) * times**2 + random.normal(0, 2) * (times > random.random())
    shifts += random.normal(0, random.uniform(0, 0.8), len(angles))
    swing = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return shifts - swing @ np.linalg.lstsq(swing, shifts)[0]


def _gains(random: Random, faults: list[str], shape: tuple[int, int, int]) -> np.ndarray:
    gains, (views, rows, cells) = np.ones(shape), shape
    if "gains" in faults:
        gains *= 1 + random.uniform(0.004, 0.02) * random.standard_normal((rows, cells))
    if "stripes" in faults:
        for first in random.integers(cells, size=3):
            gains[..., first : first + random.integers(1, 4)] *= random.choice([0.85, 0.95, 1.05, 1.15])
    if "flicker" in faults:
        gains *= random.uniform(0.85, 0.95, (views, 1, 1))
    if "dead cells" in faults:
        gains[..., random.integers(cells, size=2)] = 0
    return gains


def simulate(seed: int, least_cells: int, most_cells: int) -> Simulated:
    """Draw an object, a scanner and up to two faults. Half of the scans are sound."""
    random, kind = np.random.default_rng(seed), OBJECTS[seed % len(OBJECTS)]
    cells = int(random.integers(least_cells, most_cells))
    rows, half_turns = random.choice([1, 3]), random.choice([1, 1, 2])
    steps = 20 * round(half_turns * cells * random.uniform(0.6, 1.5) / 20)
    angles = np.arange(steps + random.integers(2)) * half_turns * np.pi / steps
    geometry = lf.ParallelGeometry(cells, angles, cells, axis=(cells - 1) / 2 + random.uniform(-0.015, 0.015) * cells)
    # Flicker and motion need air beside the object.
    possible = [fault for fault in FAULTS if kind is not wide or fault not in ("flicker", "motion")]
    faults = random.choice(possible, random.choice([0, 0, 1, 2]), replace=False).tolist()

    phantom = Phantom(kind(random))
    phantom = phantom.scaled(random.uniform(0.4, 2.5) / float(phantom.sinogram(geometry).max()))
    still = _lines(phantom, geometry, np.zeros(len(angles)))
    moved = _lines(phantom, geometry, _wandering(random, angles)) if "motion" in faults else still
    photons, blur = 10 ** random.uniform(3, 4.7), random.choice([0, 0.5])
    beam = photons * np.cos(np.linspace(-0.5, 0.4, cells)) * random.normal(1, 0.02, (rows, cells))

    def detected(passed: np.ndarray) -> np.ndarray:
        """The twins share their noise as far as they can."""
        noise = np.random.default_rng([seed, len(passed)]).standard_normal((len(passed), rows, cells))
        return beam * passed + np.sqrt(beam * passed) * scipy.ndimage.gaussian_filter(noise, (0, 0, blur))

    counts = detected(np.exp(-moved[:, None]) * _gains(random, faults, (len(angles), rows, cells)))
    if "zingers" in faults:
        counts[random.random(counts.shape) < 0.001] = 3 * photons
    name = f"{kind.__name__}, {len(angles)} views over {180 * half_turns} degrees, {cells} cells"
    sound, flats = detected(np.exp(-still[:, None])), detected(np.ones((FLATS, 1, 1)))
    truth = phantom.image(geometry, 3).numpy() * geometry.pixel_size
    return Simulated(name, faults, counts, sound, flats, geometry, random.random() < 0.6, truth)


def error(scan: Simulated, counts: np.ndarray, is_told: bool, filter: str = "auto") -> float:
    """Return the error of the middle slice in dB. A scan that `is_told` gets its geometry, and no corrections."""
    geometry, middle = scan.geometry, counts.shape[1] // 2
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "scan.npz"), projections=counts, flats=scan.flats)
        opened = read_scan(path, layout="projections", angles=geometry.angles if is_told or scan.has_angles else None)
        told: dict[str, Any] = {"axis": geometry.axis, "skip": "all"} if is_told else {}
        plan = Reconstruction(opened, filter, **told)
        image = plan.images(middle, middle + 1)[0].numpy()
    radii = np.hypot(*geometry.pixel_positions())
    inside = radii < 0.46
    errors = (image - scan.truth)[inside]
    if scan.name.startswith("wide"):  # What was never measured leaves a bowl.
        errors -= np.polynomial.Polynomial.fit(radii[inside] ** 2, errors, 2)(radii[inside] ** 2)
    return float(10 * np.log10(np.mean(errors**2)))


def judge(scan: Simulated) -> dict[str, Any]:
    """Return the outcome for one scan, its loss in dB against its twin, and the loss with its faults uncorrected."""
    with warnings.catch_warnings(action="ignore"):
        best = error(scan, scan.sound, is_told=True)
        left_in = error(scan, scan.counts, is_told=True) - best if scan.faults else 0.0
    with warnings.catch_warnings(record=True, action="always", category=lf.LearnFBPWarning) as caught:
        try:
            lost = error(scan, scan.counts, is_told=False) - best
        except lf.InputError:
            lost = np.nan
    if np.isnan(lost):
        outcome = "refused"
    elif lost <= (max(MENDED, left_in / 3) if scan.faults else HARM):
        outcome = "false alarm" if caught and not scan.faults else "right"
    elif caught:
        outcome = "warned"
    else:
        outcome = "harmed" if lost > left_in + HARM else "not mended"
    return {"scan": scan.name, "faults": ", ".join(scan.faults), "outcome": outcome, "lost": lost, "left in": left_in}


def summary(rows: list[dict[str, Any]], faults: str) -> dict[str, Any]:
    """Return the losses of the scans with just these faults."""
    lost, left_in = np.transpose([(row["lost"], row["left in"]) for row in rows if row["faults"] == faults])
    losses = {"left in": left_in.mean(), "lost": np.nanmean(lost), "at worst": np.nanmax(lost)}
    return {"faults": faults or "none", "scans": len(lost)} | losses


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--cells", type=int, nargs=2, default=CELLS, metavar=("LEAST", "MOST"))
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    rows = [{"seed": seed} | judge(simulate(seed, *arguments.cells)) for seed in track(seeds, "Reconstructing")]
    write_csv(rows, arguments.output / "scans.csv")
    printed(row for row in rows if row["outcome"] != "right")
    singles = [faults for faults in ("", *FAULTS) if any(row["faults"] == faults for row in rows)]
    write_csv(printed(summary(rows, faults) for faults in singles), arguments.output / "losses.csv")
    counts = Counter(row["outcome"] for row in rows)
    shares = ({"outcome": outcome, "share": count / len(rows)} for outcome, count in counts.most_common())
    write_csv(printed(shares), arguments.output / "outcomes.csv")
