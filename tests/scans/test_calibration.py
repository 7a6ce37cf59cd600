"""Cones with a misaligned or faulty panel. The scans are exact integrals of balls, along vectors built here."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan

CELLS, ROWS, ZOOM, PHOTONS = 96, 48, 2.0, 30000


@dataclass
class Rig:
    """A scanner with voxels of 1. Angles are in degrees."""

    source: float = 220.0
    aside: float = 1.3
    arc: float = 360.0
    sunk: float = 0.0
    roll: float = 0.0
    yaw: float = 0.0
    lean: float = 0.0
    drift: float = 0.0
    tall: float = 1.0
    seed: int = 0
    degrees: np.ndarray | None = None

    @property
    def reach(self):
        return CELLS / 2 + (abs(self.aside) if abs(self.aside) > CELLS / 5 else -abs(self.aside))

    @property
    def angles(self):
        views = int(3 * self.reach)
        return np.arange(views) * self.arc / views if self.degrees is None else self.degrees

    def vectors(self):
        """The scanner is put together at angle zero, and then turned."""
        turn = Rotation.from_euler("YZ", [0, self.yaw], degrees=True) * Rotation.from_euler(
            "y", -self.roll, degrees=True
        )
        across, down = turn.apply([[ZOOM, 0, 0], [0, 0, -ZOOM * self.tall]])
        source = np.array([0, -self.source, -self.sunk])
        centre = source + np.array([0, ZOOM * self.source, 0]) - self.aside * across - self.sunk * down
        parts = Rotation.from_euler("x", self.lean, degrees=True).apply([source, centre, across, down])
        table = np.stack([Rotation.from_euler("z", one, degrees=True).apply(parts) for one in self.angles])
        table[:, :2, 2] += self.drift * np.linspace(-1, 1, len(table))[:, None]
        return lf.VectorGeometry(1, table.reshape(-1, 12), CELLS, ROWS, 1, 1.0)

    def sample(self, beads):
        random, radius = np.random.default_rng(self.seed), 0.9 * self.reach
        places = random.uniform(-1, 1, (16, 3)) * [radius / 2, radius / 2, 0.4 * ROWS]
        beads.balls = [(*place, random.uniform(0.06, 0.14) * radius, random.choice([-0.01, 0.02])) for place in places]
        beads.balls.append((2, -1, 0, 0.9 * radius, 0.015))
        return beads


@pytest.fixture
def scanned(tmp_path, tower):
    """Return the file of a scan, and its sample. `spoil` changes the counts and the flats in place."""

    def scan(rig, spoil=lambda counts, flats: None, has_angles=True, stated=None):
        sample, random = rig.sample(type(tower)(1)), np.random.default_rng(rig.seed)
        counts = random.poisson(PHOTONS * np.exp(-sample.integrals(rig.vectors()).numpy().swapaxes(0, 1)))
        flats = random.poisson(PHOTONS, (20, ROWS, CELLS))
        spoil(counts, flats)
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["exchange/data"], file["exchange/data_white"] = counts.astype("f4"), flats.astype("f4")
            if has_angles:
                file["exchange/theta"] = rig.angles if stated is None else stated
        return tmp_path / "scan.h5", sample

    return scan


@pytest.fixture
def tried(scanned):
    """Return the error of the middle slices in dB, and the notes with any warnings."""

    def reconstruct(rig, spacing=ZOOM, flags=None, options=None, **how):
        path, sample = scanned(rig, **how)
        with warnings.catch_warnings(record=True, action="always") as caught:
            scan = read_scan(path, cone=(rig.source, ZOOM * rig.source), detector_spacing=spacing, **flags or {})
            plan = Reconstruction(scan, size=2 * int(rig.reach), **options or {})
            grid = plan.geometry.replace(pixel_size=1.0)
            error = sample.error(plan.images() * plan.geometry.pixel_size, grid, ROWS // 2)
        return 20 * np.log10(error), "\n".join([*plan.notes, *(f"warning: {one.message}" for one in caught)])

    return reconstruct


@pytest.fixture
def best(tried):
    """The error of a sound twin, with its true geometry and no corrections."""

    def error(rig):
        sound, options = (
            replace(rig, roll=0, yaw=0, lean=0, drift=0),
            {"axis": (CELLS - 1) / 2 + rig.aside, "skip": "all"},
        )
        return tried(sound, flags={"middle_row": (ROWS - 1) / 2 + rig.sunk}, options=options)[0]

    return error


def number(pattern, said):
    return float(re.search(pattern.replace("#", "(-?[0-9]+[.]?[0-9]*)"), said)[1])


def dead_rows(counts, flats):
    counts[:, 24:26] = flats[:, 24:26] = 0


# For each fault, how it changes the scanner, the words that report it, and the number that they should have.
FAULTS = {
    "roll": lambda size: ({"roll": 3 * size}, "a roll of # degrees", 3 * size),
    "yaw": lambda size: ({"yaw": 8 * size}, "a yaw of # degrees", 8 * size),
    "plane": lambda size: ({"sunk": 18 * size}, "plane: found at row #", 23.5 + 18 * size),
    "drift": lambda size: ({"drift": 1.5 * size}, "cells and # rows", 3 * abs(size)),
}


def random_rig(seed):
    random = np.random.default_rng(seed)
    orbit = ({}, {"arc": 220.0}, {"aside": random.choice([-1, 1]) * random.uniform(22, 42)})[seed % 3]
    return Rig(CELLS * random.uniform(1.8, 3.5), **({"aside": random.uniform(-3, 3)} | orbit), seed=seed), random


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_sound_scans_lose_nothing_and_get_no_warning(tried, best, seed):
    rig, _ = random_rig(seed)
    error, said = tried(rig, has_angles=seed < 3 or rig.arc < 360)
    assert error < best(rig) + 0.5 and "warning" not in said and "Tilt: none" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "seed"), [(fault, 12 + 3 * index + orbit) for index, fault in enumerate(FAULTS) for orbit in (0, 1)]
)
def test_random_faults_are_measured_and_undone(tried, best, fault, seed):
    rig, random = random_rig(seed)
    changes, words, expected = FAULTS[fault](random.choice([-1, 1]) * random.uniform(0.6, 1))
    error, said = tried(rig := replace(rig, **changes))
    assert number(words, said) == pytest.approx(expected, rel=0.15, abs=0.6 if fault == "plane" else 0)
    assert error < best(rig) + 2


@pytest.mark.parametrize("has_angles", [True, False])
def test_the_axis_is_found_with_an_overlap_of_five_percent(tried, has_angles):
    _, said = tried(Rig(aside=43.2), has_angles=has_angles)
    assert number("Axis: found at cell #", said) == pytest.approx(90.7, abs=0.25) and "warning" not in said
    assert "Give --yaw if you know it" in said


@pytest.mark.slow
def test_the_spacing_of_another_binning_is_told_with_its_factor(tried, best):
    error, said = tried(Rig(), spacing=ZOOM / 2)
    assert number("warning: The cone opens # times", said) == pytest.approx(2, rel=0.03)
    assert number("--detector-spacing #", said) == pytest.approx(ZOOM, rel=0.03) and error < best(Rig()) + 0.5
    assert "The cone opens" not in tried(Rig(), spacing=ZOOM / 2, options={"skip": "opening"})[1]


def test_a_lean_is_told_since_a_raised_panel_gives_the_same_views(tried):
    rig = Rig(lean=8)
    assert number("warning: The axis is taken to lean by # degrees", tried(rig)[1]) == pytest.approx(8, abs=0.4)

    # Each point has a twin, which casts the same shadow on an upright panel in every view.
    sine, cosine = np.sin(np.radians(rig.lean)), np.cos(np.radians(rig.lean))
    distances, plane = (220 * cosine, 440 / cosine), 23.5 + 220 * sine / cosine
    upright = lf.ConeGeometry(1, np.radians(rig.angles), CELLS, ROWS, *distances, 1.0, ZOOM, 48.8, 1, plane)
    for point in np.random.default_rng(0).uniform(-20, 20, (5, 3)):
        height = point[2] + rig.source * sine
        twin = np.array([*point[:2], height / cosine]) / (1 + height * sine / cosine / distances[0])
        twin[2] += upright.vectors()[0, 2]
        np.testing.assert_allclose(
            upright.leaned(0).shadows(twin)[:, :2], rig.vectors().shadows(point)[:, :2], atol=1e-6
        )


@pytest.mark.parametrize("aside", [24, 43])
def test_a_stretched_object_mimics_the_yaw_of_an_offset_panel(aside):
    yawed, square = Rig(aside=aside, yaw=6).vectors(), Rig(aside=aside).vectors()
    for radius in (20, 40, 55):
        shadows = yawed.shadows(point := np.array([radius, 0, 10.0]))[:, :2]
        is_seen = ((shadows >= 0) & (shadows < CELLS)).all(1)
        twin = least_squares(
            lambda place, own=shadows, seen=is_seen: (square.shadows(place)[:, :2] - own)[seen].ravel(), point
        )
        assert np.sqrt(2 * np.mean(twin.fun**2)) < 0.3
    assert np.linalg.norm(twin.x - point) > 0.8


def test_a_wobble_that_whole_projections_confirm_is_undone(tried, best):
    shifts = 1.5 * np.sin(np.arange(len(Rig().angles)) * 0.35)

    def wobble(counts, flats):
        counts[:] = [
            scipy.ndimage.shift(frame, (0, by), mode="nearest") for frame, by in zip(counts, shifts, strict=True)
        ]

    error, said = tried(Rig(), spoil=wobble)
    assert number("undid sideways shifts of # cells", said) == pytest.approx(shifts.std(), rel=0.2)
    assert error < best(Rig()) + 1.5


@pytest.mark.slow
def test_a_rolled_offset_panel_gets_no_yaw(tried, best):
    rig = Rig(aside=-34, roll=-3.5, seed=3)
    error, said = tried(rig)
    assert number("a roll of # degrees", said) == pytest.approx(-3.5, abs=0.2) and "a yaw of" not in said
    assert error < best(rig) + 1.5


@pytest.mark.slow
def test_the_yaw_of_an_offset_panel_is_found_if_the_overlap_is_wide(tried):
    _, said = tried(Rig(aside=24, yaw=7, seed=1))
    assert number("a yaw of # degrees", said) == pytest.approx(7, rel=0.25)


@pytest.mark.slow
def test_the_axis_of_an_offset_panel_is_found_under_a_lean(tried):
    _, said = tried(Rig(aside=36, lean=8))
    assert number("Axis: found at cell #", said) == pytest.approx(83.5, abs=0.5) and "axis failed" not in said
    assert number("taken to lean by # degrees", said) == pytest.approx(8, abs=1)


def test_cells_far_from_their_flats_get_a_warning(tried):
    def uneven(counts, flats):
        counts[:] = counts * np.random.default_rng(0).normal(1, 0.015, (ROWS, CELLS))

    said = tried(Rig(), spoil=uneven)[1]
    assert 1.1 < number("warning: The cells differ from their flats by at least #%", said) <= 1.5


def test_a_fit_that_comes_nowhere_near_changes_nothing(tried):
    _, said = tried(Rig(aside=30), options={"axis": 40.0})
    assert "far off. Try --axis" in said and not re.search("levelled|plane: found|The cone opens", said)


def test_flags_overrule_the_fit(tried):
    _, said = tried(Rig(roll=2, yaw=6), flags={"roll": np.radians(2.2), "yaw": np.radians(5)})
    assert "a roll of 2.20 degrees and a yaw of 5.00 degrees" in said
    assert "levelled" not in tried(Rig(roll=2), options={"skip": "tilt"})[1]


def test_dead_rows_are_filled_from_those_beside_them(tried, best):
    error, said = tried(Rig(), spoil=dead_rows)
    assert "2 dead rows from those beside, the first at row 24" in said and error < best(Rig()) + 1.5


@pytest.mark.parametrize("catches_up", [True, False])
def test_frames_in_which_the_stage_stood_still_are_dropped(tried, best, catches_up):
    stated, steps = np.arange(144) * 2.5, np.arange(144)
    steps[50:] = np.where(steps[50:] < 54, 49, steps[50:] - (0 if catches_up else 4))
    error, said = tried(Rig(degrees=2.5 * steps), stated=stated)
    assert "dropped 4 frames in which the stage stood still, the first at view 50" in said
    assert ("then caught up" if catches_up else "never caught up") in said and error < best(Rig()) + 1.5


def test_bursts_on_an_offset_panel_keep_the_values():
    degrees = (np.arange(24)[:, None] * 15 + np.arange(4) * 0.4).ravel()
    fan = lf.FanGeometry(64, np.radians(degrees), 48, 200.0, 400.0, 1.0, 2.0, axis=38.2)
    image = lf.FBP(fan)(2 * torch.from_numpy(np.maximum(26**2 - fan.lines()[1] ** 2, 0) ** 0.5).expand(96, 48))
    assert float(image[torch.from_numpy(np.hypot(*fan.pixel_positions()) < 20)].mean()) == pytest.approx(1, abs=0.02)


def test_bursts_are_named(tried):
    degrees = (np.arange(20)[:, None] * 18 + np.arange(6) * 0.5).ravel()
    assert re.findall("warning: (.*?),", tried(Rig(degrees=degrees))[1]) == ["The views come in 20 bursts"]


def test_tall_cells_take_a_second_spacing_and_the_report_shows_the_geometry(cli, scanned):
    path, sample = scanned(Rig(tall=1.5))
    said = cli("reconstruct", "--detector-spacing", 2, 3, path, "--cone", 220, 440, "-o", "out.npy", "--report")
    volume = np.load("out.npy")
    grid = lf.ConeGeometry(volume.shape[-1], 1, CELLS, ROWS, 220, 440, 1.0, slices=len(volume))
    assert len(volume) == 72 and sample.error(volume, grid, 40) < 0.12 and "warning" not in said
    assert all(words in Path("out.html").read_text() for words in ("yaw, in degrees", "One frame", "several axes"))
    cli("reconstruct", "--detector-spacing", 2, 3, path, "-o", "x.npy", fails="Pass --cone too")


def test_flats_of_a_shorter_exposure_are_named_if_no_air_shows(scanner):
    cone = lf.ConeGeometry(1, 90, scanner.cells, scanner.rows, 400.0, 800.0, 1.0, 2.0)
    lines = 0.005 * np.sqrt(100**2 - cone.plane.lines()[1] ** 2) + 0.05 * scanner.lines(np.arange(90) * 4.0)[:, 0]
    path = scanner.exchange(
        scanner.counts(lines[:, None]), theta=np.arange(90) * 4.0, data_white=scanner.flats(gain=1 / 3)
    )
    with pytest.warns(lf.LearnFBPWarning, match="shorter exposure"):
        Reconstruction(read_scan(path, cone=(400, 800), detector_spacing=2.0, transpose=False))


def test_a_sample_that_waygate_has_moved_aside_leaves_the_panel_square_to_another_ray(scanned):
    rig = Rig(aside=30.0)
    path, sample = scanned(rig := replace(rig, yaw=np.degrees(np.arcsin(rig.aside / rig.source))))
    square = rig.source * np.cos(np.radians(rig.yaw))
    scan = read_scan(path, cone=(square, ZOOM * square), detector_spacing=ZOOM)
    errors = []
    for centre in ((CELLS - 1) / 2, None):
        plan = Reconstruction(replace(scan, cone=scan.cone._replace(centre=centre)), skip="tilt", size=140)
        turned = np.exp(1j * (plan.geometry.angles[0]))
        moved = type(sample)(1)
        moved.balls = [
            (((x + 1j * y) * turned).real, ((x + 1j * y) * turned).imag, *rest) for x, y, *rest in sample.balls
        ]
        errors.append(moved.error(plan.images(), plan.geometry, ROWS // 2))
    assert errors[0] < 0.1 < errors[1]
