"""Cone-beam scans, from frames to volumes."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import row_bands, slabs

CONE = lf.ConeGeometry(64, 120, 64, 48, 200.0, 400.0, 1.0, 2.0, axis=33.3)
FLAGS = ("--cone", 200, 400, "--detector-spacing", 2, "--size", 64)
DENSITY = 0.03


@pytest.fixture
def written(scanner, balls):
    def write(cone=CONE, photons=20000, spoil=lambda lines: lines, degrees=None):
        scanner.beam = np.full((cone.rows, cone.detectors), float(photons))
        lines = spoil(DENSITY * balls.integrals(cone).numpy().transpose(1, 0, 2))
        return scanner.exchange(scanner.counts(lines), theta=np.degrees(cone.angles) if degrees is None else degrees)

    return write


def opened(path, *design, **options):
    return Reconstruction(read_scan(path, cone=(200, 400), detector_spacing=2.0), *design, size=64, **options)


def error(images, balls):
    truth = DENSITY * balls.volume(CONE)
    return float((torch.as_tensor(images) - truth).norm() / truth.norm())


def test_the_command_makes_a_volume_and_a_report_with_three_cuts(cli, written, balls):
    said = cli("reconstruct", written(), "-o", "out.tif", *FLAGS, "--report")
    assert "Axis: found at cell 33.3" in said and "were not fully seen" in said and "warning" not in said
    for name in ("Tilt", "Motion", "Hardening", "Zingers"):
        assert f"{name}: none" in said
    assert error(tifffile.imread("out.tif"), balls) < 0.1
    assert "through row 32 of each slice, and one through column 32" in Path("out.html").read_text()


def test_the_corrections_do_a_sound_cone_no_harm(written, balls):
    path = written()
    assert error(opened(path).images(), balls) < 1.005 * error(opened(path, skip="all").images(), balls)


@pytest.mark.parametrize("arc", [360, 210])
def test_the_direction_is_taken_from_the_data(written, balls, arc):
    degrees = np.arange(0, arc, 3.0)
    plan = opened(written(CONE.replace(angles=-np.radians(degrees)), degrees=degrees))
    assert "turns the other way" in "".join(plan.notes) and error(plan.images(), balls) < 0.14


@pytest.mark.parametrize("degrees", [-3, 1])
def test_the_roll_is_taken_from_the_data(written, balls, degrees):
    plan = opened(written(CONE.replace(roll=np.radians(degrees))))
    assert float(re.search(r"a roll of (\S+) degrees", "".join(plan.notes))[1]) == pytest.approx(degrees, abs=0.2)
    assert plan.geometry.axis == pytest.approx(CONE.axis, abs=0.15) and error(plan.images(), balls) < 0.11


def jittered(axis):
    shifts = np.random.default_rng(1).normal(0, 0.7, (CONE.views, 1)) * np.eye(2)[axis]
    return lambda lines: np.stack(
        [scipy.ndimage.shift(*pair, mode="nearest") for pair in zip(lines, shifts, strict=True)]
    )


@pytest.mark.parametrize(
    ("step", "spoil"),
    [
        ("rings", lambda lines: lines + np.random.default_rng(1).normal(0, 0.02, lines.shape[1:])),
        ("zingers", lambda lines: lines - 0.8 * (np.random.default_rng(1).random(lines.shape) < 1e-3)),
        ("beam", lambda lines: lines + np.random.default_rng(1).normal(0, 0.1, (len(lines), 1, 1))),
        ("motion", jittered(0)),
        ("motion", jittered(1)),
    ],
    ids=["rings", "zingers", "beam", "along the axis", "sideways"],
)
@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_the_corrections_work_on_cones(written, balls, step, spoil):
    path = written(spoil=spoil)
    assert error(opened(path, "ram-lak").images(), balls) < 0.9 * error(
        opened(path, "ram-lak", skip=step).images(), balls
    )


@pytest.mark.parametrize("design", ["auto", "hann", "optimized-noisy"])
def test_slabs_give_what_the_model_makes_of_the_whole(written, monkeypatch, design):
    monkeypatch.setattr(slabs, "_MOST_SLICES", 16)
    monkeypatch.setattr(slabs, "_VALUES_AT_ONCE", 10**5)
    monkeypatch.setattr(row_bands, "_IN_MEMORY", 0)
    plan = opened(written(photons=500), design, skip="all")
    whole = plan.model(plan.sinograms())
    torch.testing.assert_close(plan.images(), whole, atol=2e-6, rtol=0)
    torch.testing.assert_close(plan.images(47, 48), whole[47:], atol=2e-6, rtol=0)


def test_a_few_slices_read_only_their_rows(written, monkeypatch):
    monkeypatch.setattr(slabs, "_BAND", 2)
    plan, rows = opened(written(), "hann", skip="all"), set()
    retrieved = plan._sinograms.retrieved
    plan._sinograms.retrieved = lambda start, stop: rows.update(range(start, stop)) or retrieved(start, stop)
    plan.images(23, 25)
    assert rows == set(range(22, 26))


@pytest.mark.slow
def test_a_cone_learns_a_bank_that_serves_the_next_scan(cli, written, balls, brief_learning):
    path = written(photons=200)
    said = cli("reconstruct", path, "-o", "learned.npy", *FLAGS, "--filter", "learn", "--save-filter", "bank.npz")
    assert "sees 5 slices" in said
    assert error(np.load("learned.npy"), balls) < 0.9 * error(opened(path).images(), balls)
    cli("reconstruct", path, "-o", "again.npy", "--filter", "bank.npz", "--slices", "20:23")
    np.testing.assert_allclose(np.load("again.npy"), np.load("learned.npy")[20:23], atol=1e-5)


def test_wrong_wishes_are_refused(cli, written):
    words = ("reconstruct", written(), "-o", "x.npy")
    cli(*words, "--cone", 200, 400, fails="--detector-spacing")
    cli(*words, *FLAGS, "--fan", 200, 400, fails="Leave out")
    cli(*words, "--cone", 400, 200, "--detector-spacing", 2, fails="longer one")
    cli(*words, "--middle-row", 20, fails="--cone")
    cli(*words, *FLAGS[:5], "--pixel-size", 0.005, fails="4096^3")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_the_measured_cone(real_data):
    known = {"cone": (308.7, 457.7), "detector_spacing": 0.3703}
    with pytest.raises(lf.InputError, match="--transpose"):
        read_scan(real_data / "scans" / "cone", **known)
    plan = Reconstruction(read_scan(real_data / "scans" / "cone", transpose=True, **known))
    assert plan.geometry.axis == pytest.approx(176.5, abs=0.5) and "levelled" in "".join(plan.notes)
    assert np.degrees(plan.geometry.angles[-1]) == pytest.approx(-359)
