"""Recipes: on their own scan, on the next of a series, and as stored files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.scans import Options, Recipe, Reconstruction, decide, read_scan, run
from learnfbp.scans.corrections.operation import Blending, Operation
from learnfbp.scans.recipes import deciding, plain

STORED = Path(__file__).parents[1] / "files"
pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")


@pytest.fixture
def no_search(monkeypatch):
    def forbid():
        for name in ("estimate_geometry", "choose_model"):
            monkeypatch.setattr(deciding, name, lambda *_: pytest.fail("It decided again."))

    return forbid


@pytest.mark.parametrize("kind", ["parallel", "cone", "helix"])
@pytest.mark.parametrize("design", ["auto", "loop:2"])
def test_a_recipe_and_its_array_jobs_give_the_plain_images(cli, scan_of, read_back, no_search, kind, design):
    scan, flags = scan_of(kind)
    cli("reconstruct", scan, "-o", "plain.npy", "--filter", design, "--save-recipe", "r.npz", *flags)
    no_search()
    for part in (":2", "2:"):
        assert "this very scan" in cli("reconstruct", scan, "-o", "jobs/", "--recipe", "r.npz", "--slices", part)
    np.testing.assert_allclose(read_back("jobs"), np.load("plain.npy"), atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "flags",
    [
        ("--filter", "hann:0.7", "--views", "::2", "--hardening", 0.1),
        ("--filter", "tv", "--bin", 2, "--size", 20, "--centre", 8, -4),
        ("--paganin", 20, "--energy", 20, "--distance", 10, "--detector-spacing", 0.001),
        ("--detector-spacing", 1, "--pixel-size", 2.5, "--type", "uint16", "--water", 0.015, "--skip", "dead"),
        ("--filter", "learn"),
    ],
    ids=["window", "region", "phase", "coarse", "learned"],
)
def test_a_recipe_holds_every_choice(cli, scan_of, brief_learning, no_search, flags):
    scan, _ = scan_of("parallel")
    cli("reconstruct", scan, "-o", "plain.npy", "--save-recipe", "r.npz", *flags)
    no_search()
    cli("reconstruct", shutil.copy(scan, "copy.h5"), "-o", "again.npy", "--recipe", "r.npz", "--save-recipe", "r2.npz")
    np.testing.assert_allclose(np.load("again.npy"), np.load("plain.npy"), atol=1e-7, rtol=0)
    assert Recipe.load("r.npz").identity() == Recipe.load("r2.npz").identity()


def test_every_correction_can_be_stored():
    def all_below(kind):
        return {one for own in kind.__subclasses__() for one in (own, *all_below(own)) if "learnfbp" in one.__module__}

    assert all_below(Operation) - {Blending} <= set(plain.CLASSES.values())


def test_deciding_and_running_in_python(scan_of, scanner, tmp_path):
    scan = read_scan(scan_of("parallel")[0])
    decide(scan, Options(filter="hann", size=50)).save(tmp_path / "r.npz")
    recipe = Recipe.load(tmp_path / "r.npz")
    torch.testing.assert_close(
        run(recipe, recipe.read(), slice(1, 3)), Reconstruction(scan, "hann", size=50).images(1, 3)
    )
    with pytest.raises(lf.InputError, match="not the scan"):
        run(recipe, read_scan(scan_of("parallel", "other.h5")[0]))


def test_the_next_scan_keeps_the_scanner_and_has_its_own_beam_and_motion(cli, scanner, no_search):
    first = scanner.exchange(theta=None, name="first.h5")
    cli("reconstruct", first, "--save-recipe", "r.npz", "--filter", "hann", "--type", "uint16", "--hardening", 0.01)
    shifts = np.random.default_rng(0).normal(0, 1, len(scanner.half))
    moved = [
        scanner.lines(scanner.half[[view]], axis=scanner.axis + shift)[0]
        for view, shift in enumerate(shifts - shifts.mean())
    ]
    scanner.beam = scanner.beam[:, ::-1] / 2
    gain = np.linspace(1, 0.7, len(shifts))[:, None, None] * (np.arange(len(shifts)) != 40)[:, None, None]
    second = scanner.exchange(scanner.counts(np.array(moved), gain), "second.h5", theta=None)
    no_search()
    said = cli("reconstruct", second, "-o", "out.npy", "--recipe", "r.npz")
    assert all(
        words in said
        for words in ("Kept from the recipe", "Measured on this scan", "dropped 1 views", "undid sideways")
    )

    recipe, record = Recipe.load("r.npz"), json.loads(Path("out.npy.json").read_text())
    assert record["window"] == list(recipe.encoding.window) and record["geometry"]["axis"] == recipe.geometry.axis
    slope, intercept = recipe.encoding.scale
    expected = run(recipe, recipe.read()).numpy()
    assert np.linalg.norm(slope * np.load("out.npy") + intercept - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["cone", "helix"])
def test_the_next_cone_comes_out_as_if_it_were_decided_alone(cli, scan_of, kind):
    (first, flags), (second, _) = scan_of(kind, "first.h5"), scan_of(kind, "second.h5")
    flags += ("--roll", 0.3) if kind == "cone" else ()
    cli("reconstruct", first, "--save-recipe", "r.npz", *flags)
    cli("reconstruct", second, "-o", "alone.npy", *flags)
    assert "Kept from" in cli("reconstruct", second, "-o", "carried.npy", "--recipe", "r.npz")
    assert np.linalg.norm(np.load("carried.npy") - np.load("alone.npy")) < 0.02 * np.linalg.norm(np.load("alone.npy"))


def test_what_does_not_suit_a_recipe_is_refused(cli, scanner):
    scan, spacing = scanner.exchange(), "measurement/instrument/detector/actual_pixel_size_x"
    scanner.hdf5({spacing: (0.65, "microns")})
    cli("reconstruct", scan, "--save-recipe", "r.npz", "--save-filter", "f.npz")
    words = ("-o", "x.npy", "--recipe")
    shorter = scanner.exchange(scanner.counts()[:100], "shorter.h5", theta=scanner.half[:100])
    cli("reconstruct", shorter, *words, "r.npz", fails="the recipe is for 6 x 120 x 96")
    scanner.exchange(name="zoomed.h5")
    cli("reconstruct", scanner.hdf5({spacing: (1.3, "microns")}, "zoomed.h5"), *words, "r.npz", fails="spacing of")
    cli("reconstruct", scan, *words, "r.npz", "--axis", 40, fails="has decided --axis")
    cli("reconstruct", scan, *words, "f.npz", fails="Give it to --filter")
    cli("reconstruct", scan, "-o", "x.npy", "--filter", "r.npz", fails="Give it to --recipe")
    Path("cut.npz").write_bytes(Path("r.npz").read_bytes()[:900])
    cli("reconstruct", scan, *words, "cut.npz", fails="Cannot read cut.npz as a recipe")

    arrays = dict(np.load("r.npz", allow_pickle=False))
    for old, new, error in (
        ('"recipe_version": 2', '"recipe_version": 9', "Upgrade"),
        ('"zingers"', '"os.system"', "does not know"),
    ):
        np.savez("odd.npz", **arrays | {"metadata": np.array(arrays["metadata"].item().replace(old, new))})
        cli("reconstruct", scan, *words, "odd.npz", fails=error)
    assert not Path("x.npy").exists()


def test_several_scans_go_to_one_folder_and_a_bad_one_stops_no_other(cli, scanner, capsys):
    from learnfbp.cli.main import main

    good = [scanner.exchange(name=name) for name in ("a.h5", "b.h5")]
    Path("other").mkdir(), shutil.copy(good[0], "other/a.h5"), Path("bad.h5").write_text("no scan")
    assert main(["reconstruct", str(good[0]), "bad.h5", "-o", "all/", str(good[1]), "other/a.h5", "--preview"]) == 2
    assert "1 of 4 scans failed: bad.h5" in capsys.readouterr().err
    assert sorted(path.name for path in Path("all").glob("*.tif")) == ["in-a.tif", "in-b.tif", "other-a.tif"]
    assert len(list(Path("all").iterdir())) == 6
    cli("reconstruct", *good, "-o", "more/{scan}.h5")
    assert cli("reconstruct", *good, "-o", "more/{scan}.h5").count("is left as it is") == 2
    cli("reconstruct", *good, "-o", "one.tif", fails="go to a folder")
    cli("reconstruct", *good, "-o", "all/", "--save-recipe", "r.npz", fails="{scan}")


def edited(part, **changes):
    """Write `edited.npz`, which is `r.npz` with some fields of one part changed."""
    arrays = dict(np.load("r.npz"))
    metadata = json.loads(arrays["metadata"].item())
    place = metadata["recipe"]["of"]
    for key in part.split():
        place = place[key]["of"]
    place.update(changes)
    np.savez("edited.npz", **arrays | {"metadata": np.array(json.dumps(metadata))})
    return "edited.npz"


def test_an_edited_recipe_is_followed_or_refused(cli, scanner):
    cli("reconstruct", scan := scanner.exchange(), "-o", "whole.npy", "--save-recipe", "r.npz", "--filter", "hann")
    cli("reconstruct", scan, "-o", "small.npy", "--recipe", edited("region", size=32))
    np.testing.assert_allclose(np.load("small.npy"), np.load("whole.npy")[:, 32:64, 32:64], atol=1e-7)
    for part, changes, cause in (
        ("", {"unit": "inch"}, "unit 'inch'"),
        ("", {"slice_spacing": float("nan")}, "slice_spacing is nan"),
        ("", {"slice_spacing": 0}, "between its slices"),
        ("", {"colour": 1}, "colour"),
        ("region", {"size": 200}, "region"),
        ("region", {"right": 3}, "region"),
        ("settled rays axis", {"cell": "49,2"}, "cell cannot be '49,2'"),
        ("settled rays axis", {"cell": 40}, "two different places"),
        ("preparation", {"averaging": 2.0}, "does not follow"),
        ("encoding", {"type": "int3"}, "int3"),
    ):
        cli("reconstruct", scan, "-o", "x.npy", "--recipe", edited(part, **changes), fails=cause)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_stored_recipes_give_their_images(name, version):
    recipe = Recipe.load(STORED / f"recipe{version}-{name}.npz")
    images = run(recipe, recipe.read(STORED / f"recipe1-{name}-scan.npz"))
    expected = np.load(STORED / "recipe1-images.npz")[name]
    np.testing.assert_allclose(images[2:4], expected, atol=1e-4 * expected.max(), rtol=0)
