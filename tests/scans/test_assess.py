"""`learnfbp assess`, the loop's check in `reconstruct`, and `--error-map`."""

import csv
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import learnfbp as lf
from learnfbp.scans import Options, Reconstruction, assess, read_scan
from learnfbp.scans.recipes import parts
from learnfbp.training import loop_tuning

LINES = {"values": "line-integrals", "layout": "sinograms", "transpose": False}


@pytest.fixture
def sparse(scanner):
    """The file of two rows and 24 views, and their truth."""
    scanner.rows, scanner.beam, degrees = 2, scanner.beam[:2], scanner.half[::5]
    truth = scanner.phantom.image(scanner.geometry(degrees), 3).numpy()
    return scanner.exchange(scanner.counts(scanner.lines(degrees)), theta=degrees), truth


def test_the_winner_is_the_best_and_its_command_runs(cli, sparse):
    path, truth = sparse
    lf.FBP(lf.ParallelGeometry(96, 24, 96, 1.0), "hann:0.2").save("=$soft$<b>.npz")
    methods = ["ram-lak", "=$soft$<b>.npz", "loop"]
    said = cli("assess", path, "--filters", *methods, "-o", "out/deep", "--axis", 49.2)
    assert "dB" not in said and "+-" in said
    rows = list(csv.DictReader(Path("out/deep/scores.csv").read_text().splitlines()))
    errors = {(row["method"], int(row["views"])): float(row["error"]) for row in rows}
    assert list(rows[0]) == ["method", "views", "error"] and rows[0]["method"] == "loop"
    assert errors["loop", 21] < min(errors["loop", 9], errors["ram-lak", 21], errors["'=$soft$<b>.npz", 21])
    assert "<b>" not in Path("out/deep/report.html").read_text()

    command = shlex.split(re.search(r"learnfbp (reconstruct .*)", said)[1])
    assert "Checked on held-out views" in cli(*command) and "49.2" in command
    said = cli("reconstruct", path, "-o", "auto.tif")
    assert "`learnfbp assess`" in said and "--filter loop" not in said
    loop, auto = (np.square(tifffile.imread(name) - truth).mean() for name in ("slices.tif", "auto.tif"))
    assert loop < auto / 2
    cli("assess", path, "-o", "out/deep", fails="--overwrite")


def test_bad_input_is_refused_and_leaves_nothing(cli, sparse):
    path, _ = sparse
    cli("assess", path, "-o", "out", "--views", "::2", fails="this scan has 12")
    cli("assess", path, "-o", "out", "--filters", "best", fails="Unknown filter")
    cli("assess", path, "-o", path, fails="is a file")
    assert not Path("out").exists()
    assert "could not be checked" in cli("reconstruct", path, "-o", "few.npy", "--views", "::2", "--filter", "loop")


@pytest.mark.parametrize("beam", ["fan", "offset", "cone", "helix", "binned helix", "coarse"])
def test_every_geometry_ranks_auto_above_noise_and_blur(tmp_path, beam, scanner, tower, monkeypatch):
    turn, options = np.radians(np.arange(96) * 3.75), {}
    cone = lf.ConeGeometry(40, turn, 40, 24, 120.0, 240.0, 1.0, 2.0)
    if beam in ("cone", "helix", "binned helix"):
        geometry = cone if beam == "cone" else cone.replace(angles=2 * turn, rows=12, middle_row=None, pitch=10.0)
        clean, flags = tower.integrals(geometry), {"cone": (120, 240), "pitch": geometry.pitch or None}
    else:
        fan = lf.FanGeometry(96, turn, 96, 200, 400, 1.0, 2.0)
        geometry = (
            fan if beam == "fan" else lf.ParallelGeometry(96, turn, 96, 1.0, axis=74.5 if beam == "offset" else None)
        )
        clean, flags = scanner.phantom.sinogram(geometry)[None], {"fan": (200, 400)} if beam == "fan" else {}
        options = {"pixel_size": 2.0} if beam == "coarse" else {}
    monkeypatch.setattr(parts, "_MOST_VALUES", 2**15 if beam == "binned helix" else 2**23)
    np.save(tmp_path / "scan.npy", lf.data.GaussianNoise(0.2)(clean))
    scan = read_scan(
        tmp_path / "scan.npy", angles=geometry.angles, detector_spacing=geometry.detector_spacing, **LINES, **flags
    )
    found = assess(scan, ["ram-lak", "hann:0.05", "auto"], Options(axis=geometry.axis, skip="all", **options))
    assert found.ranking[-1].verdict == "clearly worse"
    assert found.ranking[0].method == "auto" and ("binned" in found.notes[-1]) == (beam == "binned helix")


def test_learn_never_sees_the_views_that_judge_it(sparse, monkeypatch):
    trained_on = []
    monkeypatch.setattr(loop_tuning, "tuned", lambda loop, *_: trained_on.append(loop.geometry.views) or loop)
    found = assess(read_scan(sparse[0]), ["learn", "ram-lak"])
    assert trained_on == [18] and found.ranking[0].method == "learn"


@pytest.mark.slow
def test_learn_tunes_the_loop_on_a_texture_that_it_does_not_know(tmp_path, monkeypatch):
    monkeypatch.setattr(loop_tuning, "STEPS", 40)
    geometry, x = lf.ParallelGeometry(48, 24, 50, 1.0), torch.arange(48.0)
    phases = torch.arange(6.0)[:, None, None]
    waves = 1 + 0.3 * torch.sin(0.9 * x + phases) * torch.sin(0.7 * x[:, None] + 2 * phases)
    truth = 0.02 * waves * torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 22)
    np.save(tmp_path / "scan.npy", lf.data.GaussianNoise(0.01)(lf.Radon(geometry)(truth)))
    scan, known = read_scan(tmp_path / "scan.npy", angles=geometry.angles, **LINES), {"axis": 24.5, "size": 48}
    loop, learn = (Reconstruction(scan, name, skip="all", slice_by_slice=True, **known) for name in ("loop", "learn"))
    assert "tuned on the scan" in "".join(learn.notes)
    assert (learn.images() - truth).square().mean() < 0.95 * (loop.images() - truth).square().mean()


def test_the_error_map_is_written_beside_the_images(cli, scanner):
    scanner.beam = scanner.beam / 30
    path, truth = scanner.exchange(), scanner.phantom.image(scanner.geometry(scanner.half), 3).numpy()
    cli("reconstruct", path, "-o", "out.npy", "--error-map", "error.tif", "--slices", "2:4")
    images, errors = np.load("out.npy"), tifffile.imread("error.tif")
    # The noise of the flats adds faint rings, which the map does not cover.
    assert errors.shape == images.shape and 0.85 < (np.abs(images - truth) < 1.96 * errors)[:, truth > 0].mean() < 0.999
    cli("reconstruct", path, "-o", "x.npy", "--error-map", "x.npy", fails="used twice")
    cli("reconstruct", path, "-o", "x.npy", "--error-map", "error.tif", fails="--overwrite")
    with pytest.warns(match="wedge"), pytest.raises(lf.InputError, match="Leave out --error-map"):
        Reconstruction(read_scan(path), views=slice(80)).error_map()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [500, 1200])
def test_the_page_in_a_browser(cli, sparse, tmp_path, width):
    cli("assess", sparse[0], "-o", "out", "--filters", "auto", "hann", "ram-lak")
    probe = """<script>onload = () => {
        const shown = [...document.images].filter(one => one.naturalWidth && one.clientWidth > 100);
        const page = document.documentElement, tops = new Set(shown.slice(0, 3).map(one => one.offsetTop));
        document.title = `found ${shown.length} ${tops.size} ${page.scrollWidth > page.clientWidth}`;
    }</script>"""
    (tmp_path / "probed.html").write_text(Path("out/report.html").read_text().replace("</body>", f"{probe}</body>"))
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-quic"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = ["chromium", *flags, f"--window-size={width},900", "--dump-dom", (tmp_path / "probed.html").as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    pictures, rows, overflows = re.search(r"<title>found (\d+) (\d+) (\w+)", shown).groups()
    assert (pictures, overflows) == ("5", "false") and (rows == "1") == (width == 1200)
