"""`--filter loop`, `--filter tv` and `--views`."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.ndimage
import torch

import learnfbp as lf
from learnfbp.cli.main import main
from learnfbp.models import variation
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import iterated_cone, on_disk, passes, rounds, row_bands

CONE = lf.ConeGeometry(32, 15, 36, 30, 60.0, 120.0, 1.0, 2.0)
PARALLEL = lf.ParallelGeometry(32, 14, 36, 1.0)


def error(name, truth):
    return np.mean((np.load(name) - truth.numpy()) ** 2)


def test_few_views_of_a_raw_scan(cli, scanner):
    words, truth = (
        ["reconstruct", scanner.exchange(), "--views", "::8"],
        scanner.phantom.image(scanner.geometry([0]), 3),
    )
    said = cli(*words, "-o", "auto.npy")
    assert "Views: 15 of 120" in said and "`learnfbp assess`" in said
    assert "--filter loop" not in cli(*words[:2], "-o", "all.npy")
    assert "a missing wedge, an iterative method" in cli(*words[:2], "--views", "0:80", "-o", "wedge.npy")
    assert "across the slices" in cli(
        *words, "-o", "loop.npy", "--filter", "loop", "--report", "--save-filter", "a.npz"
    )
    page = Path("loop.html").read_text()
    assert "Learned against auto" in page and "times their noise. It explains the views" in page
    weight = re.search(r"the weight is (\S+)\. ", cli(*words, "-o", "tv.npy", "--filter", "tv", "--report"))[1]
    assert max(error("loop.npy", truth), error("tv.npy", truth)) < 0.15 * error("auto.npy", truth)
    for name, same in (("a.npz", "loop"), ("learn", "loop"), (f"tv:{weight}", "tv")):
        cli(*words, "-o", "again.npy", "--filter", name, "--slices", "2:3", "--overwrite")
        np.testing.assert_allclose(np.load("again.npy"), np.load(f"{same}.npy")[2:3], atol=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--filter", "loop:0"], "1 to 200"),
        (["--filter", "loop:2.5"], "whole number"),
        (["--filter", "tv:nan"], "at least 0"),
        (["--views", "5"], "A:B:STEP"),
        (["--views", "::0"], "A:B:STEP"),
        (["--views", "0:999"], "0:120"),
        (["--views", "7:8"], "two or more"),
    ],
)
def test_mistakes(cli, scanner, words, message):
    cli("reconstruct", scanner.exchange(), "-o", "a.npy", *words, fails=message)


@pytest.mark.parametrize("name", ["loop:3", "tv"])
@pytest.mark.parametrize("geometry", [PARALLEL, CONE], ids=["parallel", "cone"])
@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_segments_and_passes_over_files_give_what_the_model_makes_of_the_whole(tmp_path, monkeypatch, geometry, name):
    monkeypatch.setitem(variation._ITERATIONS, "sparse", 4)
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 32, 32)), 3)
    volume = torch.tensor((field > 0) * (np.hypot(*geometry.pixel_positions()) < 14), dtype=torch.float32)
    data = lf.Radon(geometry)(volume)
    np.save(tmp_path / "scan.npy", data + 0.2 * torch.randn(data.shape))
    beam = {"cone": (60, 120), "detector_spacing": 2.0} if geometry is CONE else {}
    known = {"layout": "sinograms", "transpose": False, "values": "line-integrals", "angles": geometry.angles}

    def opened():
        return Reconstruction(read_scan(tmp_path / "scan.npy", **known, **beam), name, axis=17.5, skip="all", size=28)

    plan = opened()
    whole = plan.model(plan.sinograms())
    assert plan.model.across_slices
    torch.testing.assert_close(plan.images(11, 13), whole[11:13], atol=1e-4, rtol=0)
    for module, constant, value in (
        (passes, "_MOST_BYTES", 0),
        (passes, "_MARGINS_A_SEGMENT", 2),
        (on_disk, "_VALUES_AT_ONCE", 1),
        (on_disk, "_SLAB_VOXELS", 5000),
        (row_bands, "_IN_MEMORY", 0),
    ):
        monkeypatch.setattr(module, constant, value)
    torch.testing.assert_close(opened().images(), whole, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_an_object_that_is_wider_than_the_detector(tmp_path):
    wide = lf.ParallelGeometry(192, 60, 96, 1.0)
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=wide.image_shape), 4)
    truth = torch.tensor((0.5 + (field > 0)) * (np.hypot(*wide.pixel_positions()) < 90), dtype=torch.float32)
    np.save(tmp_path / "scan.npy", lf.Radon(wide)(truth) + 2 * torch.randn(wide.sinogram_shape))
    scan = read_scan(tmp_path / "scan.npy", transpose=False, values="line-integrals", angles=wide.angles)
    inside, errors = np.hypot(*wide.replace(image_size=96).pixel_positions()) < 42, {}
    for name in ("auto", "loop", "tv"):
        difference = (Reconstruction(scan, name, axis=47.5, skip="all").images()[0] - truth[48:-48, 48:-48]).numpy()
        errors[name] = (
            (difference - scipy.ndimage.gaussian_filter(difference, 8))[inside].std(),
            difference[inside].mean(),
        )
    assert all(errors[name][0] < 0.8 * errors["auto"][0] for name in ("loop", "tv"))
    assert all(errors[name][1] == pytest.approx(errors["auto"][1], abs=0.05) for name in ("loop", "tv"))


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_the_time_left_counts_a_solved_segment_once(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "scan.npy", lf.Radon(PARALLEL)(torch.rand(3, 32, 32)))
    known = {"layout": "sinograms", "transpose": False, "values": "line-integrals", "angles": PARALLEL.angles}
    plan = Reconstruction(read_scan(tmp_path / "scan.npy", **known), "tv", axis=17.5, skip="all")
    clock, solve = SimpleNamespace(seconds=0), passes.PassStream._solve

    def slow_solve(*given):
        solved = solve(*given)
        clock.seconds += 100
        return solved

    monkeypatch.delenv("LEARNFBP_QUIET", raising=False)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.seconds)
    monkeypatch.setattr(passes.PassStream, "_solve", slow_solve)
    plan.images()
    assert re.findall(r"Slices: .* (\d)/3 .*<([\d:]+),", capsys.readouterr().err) == [("3", "00:00")]


def test_deciding_shows_its_progress_once_it_takes_long(scanner, monkeypatch, capsys):
    scan, clock = read_scan(scanner.exchange()), itertools.count(0, 20)
    monkeypatch.delenv("LEARNFBP_QUIET", raising=False)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    Reconstruction(scan)
    assert re.findall(r"Deciding: .* (\d+)/13 ", capsys.readouterr().err) == [str(done) for done in range(1, 13)]


def tall_cone(tmp_path, **changes):
    """Return the words of a command for a sparse cone of 96 rows, and its truth."""
    cone = lf.ConeGeometry(24, 15, 28, 96, 200.0, 400.0, 1.0, 2.0).replace(**changes)
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=cone.image_shape), 2)
    truth = torch.tensor((field > 0) * (np.hypot(*cone.pixel_positions()) < 11), dtype=torch.float32)
    np.save(tmp_path / "scan.npy", lf.Radon(cone)(truth) + 0.2 * torch.randn(cone.sinogram_shape))
    beam = f"--cone 200 400 --detector-spacing 2 {cone.row_spacing} --angle-range 0 336 --axis 13.5 --size 24"
    return ["reconstruct", "scan.npy", *f"{beam} --layout sinograms --values line-integrals --skip all".split()], truth


@pytest.mark.parametrize(("name", "changes"), [("loop", {}), ("tv", {"row_spacing": 2.6, "slices": 125})])
def test_some_slices_of_a_cone_need_only_their_slab(cli, tmp_path, monkeypatch, name, changes):
    (words, truth), rows, solve = tall_cone(tmp_path, **changes), [], passes.PassStream._solve
    monkeypatch.setattr(passes.PassStream, "_solve", lambda self, *own: rows.append(len(own[0])) or solve(self, *own))
    monkeypatch.setattr(iterated_cone, "_LEAST_VOXELS", 0)
    cli(*words, "--filter", name, "-o", "whole.npy")
    cli(*words, "--filter", name, "-o", "slab.npy", "--slices", "20:26")
    whole, slab = (
        np.mean((one - truth[20:26].numpy()) ** 2) for one in (np.load("whole.npy")[20:26], np.load("slab.npy"))
    )
    assert rows[0] == 96 and rows[1] < 48 and len(rows) == 2 and abs(10 * np.log10(slab / whole)) < 0.1


@pytest.mark.parametrize(("name", "most_bytes"), [("loop:4", 2**31), ("tv", 0)], ids=["in memory", "on the disk"])
def test_a_cone_goes_on_from_its_last_round(cli, tmp_path, monkeypatch, name, most_bytes):
    words = [*tall_cone(tmp_path, rows=12, slices=12, middle_row=None)[0], "--filter", name, "-o"]
    monkeypatch.setattr(variation, "_ITERATIONS", dict.fromkeys(variation._ITERATIONS, 4))
    monkeypatch.setattr(passes, "_MOST_BYTES", most_bytes)
    cli(*words, "whole.npy")
    saves, save = [], rounds.Rounds._save

    def save_and_stop(self, file, done, state):
        save(self, file, done, state)
        saves.append(done)
        if done == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(rounds, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(rounds.Rounds, "_save", save_and_stop)
    assert main([*words, "resumed.npy"]) and not Path("resumed.npy").exists()
    assert "from the last round" in cli(*words, "resumed.npy") and saves == [1, 2, 3, 4]
    assert np.array_equal(np.load("resumed.npy"), np.load("whole.npy")) and not list(tmp_path.glob(".resumed*"))
