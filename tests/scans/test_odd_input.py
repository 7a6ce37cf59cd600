"""Odd names, absurd sizes and a cache that fails."""

import io
import os
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

import learnfbp as lf
from learnfbp.cli.main import main
from learnfbp.scans.imaging import row_bands

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("name", "shown"), [(os.fsdecode(b"Pr\xf6be"), r"Pr\xf6be"), ("a\x1b[31m", r"a\x1b[31m")])
@pytest.mark.parametrize("output", ["a.tif", "a.h5", "a.zarr"])
def test_any_name_is_shown_as_text(scanner, monkeypatch, name, shown, output):
    folder = scanner.folder / name
    folder.mkdir()
    scan = scanner.exchange().rename(folder / f"{name}.h5")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", "strict"))
    report = ["--report"] if output == "a.tif" else []
    assert main(["reconstruct", str(scan), "-o", str(folder / output), "--skip", "all", *report]) == 0
    printed = sys.stdout.buffer.getvalue().decode()
    assert printed.count(shown) == 3 + len(report) and "\x1b" not in printed
    assert not report or shown in (folder / "a.html").read_text()


def test_an_error_has_no_escape_code(cli):
    assert "\x1b" not in cli("reconstruct", "\x1b[2J.h5", "-o", "a.tif", fails=r"\x1b[2J")


@pytest.mark.parametrize("shape", [(9 * 10**7, 64, 64), (90000, 60000, 60000)])
def test_a_zarr_header_that_claims_a_huge_size(cli, shape):
    zarr.create_array("scan.zarr", shape=shape, chunks=(1, 8, 8), dtype="f4")[0, 0, 0] = 1
    cli("reconstruct", "scan.zarr", "-o", "a.npy", "--layout", "projections", fails="only 1 of its")


@pytest.mark.parametrize(("views", "message"), [(9 * 10**7, "no axis may exceed"), (500000, "number of views")])
def test_an_hdf5_header_that_does(cli, views, message):
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", (views, 64, 64), "f4", chunks=(1, 64, 64), compression="gzip")[0] = 1
    cli("reconstruct", "scan.h5", "-o", "a.npy", fails=message)


@pytest.mark.parametrize("beam", ["--fan", "--cone"])
@pytest.mark.parametrize("lengths", [(7, 1e300, 1), (1e-300, 14, 1), (7, 14, 1e-300), (1e-9, 1e9, 1)])
def test_absurd_lengths(cli, scanner, beam, lengths):
    words = [beam, *lengths[:2], "--detector-spacing", lengths[2]]
    cli("reconstruct", scanner.exchange(), "-o", "a.npy", *words, fails="unit")


def test_a_rolled_cone_far_from_its_plane_is_refused():
    cone = lf.ConeGeometry(2, [0.0], 2, 48, 1e5, 1e5, 1.0, 1.0, slices=2, middle_row=-40000.0, roll=-0.42)
    for module in (lf.Radon, lf.FBP):
        with pytest.raises(lf.InputError, match="middle_row"):
            module(cone)


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_full_cache_is_named(cli, scanner, monkeypatch, is_packed):
    if is_packed:
        scan = scanner.tiffs("{:03}.tif", scanner.lines(scanner.full))
    else:
        np.save(scan := "scan.npy", scanner.lines(scanner.full))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("r+b", 0))  # noqa: SIM115
    monkeypatch.setattr(row_bands, "_IN_MEMORY", 0)
    words = ["--layout", "projections", "--cone", 3000, 3000, "--detector-spacing", 1, "--skip", "all"]
    printed = cli("reconstruct", scan, "-o", "a.npy", *words, fails="LEARNFBP_CACHE")
    assert "damaged" not in printed and "Cannot write a.npy" not in printed


@pytest.mark.parametrize("views", [2, 3])
def test_very_few_views_give_an_image(cli, scanner, views):
    degrees = np.arange(views) * 180 / views
    scan = scanner.exchange(scanner.counts(scanner.lines(degrees)), theta=degrees)
    cli("reconstruct", scan, "-o", "a.npy", "--axis", scanner.axis)
    assert np.load("a.npy")[:, 40:56, 40:56].mean() == pytest.approx(0.015, rel=0.4)


@pytest.mark.parametrize("design", ["loop", "tv"])
def test_values_whose_squares_overflow_are_refused(cli, scanner, design):
    np.save("s.npy", 1e30 * scanner.lines()[::4, 0])
    flags = ("--values", "line-integrals", "--angle-range", 0, 174, "--axis", scanner.axis, "--skip", "all")
    cli("reconstruct", "s.npy", "-o", "a.npy", *flags, "--filter", design, fails="Scale them down")
