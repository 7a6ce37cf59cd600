"""Helices, laminography and vectors through `reconstruct`, from raw counts."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import on_disk, passes, row_bands, slabs

pytestmark = pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
AIR = 50000
HELIX = lf.ConeGeometry(44, np.radians(np.arange(360) * 4.0), 54, 12, 100, 200, 1.0, 2.0, 27.8, slices=24, pitch=12)
CIRCLE = lf.ConeGeometry(36, 60, 44, 36, 100, 200, 1.0, 2.0, 22.8, slices=16)
LEANED, BEAM = CIRCLE.leaned(np.radians(30)), {"cone": (100, 200), "detector_spacing": 2}
ROLLED = CIRCLE.replace(roll=0.3).leaned(0.2)
FLAGS = ["--cone", 100, 200, "--detector-spacing", 2]


def counts(lines):
    return np.random.default_rng(0).poisson(AIR * np.exp(-np.asarray(lines).swapaxes(0, 1))).astype(np.uint16)


@pytest.fixture
def written(tmp_path):
    def write(lines, angles=None):
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["exchange/data"] = counts(lines)
            file["exchange/data_white"] = np.full((2, len(lines), lines.shape[-1]), AIR, np.uint16)
            if angles is not None:
                file["exchange/theta"] = np.degrees(angles)
        return tmp_path / "scan.h5"

    return write


def test_a_helix_from_counts_with_wrapped_angles(cli, written, tower):
    path = written(tower.integrals(HELIX), np.array(HELIX.angles) % (2 * np.pi))
    said = cli("reconstruct", path, "-o", "x.npy", *FLAGS, "--pitch", 12, "--size", 44, "--report")
    assert "cell 27.8" in said and "ask for no other" in said and "warning" not in said
    assert tower.error(np.load("x.npy"), HELIX.replace(slices=60), 24) < 0.075
    assert "vertical cut" in Path("x.html").read_text()


@pytest.mark.parametrize(("stated", "curved"), [(-12, False), (24, False), (14, False), (10, True)])
def test_a_wrong_pitch_is_mended(written, tower, stated, curved):
    helix, whole = HELIX.replace(curved=curved), HELIX.replace(curved=curved, slices=80)
    path = written(lf.Radon(whole)(tower.volume(whole)) if curved else tower.integrals(helix), HELIX.angles)
    with pytest.warns(lf.LearnFBPWarning, match=f"pitch of .*, and not {stated},"):
        found = Reconstruction(read_scan(path, pitch=stated, curved=curved, **BEAM)).geometry
    assert found.pitch == pytest.approx(12, rel=0.03) and found.axis == pytest.approx(27.8, abs=0.1)
    with warnings.catch_warnings(action="ignore"):  # Twice the pitch leaves gaps.
        kept = Reconstruction(read_scan(path, pitch=stated, curved=curved, **BEAM), skip="tilt").geometry
    assert kept.pitch == stated


def test_the_fit_comes_from_half_the_pitch(written, tower):
    with pytest.warns(lf.LearnFBPWarning, match="and not 6,"):
        plan = Reconstruction(read_scan(written(tower.integrals(HELIX), HELIX.angles), pitch=6, **BEAM))
    assert plan.geometry.pitch == pytest.approx(12, rel=0.05)


def test_a_helix_that_turns_the_other_way(written, tower):
    plan = Reconstruction(read_scan(written(tower.integrals(HELIX), -np.array(HELIX.angles)), pitch=-12, **BEAM))
    assert plan.geometry.pitch == 12 and np.allclose(plan.geometry.angles, HELIX.angles)
    assert any("turns the other way" in note for note in plan.notes)


def test_a_helix_that_nothing_explains_stays_as_given(written, tower):
    lines = tower.integrals(HELIX)[:, np.random.default_rng(0).permutation(HELIX.views)]
    with pytest.warns(lf.LearnFBPWarning) as caught:
        assert Reconstruction(read_scan(written(lines, HELIX.angles), pitch=12, **BEAM)).geometry.pitch == 12
    assert any("No object explains" in str(one.message) for one in caught)


def test_stripes_are_removed_from_a_helix(written, tower):
    stripes = np.zeros((12, 1, 54))
    stripes[np.arange(12), 0, np.random.default_rng(0).integers(10, 24, 12)] = 0.1
    scan = read_scan(written(tower.integrals(HELIX).numpy() + stripes, HELIX.angles), pitch=12, **BEAM)
    plans = [Reconstruction(scan, size=44, skip=skip) for skip in ((), "rings")]
    mended, left = (tower.error(plan.images(), plan.geometry, 24) for plan in plans)
    assert mended < 0.08 < 0.1 < left


@pytest.mark.parametrize("stated", [-30, 60])
def test_laminography_finds_its_axis_and_its_sign(written, board, stated):
    with pytest.warns(lf.LearnFBPWarning, match="lean of 30 degrees"):
        plan = Reconstruction(read_scan(written(board.integrals(LEANED)), lean=np.radians(stated), **BEAM), size=36)
    assert plan.geometry.matches(CIRCLE.replace(slices=36, axis=round(plan.geometry.axis, 2)).leaned(np.radians(30)))
    assert plan.geometry.axis == pytest.approx(22.8, abs=0.1) and board.error(plan.images(), plan.geometry, 16) < 0.47


@pytest.mark.slow
@pytest.mark.parametrize("design", ["tv", "loop"])
def test_iterations_fill_in_the_missing_cone(written, board, design):
    plan = Reconstruction(read_scan(written(board.integrals(LEANED)), vectors=LEANED.vectors()), design, size=36)
    assert board.error(plan.images(), plan.geometry, 16) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("design", ["tv", "loop", "learn"])
def test_iterations_on_a_helix_with_few_views(written, tower, design):
    helix = HELIX.replace(angles=np.radians(np.arange(85) * 17.0))
    scan = read_scan(written(tower.integrals(helix), helix.angles), pitch=12, **BEAM)
    plans = [Reconstruction(scan, one, size=44, axis=27.8) for one in (design, "auto")]
    iterated, auto = (tower.error(plan.images(), plan.geometry, 24) for plan in plans)
    assert iterated < 0.7 * auto


@pytest.mark.slow
@pytest.mark.parametrize("path", ["flat", "curved", "vectors"])
def test_many_rounds_do_not_diverge_on_a_path_that_rises(tower, path):
    helix = HELIX.replace(
        angles=np.radians(np.arange(85) * 17.0), curved=path == "curved", pixel_size=2.0, image_size=22
    )
    helix = helix.replace(slices=12).leaned(0) if path == "vectors" else helix.replace(slices=12)
    fine = helix.replace(image_size=44, pixel_size=1.0, slices=80)
    data = lf.Radon(fine)(tower.volume(fine))
    with torch.no_grad():
        few, many = (tower.error(lf.FilterLoop(helix, rounds, True)(data), helix) for rounds in (4, 24))
    assert max(few, many) < tower.error(lf.FBP(helix, "auto")(data), helix) and many < 1.25 * few


def test_parallel_rays_lean_too_and_their_recipe_keeps_the_fit(cli, written, board):
    table = LEANED.vectors() * np.repeat([-1, 0, 0.5, 0.5], 3)
    geometry = LEANED.replace(vectors=table, parallel=True)
    path = written(lf.Radon(geometry)(board.volume(geometry)))
    with pytest.warns(lf.LearnFBPWarning, match="and not 36,"):
        plan = Reconstruction(read_scan(path, lean=np.radians(36)), size=36)
    assert np.degrees(plan.geometry.missing_cone) == pytest.approx(30, abs=1) and plan.geometry.has_parallel_rays
    assert board.error(plan.images(), plan.geometry, 16) < 0.5
    plan.recipe.save("recipe.npz")
    cli("reconstruct", path, "-o", "x.npy", "--recipe", "recipe.npz")
    np.testing.assert_allclose(np.load("x.npy"), plan.images(), atol=1e-6)


def test_vectors_have_their_axis_moved(cli, written, board):
    path, nominal = written(board.integrals(LEANED)), CIRCLE.replace(axis=21.0).leaned(np.radians(30))
    plan = Reconstruction(read_scan(path, vectors=nominal.vectors()))
    assert plan.geometry.axis == pytest.approx(22.8, abs=0.1)
    assert np.array_equal(
        Reconstruction(read_scan(path, vectors=LEANED.vectors())).geometry.vectors(), LEANED.vectors()
    )
    plan.recipe.save("recipe.npz")
    cli("reconstruct", path, "-o", "x.npy", "--recipe", "recipe.npz")
    np.testing.assert_allclose(np.load("x.npy"), plan.images(), atol=1e-6)


def test_two_arcs_with_opposite_offsets_see_what_a_wide_panel_does(written, tower):
    wide = lf.ConeGeometry(44, np.radians(np.arange(72) * 3.1), 54, 8, 100, 200, 1.0, 2.0, slices=4)
    halves = [wide.replace(detectors=32, axis=axis).vectors() for axis in (4.5, 26.5)]
    both = lf.VectorGeometry(44, np.vstack([halves[0], halves[1][::-1]]), 32, 8, 4)
    plan = Reconstruction(read_scan(written(tower.integrals(both)), vectors=both.vectors()), size=44)
    wanted = lf.FBP(wide, "auto")(tower.integrals(wide).float())
    assert tower.error(plan.images(), plan.geometry, 4) < 1.3 * tower.error(wanted, wide, 4)


def test_a_slip_in_the_vectors_is_named(written, board):
    path = written(board.integrals(LEANED))
    with pytest.warns(lf.LearnFBPWarning, match="far better with the"):
        Reconstruction(read_scan(path, vectors=LEANED.vectors() * np.repeat([1, 1, 1, -1], 3)))
    with pytest.warns(lf.LearnFBPWarning, match="No object explains"):
        Reconstruction(read_scan(path, vectors=np.random.default_rng(0).permutation(LEANED.vectors())))


def opened(written, beads, geometry, design):
    path = written(beads.integrals(geometry), geometry.angles)
    flags = {"vectors": geometry.vectors()} if geometry.kind == "vectors" else {"pitch": geometry.pitch, **BEAM}
    return Reconstruction(read_scan(path, **flags), design, size=32, skip="all")


PATHS = {"helix": HELIX, "leaned": LEANED, "rolled": ROLLED, "rising": HELIX.leaned(0)}


@pytest.mark.parametrize("design", ["auto", "hann"])
@pytest.mark.parametrize("name", PATHS)
def test_slabs_give_what_the_model_makes_of_the_whole(written, tower, monkeypatch, name, design):
    monkeypatch.setattr(slabs, "_MOST_SLICES", 16)
    monkeypatch.setattr(slabs, "_VALUES_AT_ONCE", 3 * 10**4)
    monkeypatch.setattr(row_bands, "_IN_MEMORY", 0)
    plan = opened(written, tower, PATHS[name], design)
    torch.testing.assert_close(plan.images(), plan.model(plan.sinograms()), atol=5e-6, rtol=0)


@pytest.mark.parametrize("name", ["helix", "rolled"])
def test_the_loop_on_disk_gives_what_it_does_in_memory(written, tower, monkeypatch, name):
    in_memory = opened(written, tower, PATHS[name], "loop:2").images()
    monkeypatch.setattr(passes, "_MOST_BYTES", 0)
    monkeypatch.setattr(on_disk, "_SLAB_VOXELS", 10**5)
    torch.testing.assert_close(opened(written, tower, PATHS[name], "loop:2").images(), in_memory, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", ["helix", "leaned"])
def test_a_learned_filter_brings_its_path_and_its_weights(cli, written, tower, name):
    model = lf.FBP(PATHS[name], learnable=True)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    model.save("filter.npz")
    path = written(tower.integrals(PATHS[name]))
    cli("reconstruct", path, "-o", "x.npy", "--filter", "filter.npz", "--skip", "all", "--no-pad-edges")
    first = (len(images := np.load("x.npy")) - model.geometry.slices) // 2
    np.testing.assert_allclose(images[first:-first], model(read_scan(path).sinograms()).detach(), atol=1e-5)


def nikon_folder(tmp_path, name, section, geometry, beads, more):
    """Nikon's angles are the negatives of ours."""
    for number, frame in enumerate(counts(beads.integrals(geometry).flip(1)), 1):
        tifffile.imwrite(tmp_path / f"pin_{number:04}.tif", frame)
    degrees = np.degrees(geometry.angles)
    settings = f"""[{section}]\nName=pin\nSrcToObject=100\nSrcToDetector=200\nDetectorPixelSizeX=2\nWhiteLevel={AIR}
Projections={geometry.views}\nInitialAngle={-degrees[-1]}\nAngularStep={degrees[1] - degrees[0]}\n{more}\n"""
    (tmp_path / name).write_text(settings)
    return tmp_path


def test_nikons_helix(tmp_path, tower):
    helix = HELIX.replace(pitch=-12)
    plan = Reconstruction(
        read_scan(nikon_folder(tmp_path, "pin.xtekhelixct", "XTekHelixCT", helix, tower, "Pitch=12")), size=44
    )
    assert tower.error(plan.images(), plan.geometry, 24) < 0.075


def test_nikons_laminography(tmp_path, board):
    plan = Reconstruction(
        read_scan(nikon_folder(tmp_path, "pin.xtekct", "XTekCT", LEANED, board, "ObjectTilt=30")), size=36
    )
    assert board.error(plan.images(), plan.geometry, 16) < 0.47


@pytest.mark.parametrize(
    ("more", "words"),
    [("[Helixscan]\nActive=1", "Helixscan"), ("[Geometry]\nTilt=30", "Tilt=30"), ("[Helixscan]\nActive=0", None)],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, more, words):
    for number in range(1, 9):
        tifffile.imwrite(
            tmp_path / f"pin{number:05}.tif", np.random.default_rng(number).poisson(900, (4, 8)).astype(np.uint16)
        )
    (tmp_path / "pin.pca").write_text(
        f"[Geometry]\nFDD=24\nFOD=8\nVoxelSizeX=0.05\n[CT]\nNumberImages=8\nRotationSector=720\n{more}"
    )
    if words:
        with pytest.raises(lf.InputError, match=words):
            read_scan(tmp_path)
    assert read_scan(tmp_path, pitch=0.1 if words else None).cone.pitch == (0.1 if words else 0)


def test_wrong_wishes_are_refused(cli, written, board):
    words = ("reconstruct", written(board.integrals(LEANED)), "-o", "x.npy")
    np.save("few.npy", LEANED.vectors()[:50])
    cli(*words, "--pitch", 3, fails="--cone")
    cli(*words, *FLAGS, "--pitch", 3, fails="needs its angles")
    cli(*words, *FLAGS, "--lean", 90, fails="limit is 85")
    cli(*words, *FLAGS, "--lean", 30, "--curved", fails="flat detector")
    cli(*words, *FLAGS, "--vectors", "few.npy", fails="Leave out --cone")
    cli(*words, "--vectors", "few.npy", fails="50 vectors for 60 views")
    cli(*words, "--vectors", "none.csv", fails="none.csv")
    cli(*words, "--parallel", fails="--vectors")
