"""Hardening, metal and scatter, on exact chords through discs and balls under a spectrum of three energies."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom, Shapes
from learnfbp.scans import Recipe, Reconstruction, read_scan, run

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
FAN = lf.FanGeometry(128, 200, 128, 300.0, 450.0, 0.6, 0.9)
PHOTONS, PLASTIC = 1e5, 0.025
# The attenuation of plastic and of steel at each energy. A thin piece of plastic has PLASTIC.
PER_LENGTH = np.array([[0.0375, 0.0225, 0.015], [1.2, 0.45, 0.25]])
BODY, INSERT, HOLE = Ellipse(1, (32, 32), (1, -1)), Ellipse(1, (6, 6), (-12, 12)), Ellipse(1, (4, 4), (15, 14))
PINS = Ellipse(1, (1.6, 1.6), (-13, -10)), Ellipse(1, (1.6, 1.6), (14, -9))
FLAGS = "--fan", 300, 450, "--detector-spacing", 0.9, "--size", 128


def chords(geometry, *shapes):
    return sum((shape.along(*geometry.lines()) for shape in shapes), np.zeros(geometry.sinogram_shape))


def transmissions(geometry=FAN, pins=(), steel=1.0, scatter=0.0, per_length=PER_LENGTH):
    plastic = chords(geometry, BODY) - 0.1 * chords(geometry, INSERT) - chords(geometry, HOLE, *pins)
    primary = np.exp(-np.stack([plastic, steel * chords(geometry, *pins)], -1) @ per_length).mean(-1)
    source = -primary * np.log(primary)
    return primary + scatter * scipy.ndimage.gaussian_filter1d(source, 0.2 * geometry.detectors, mode="constant")


def saved(path, shares, geometry=FAN, seed=0):
    counts = np.random.default_rng(seed).poisson(PHOTONS * shares).astype("f4")
    flats = np.full((2, *counts.shape[1:]), PHOTONS, "f4")
    np.savez(path, data=counts, flats=flats, angles=np.degrees(geometry.angles))
    return path


def planned(path, design="auto", **options):
    return Reconstruction(read_scan(path, fan=(300, 450), detector_spacing=0.9), design, size=128, **options)


def within(*shapes, margin):
    x, y = FAN.pixel_positions()
    distances = [np.hypot(x - shape.centre[0], y - shape.centre[1]) - shape.half_axes[0] for shape in shapes]
    return np.min(distances, axis=0) < margin


EVEN = within(BODY, margin=-2.5) & ~within(INSERT, HOLE, *PINS, margin=2.5)


def unevenness(image):
    values = scipy.ndimage.gaussian_filter(np.asarray(image), 1.0)[EVEN]
    return values.std() / values.mean()


def contrast(image):
    return float(1 - image[within(INSERT, margin=-2)].mean() / image[EVEN].mean())


def note(plan, name):
    return next(one for one in plan.notes if one.startswith(name))


@pytest.mark.parametrize("scatter", [0, 0.2])
def test_a_round_body_comes_out_even_and_keeps_its_faint_insert(tmp_path, scatter):
    path = saved(tmp_path / "scan.npz", transmissions(scatter=scatter))
    plan, plain = planned(path), planned(path, skip="scatter,hardening").images()[0]
    image = plan.images()[0]
    assert unevenness(plain) > 0.02 and unevenness(image) < 0.008
    assert contrast(image) == pytest.approx(0.1, abs=0.01)
    assert "undone" in note(plan, "Hardening") and ("removed" in note(plan, "Scatter")) == bool(scatter)
    assert float(image[EVEN].mean()) == pytest.approx(PLASTIC, rel=0.1 if scatter else 0.03)


def test_the_band_between_two_pins_goes(tmp_path):
    path = saved(tmp_path / "scan.npz", transmissions(pins=PINS))
    plan, plain = planned(path), planned(path, skip="scatter,hardening,metal").images()[0]
    image, between = plan.images()[0], within(Ellipse(1, (1.2, 1.2), (0.5, -9.5)), margin=0)
    assert plain[between].mean() < 0.85 * plain[EVEN].mean()
    assert float(image[between].mean()) == pytest.approx(float(image[EVEN].mean()), rel=0.07)
    assert unevenness(image) < 0.7 * unevenness(plain) and "streaks" in note(plan, "Metal")
    assert image[within(*PINS, margin=-0.7)].min() > 10 * PLASTIC


def test_metal_that_blocks_its_rays_is_bridged_and_put_back(tmp_path):
    path = saved(tmp_path / "scan.npz", transmissions(pins=PINS, steel=20))
    plan, plain = planned(path), planned(path, skip="scatter,hardening,metal").images()[0]
    image = plan.images()[0]
    assert "bridged" in note(plan, "Metal") and unevenness(image) < unevenness(plain) / 3
    assert image[within(*PINS, margin=-0.7)].min() > 5 * PLASTIC


@pytest.mark.parametrize("angles", [np.arange(40) * 9.0, np.arange(140.0)], ids=["few views", "wedge"])
@pytest.mark.slow
def test_it_comes_before_an_iteration(tmp_path, angles):
    geometry = FAN.replace(angles=np.radians(angles))
    path = saved(tmp_path / "scan.npz", transmissions(geometry), geometry)
    image, plain = (planned(path, "tv", skip=skip).images()[0] for skip in ("", "scatter,hardening"))
    assert unevenness(image) < 0.6 * unevenness(plain)


def test_one_energy_is_left_alone(tmp_path):
    plan = planned(saved(tmp_path / "scan.npz", transmissions(per_length=PER_LENGTH[:, 1:2])))
    assert all(": none" in note(plan, name) for name in ("Scatter", "Hardening", "Metal"))


@pytest.mark.parametrize("index", range(4))
def test_a_sample_of_many_materials_is_not_flattened(tmp_path, index):
    disc = torch.from_numpy(np.hypot(*FAN.pixel_positions()) < 35)
    truth = Shapes(seed=7).images("test", [index], 128)[0].clamp(min=0) * disc
    lines = lf.Radon(FAN)(truth).numpy()
    path = saved(tmp_path / "scan.npz", np.exp(-2 * lines / lines.max()))
    errors = [(planned(path, skip=skip).images()[0] - 2 * truth / lines.max()).norm() for skip in ("", "all")]
    assert errors[0] < 1.03 * errors[1]


def test_a_parallel_beam_may_have_a_truly_graded_rod(tmp_path):
    geometry = lf.ParallelGeometry(128, 200, 128, 0.6)
    rod = Phantom([Ellipse(PLASTIC, (32, 32)), *(Ellipse(-PLASTIC / 100, (size, size)) for size in range(4, 32, 2))])
    scan = read_scan(saved(tmp_path / "scan.npz", np.exp(-rod.sinogram(geometry).numpy()), geometry))
    plan = Reconstruction(scan)
    assert "cannot tell" in note(plan, "Hardening")
    torch.testing.assert_close(plan.images(), Reconstruction(scan, skip="scatter,hardening,metal").images())


def test_each_has_its_picture_and_a_recipe_serves_the_next_scan(cli):
    first, second = (saved(f"{seed}.npz", transmissions(pins=PINS, scatter=0.2), seed=seed) for seed in (0, 1))
    cli("reconstruct", first, "-o", "a.npy", *FLAGS, "--report", "--save-recipe", "r.npz")
    page = Path("a.html").read_text()
    assert all(f"{name} corrected" in page for name in ("scatter", "hardening", "metal"))
    cli("reconstruct", second, "-o", "b.npy", "--recipe", "r.npz")
    own, carried = np.load("a.npy").squeeze(), np.load("b.npy").squeeze()
    assert unevenness(carried) == pytest.approx(unevenness(own), rel=0.15)
    assert carried[EVEN].mean() == pytest.approx(own[EVEN].mean(), rel=0.01)


def test_a_cone_with_a_steel_ball_off_its_plane_is_the_same_in_slabs(tmp_path, board):
    cone = lf.ConeGeometry(64, 100, 64, 24, 300.0, 600.0, 1.0, 2.0)
    shapes, paths = type(board)(0, body=False), []
    for shapes.balls in ([(0, 0, 0, 27, 1)], [(-9, 2, 4, 2, 1), (10, -3, 4, 2, 1)]):
        paths.append(shapes.integrals(cone).numpy().swapaxes(0, 1))
    shares = np.exp(-np.stack([paths[0] - paths[1], paths[1]], -1) @ PER_LENGTH).mean(-1)
    scan = read_scan(saved(tmp_path / "scan.npz", shares, cone), cone=(300, 600), detector_spacing=2.0)
    plan, plain = Reconstruction(scan, size=64), Reconstruction(scan, size=64, skip="scatter,hardening,metal").images()
    images, between = plan.images(), (slice(7, 9), slice(31, 34), slice(29, 36))
    assert plain[between].mean() < 0.8 * plain[12, 12:20, 28:36].mean()
    assert float(images[between].mean()) == pytest.approx(float(images[12, 12:20, 28:36].mean()), rel=0.1)
    plan.recipe.save(tmp_path / "r.npz")
    recipe = Recipe.load(tmp_path / "r.npz")
    torch.testing.assert_close(run(recipe, recipe.read(), slice(6, 9)), images[6:9], atol=1e-6, rtol=0)


@pytest.mark.parametrize("disc", "abcd")
def test_the_measured_discs_come_out_even(real_data, disc):
    plan = Reconstruction(read_scan(real_data / "htc2022" / f"htc2022_t{disc}_full.mat"), size=512)
    mask = np.array(Image.open(real_data / "htc2022" / f"htc2022_t{disc}_full_recon_fbp_seg.png").convert("L")) > 0
    solid = scipy.ndimage.gaussian_filter(plan.images()[0].numpy(), 2)[scipy.ndimage.binary_erosion(mask, iterations=8)]
    assert solid.std() / solid.mean() < (0.016 if disc == "b" else 0.012)


@pytest.mark.parametrize(("disc", "first", "arc"), [("d", 529, 70), ("a", 459, 90)])
def test_a_short_arc_of_a_hardened_disc_keeps_its_direction_and_claims_nothing(real_data, tmp_path, disc, first, arc):
    whole, views = read_scan(real_data / "htc2022" / f"htc2022_t{disc}_full.mat"), slice(first, first + 2 * arc + 1)
    np.save(tmp_path / "cut.npy", whole.sinograms()[0, views])
    cut = read_scan(tmp_path / "cut.npy", angles=whole.angles[views], detector_spacing=0.2, fan=whole.fan, bin=4)
    plan = Reconstruction(cut, "hann")
    assert plan.geometry.angles == pytest.approx(whole.angles[views]) and "cannot tell" in note(plan, "Hardening")
