"""Binning, regions, units, whole numbers, and the formats of medical programs."""

import json
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pydicom
import pytest
import scipy.ndimage
import SimpleITK
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import block_reduce

import learnfbp as lf
from learnfbp.scans import Rebinning, Reconstruction, read_scan
from learnfbp.scans.averaging import _shares
from learnfbp.scans.imaging.geometry import choose_image
from learnfbp.scans.imaging.writers import Encoding

CONE = lf.ConeGeometry(64, 120, 64, 48, 200.0, 400.0, 1.0, 2.0, axis=33.3)
FLAGS = ("--cone", 200, 400, "--detector-spacing", 2, "--size")
PLAIN = ("--axis", 33.3, "--skip", "all", "--filter", "ram-lak")
MARKER = (9, 6, 4)  # The middle of the densest large ball.


@pytest.fixture
def cone(scanner, balls):
    def write(photons=20000):
        scanner.beam = np.full((CONE.rows, CONE.detectors), float(photons))
        lines = 0.03 * balls.integrals(CONE).numpy().swapaxes(0, 1)
        return scanner.exchange(
            scanner.counts(lines), f"{photons}.h5", theta=np.degrees(CONE.angles), data_white=scanner.flats(60)
        )

    return write


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_binning_and_coarse_pixels_both_average(cli, cone, balls):
    truth, scan = block_reduce(0.03 * balls.volume(CONE).numpy(), 2, np.mean), cone(300)
    cli("reconstruct", scan, "-o", "binned.npy", *FLAGS, 32, *PLAIN, "--bin", 2)
    assert "2 cells are averaged" in cli("reconstruct", scan, "-o", "coarse.npy", *FLAGS, 32, *PLAIN, "--pixel-size", 2)
    opened = read_scan(scan, cone=(200, 400), detector_spacing=2)
    sampled = Reconstruction(
        opened, "ram-lak", axis=33.3, skip="all", size=32, pixel_size=2, average_cells=False
    ).images()
    errors = [relative(images, truth) for images in (np.load("binned.npy"), np.load("coarse.npy"), sampled.numpy())]
    assert max(errors[:2]) < 0.16 and errors[2] > 1.8 * max(errors[:2])


def test_binned_notes_give_the_axis_as_the_flag_counts_it(cli, scanner):
    said = cli("reconstruct", scanner.exchange(), "-o", "a.npy", "--bin", 3)
    assert float(said.split("the axis is at ")[1].split()[0][:-1]) == pytest.approx(scanner.axis, abs=0.3)
    assert np.load("a.npy").shape == (2, 32, 32) and np.median(np.load("a.npy")[:, 12:20, 12:20]) == pytest.approx(
        0.015, rel=0.03
    )
    cli("reconstruct", scanner.folder / "scan.h5", "-o", "b.npy", "--bin", 30, fails="at most 6")
    cli("reconstruct", scanner.folder / "scan.h5", "-o", "b.npy", "--bin", 0, fails="--bin")


@pytest.mark.parametrize("flags", [("--bin", 3), ("--pixel-size", 2.5)])
def test_a_path_of_vectors_stays_in_place_when_it_is_averaged(cli, scanner, tower, flags):
    path = lf.ConeGeometry(40, 90, 61, 47, 120.0, 240.0, 1.0, 2.0, axis=31.0).leaned(0)
    np.save("scan.npy", tower.integrals(path).numpy().swapaxes(0, 1)), np.save("path.npy", path.vectors())
    cli(
        "reconstruct",
        "scan.npy",
        "-o",
        "a.npy",
        "--vectors",
        "path.npy",
        "--layout",
        "projections",
        "--size",
        16,
        *flags,
    )
    volume, pixel = np.load("a.npy"), flags[1]
    assert tower.error(volume, path.replace(image_size=16, slices=len(volume), pixel_size=pixel), 8) < 0.15


@given(old=st.integers(8, 200), factor=st.floats(1, 7))
def test_averaging_keeps_values_and_places(old, factor):
    new = round(old / factor)
    shares = _shares(old, new, factor)
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-5)
    places = shares @ (np.arange(old) - (old - 1) / 2)
    np.testing.assert_allclose(places[1:-1], factor * (np.arange(new) - (new - 1) / 2)[1:-1], atol=0.13)


def test_a_coarse_stack_keeps_the_distance_between_its_slices(cli, scanner):
    cli("reconstruct", scanner.exchange(), "-o", "a.tif", "--detector-spacing", 2, "--pixel-size", 6, "--unit", "um")
    with tifffile.TiffFile("a.tif") as file:
        assert file.asarray().shape == (6, 32, 32) and file.imagej_metadata["spacing"] == 2


def test_a_region_is_a_part_of_the_whole(cli, cone):
    cli("reconstruct", scan := cone(), "-o", "whole.npy", *FLAGS, 64, *PLAIN)
    assert "around x = 9 and y = -6" in cli(
        "reconstruct", scan, "-o", "part.npy", *FLAGS, 20, *PLAIN, "--centre", 9.2, -6
    )
    np.testing.assert_allclose(np.load("part.npy"), np.load("whole.npy")[:, 28:48, 31:51], atol=1e-6)
    cli("reconstruct", scan, "-o", "x.npy", *FLAGS, 20, *PLAIN, "--centre", 900, 0, fails="outside the field")


def test_a_unit_holds_for_the_flags_and_converts_the_files_lengths(cli, scanner):
    scanner.exchange()
    scan = scanner.hdf5({"measurement/instrument/detector/actual_pixel_size_x": (500, "microns")})
    cli("reconstruct", scan, "-o", "um.npy")
    cli("reconstruct", scan, "-o", "mm.npy", "--unit", "mm", "--pixel-size", 0.5)
    np.testing.assert_allclose(np.load("mm.npy"), 1000 * np.load("um.npy"), atol=1e-5)
    assert json.loads(Path("mm.npy.json").read_text())["unit"] == "mm"
    cli("reconstruct", scan, "-o", "x.npy", "--unit", "inch", fails="mm")
    cli("reconstruct", scanner.exchange(name="bare.h5"), "-o", "x.npy", "--unit", "mm", fails="--detector-spacing")


@pytest.mark.parametrize(
    ("name", "kind"), [("a.tif", "uint8"), ("a.h5", "uint16"), ("a.npy", "uint8"), ("a.zarr", "uint16")]
)
def test_whole_numbers_come_back_through_their_recorded_window(cli, cone, read_back, name, kind):
    import zarr

    cli("reconstruct", scan := cone(), "-o", "plain.npy", *FLAGS, 64, *PLAIN)
    assert "cut off" not in cli("reconstruct", scan, "-o", name, *FLAGS, 64, *PLAIN, "--type", kind)
    record = {
        ".tif": lambda: tifffile.TiffFile(name).shaped_metadata[0],
        ".h5": lambda: dict(h5py.File(name)["data"].attrs),
        ".npy": lambda: json.loads(Path(f"{name}.json").read_text()),
        ".zarr": lambda: zarr.open(name, mode="r").attrs["learnfbp"],
    }[Path(name).suffix]()
    (low, high), stored = record["window"], read_back(name)
    step = (high - low) / np.iinfo(kind).max
    assert stored.dtype == kind and np.abs(low + step * stored - np.load("plain.npy")).max() < 0.51 * step


def test_jobs_share_one_window_and_only_the_users_own_cuts_values_off(cli, scanner, read_back):
    lines = scanner.lines()
    scan = scanner.exchange(scanner.counts(lines * np.linspace(1, 0.3, 6)[:, None]))
    cli("reconstruct", scan, "-o", "whole.npy", "--type", "uint8", "--save-recipe", "r.npz")
    for part in (":3", "3:"):
        cli("reconstruct", scan, "-o", "jobs/", "--type", "uint8", "--slices", part)
    assert np.abs(read_back("jobs").astype(int) - np.load("whole.npy")).max() <= 1
    cli("reconstruct", scan, "-o", "mixed/", "--type", "uint8", "--slices", ":3")
    cli("reconstruct", scan, "-o", "mixed/", "--slices", "3:", fails="other settings")
    denser = scanner.exchange(scanner.counts(2 * lines), "denser.h5")
    assert "made again" in cli("reconstruct", denser, "-o", "b.npy", "--recipe", "r.npz")
    cli("reconstruct", denser, "-o", "plain.npy", "--recipe", "r.npz", "--type", "float32")
    low, high = json.loads(Path("b.npy.json").read_text())["window"]
    step = (high - low) / 255
    assert np.abs(low + step * np.load("b.npy") - np.load("plain.npy")).max() < 0.51 * step
    cli("reconstruct", denser, "-o", "part/", "--recipe", "r.npz", "--slices", ":3", fails="Give all jobs --window")
    cli("reconstruct", scan, "-o", "d.npy", "--type", "uint8", "--window", "-1e-05", 0.01)
    assert "cut off" not in cli("reconstruct", scan, "-o", "c.npy", "--type", "uint8", "--window", 0, 0.01)
    assert np.load("c.npy").max() == 255


@given(low=st.floats(-1e3, 1e3), span=st.floats(1e-6, 1e4), kind=st.sampled_from(["uint8", "uint16"]))
def test_a_found_window_holds_its_values(low, span, kind):
    window = Encoding(kind).around(low, low + span).window
    assert window[0] < low and low + span < window[1] and window[1] - window[0] < 2.1 * span


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.dcm"])
def test_simpleitk_finds_a_marker_in_its_place_and_in_hounsfield_units(cli, cone, name):
    lengths = ("--cone", 2e4, 4e4, "--detector-spacing", 200, "--unit", "um", "--size", 40, "--centre", 300, 100)
    cli("reconstruct", cone(), "-o", name, *lengths, *PLAIN, "--water", 0.03 / 100, "--slices", "10:40")
    image = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(name) if name == "a.dcm" else name)
    values = SimpleITK.GetArrayFromImage(image)
    assert values.shape == (30, 40, 40) and image.GetSpacing() == pytest.approx((0.1,) * 3, rel=1e-5)
    labels, _ = scipy.ndimage.label(values > 500)
    marker = labels == np.bincount(labels[labels > 0]).argmax()
    left, back, head = image.TransformContinuousIndexToPhysicalPoint(np.argwhere(marker).mean(0)[::-1].tolist())
    assert (-left, -back, head) == pytest.approx(np.array(MARKER) / 10, abs=0.02)
    assert np.median(values[marker]) == pytest.approx(1000, abs=60) and np.median(
        values[:, 15:25, 10:20]
    ) == pytest.approx(0, abs=20)


def test_dicom_jobs_make_one_series(cli, scanner):
    words = ("reconstruct", scanner.exchange(), "-o", "a.dcm/", "--slices")
    assert "takes them for mm" in cli(*words, ":3") + cli(*words, "3:5")
    files = [pydicom.dcmread(path) for path in Path("a.dcm").iterdir()]
    assert len({file.SeriesInstanceUID for file in files}) == 1 and len({file.SOPInstanceUID for file in files}) == 5
    cli(*words, "5:", "--filter", "hann", fails="other settings")
    cli(*words, "5:", "--type", "uint8", fails="only uint16")


def test_a_preview_needs_no_output(cli, scanner):
    cli("reconstruct", scan := scanner.exchange(), "--preview")
    assert sorted(path.name for path in Path().iterdir()) == ["in", "scan.png"]
    cli("reconstruct", scan, fails="-o OUT")
    cli("reconstruct", scan, "-o", "a.tif", "--window", 0, 1, fails="--type")
    cli("reconstruct", scan, "-o", "a.tif", "--type", "uint8", "--window", 1, 0, fails="LOW must")
    cli("reconstruct", scan, "-o", "a.tif", "--water", 0, fails="--water")


def test_every_format_has_the_distance_between_slices_and_zarr_places_a_region(cli, scanner):
    import zarr

    words = ("reconstruct", scanner.exchange(), "--skip", "all", "--detector-spacing", 0.05, "--pixel-size", 0.1, "-o")
    cli(*words, "a.h5"), cli(*words, "a.npy"), cli(*words, "a.zarr", "--size", 11, "--centre", 0.4, 0.2)
    assert h5py.File("a.h5")["data"].attrs["slice_spacing"] == 0.05
    assert json.loads(Path("a.npy.json").read_text())["slice_spacing"] == 0.05
    _, placed = zarr.open("a.zarr", mode="r").attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert placed["translation"] == pytest.approx([0, -0.2 - 0.5, 0.4 - 0.5])


@given(axis=st.floats(100, 180), cells=st.integers(270, 290))
def test_a_fan_has_one_grid_whether_or_not_it_is_rebinned(axis, cells):
    angles, distances = np.arange(90) * np.pi / 45, (410.66, 553.74)
    fan = lf.FanGeometry(1, angles, cells, *distances, 0.3, 0.4, axis)
    rebinned = Rebinning(lf.ParallelGeometry(1, angles, cells, 0.4, axis=axis), distances).geometry
    wishes = SimpleNamespace(size=None, pixel_size=None)
    (first, _), (second, _) = (choose_image(rays, wishes, None) for rays in (fan, rebinned))
    assert first.image_size == second.image_size and first.pixel_size == pytest.approx(second.pixel_size)
