import json
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import Ellipse, GaussianNoise, Phantom
from learnfbp.scans import Reconstruction, find_axis, read_scan
from learnfbp.scans.imaging.slices import Slices

GEOMETRY = lf.ParallelGeometry(96, 120, 96)
ANGLES = {
    "half": np.arange(180) * np.pi / 180,
    "both ends": np.linspace(0, np.pi, 121),
    "descending from anywhere": 2.2 - np.arange(150) * np.pi / 150,
    "full": np.linspace(0, 2 * np.pi, 201),
    "few": np.arange(30) * np.pi / 30,
}


@pytest.fixture
def saved(tmp_path, lopsided):
    noisy = GaussianNoise(0.004)(lopsided.sinogram(GEOMETRY).expand(3, -1, -1)).numpy()
    with h5py.File(tmp_path / "my scan, a=1.h5", "w") as file:
        file["exchange/data"] = noisy.swapaxes(0, 1)
    np.save(tmp_path / "one.npy", noisy[0])
    return tmp_path / "my scan, a=1.h5"


@pytest.mark.parametrize("angles", ANGLES)
@given(axis=st.floats(40, 215), level=st.sampled_from([0, 0.005]))
def test_the_axis_is_found_anywhere(lopsided, angles, axis, level):
    geometry = lf.ParallelGeometry(100, ANGLES[angles], 256, axis=axis)
    assert find_axis(GaussianNoise(level)(lopsided.sinogram(geometry)), geometry.angles) == pytest.approx(axis, abs=0.5)


@pytest.mark.parametrize("angles", ["half", "both ends", "full"])
@pytest.mark.parametrize("axis", [50.3, 81.0])
def test_the_axis_is_found_for_an_object_wider_than_the_detector(lopsided, angles, axis):
    geometry = lf.ParallelGeometry(350, ANGLES[angles], 128, axis=axis)
    assert find_axis(GaussianNoise(0.002)(lopsided.sinogram(geometry)), geometry.angles) == pytest.approx(axis, abs=0.5)


@pytest.mark.parametrize("scale", [0, 1])
def test_a_failed_search_says_so(scale):
    with pytest.raises(lf.InputError, match="failed"):
        find_axis(scale * torch.randn(90, 128), np.arange(90) * np.pi / 90)


@pytest.mark.parametrize(
    ("suffix", "read"), [(".tif", tifffile.imread), (".NPY", np.load), (".h5", lambda p: h5py.File(p)["data"][()])]
)
def test_reconstruct(cli, saved, lopsided, suffix, read):
    output = cli("reconstruct", saved, "-o", f"out{suffix}", "--pixel-size", 1 / 96, "--slices", "1:", "--preview")
    assert "Axis: found at cell 47.5" in output or "Axis: found at cell 47.4" in output
    images = torch.from_numpy(read(f"out{suffix}"))
    assert images.shape == (2, 96, 96) and Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert metrics.relative_l2_error(images, lopsided.image(GEOMETRY, 3)).max() < 0.1
    cli("reconstruct", "one.npy", "-o", f"out{suffix}", fails="--overwrite")
    cli("reconstruct", "one.npy", "-o", f"out{suffix}", "--overwrite", "--size", 50)
    assert read(f"out{suffix}").shape == (50, 50)


def test_the_saved_filter_is_the_one_that_was_used(cli, saved):
    cli("reconstruct", saved, "-o", "a.npy", "--save-filter", "f.npz")
    cli("reconstruct", saved, "-o", "b.npy", "--filter", "f.npz")
    np.testing.assert_allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-6)


@pytest.mark.parametrize("name", ["fbp", "svd", "bank"])
def test_a_trained_model_brings_its_geometry(cli, name):
    stored = Path(__file__).parents[1] / "files"
    expected = np.load(stored / "v1-images.npz")
    np.save("scan.npy", expected["sinogram"])
    cli("reconstruct", "scan.npy", "-o", "a.npy", "--filter", stored / f"v1-{name}.npz")
    np.testing.assert_allclose(np.load("a.npy"), expected[name], atol=1e-3)


def test_bad_input_gets_one_line_and_leaves_nothing(cli, saved):
    values = np.load("one.npy")
    Path("angles.txt").write_text("0\n10\n20\n")
    Path("cut.h5").write_bytes(saved.read_bytes()[:5000])
    volume = np.stack([values] * 70)
    volume[69, 5, 6] = np.nan  # Found only after some slices have been written.
    np.save("nan.npy", volume)
    np.savez("newer.npz", metadata=json.dumps({"format_version": 99}))
    before = set(Path().iterdir())
    for words, message in (
        (["cut.h5"], "truncated"),
        (["nan.npy", "--layout", "sinograms", "--filter", "hann", "--skip", "dead"], "slice 69, view 5, cell 6"),
        (["one.npy", "--angles", "angles.txt"], "3 angles for 120 views"),
        (["one.npy", "--filter", "newer.npz"], "Upgrade"),
        (["one.npy", "--size", 10**6], "--size"),
        (["one.npy", "--pixel-size", 0], "pixel"),
        (["one.npy", "--axis", 500], "on the detector"),
        (["one.npy", "--slices", "1:4"], "0:1"),
        (["one.npy", "--filter", "hanning"], "hann"),
        (["one.npy", "--filter", "optimized-oracle"], "use auto"),
        (["one.npy", "--fan", 400, 500, "--detector-spacing", 1], "full circle"),
        (["one.npy", "--fan", 500, 400, "--detector-spacing", 1, "--angle-range", 0, 220], "longer one"),
        (["one.npy", "--overwrite", "--save-filter", "one.npy"], "used twice"),
        (["one.npy", "--skip", "ring"], "rings"),
        (["one.npy", "--report", "a.txt"], ".html"),
        (["absent.tif"], "does not exist"),
    ):
        cli("reconstruct", *words, "-o", "out.tif", fails=message)
        assert set(Path().iterdir()) == before


def test_a_bad_slice_can_be_left_out(cli, saved):
    volume = np.stack([np.load("one.npy")] * 4)
    volume[2, 0, 0] = np.nan
    np.save("nan.npy", volume)
    cli("reconstruct", "nan.npy", "-o", "a.npy", "--layout", "sinograms", "--slices", ":2", "--skip", "all")
    assert np.isfinite(np.load("a.npy")).all()


def test_an_interrupt_leaves_no_file(cli, saved, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Slices, "images", interrupt)
    cli("reconstruct", saved, "-o", "out.h5", fails="interrupted")
    assert not list(Path().glob("*out*"))


def test_a_wide_object_gets_no_bright_rim(tmp_path):
    np.save(tmp_path / "wide.npy", Phantom([Ellipse(1, (0.7, 0.7))]).sinogram(GEOMETRY))
    scan = read_scan(tmp_path / "wide.npy", detector_spacing=1 / 96)
    padded, bare = (Reconstruction(scan, "hann", axis=47.5, pad_edges=pad).images()[0, 48] for pad in (None, False))
    assert padded.max() < 1.05 * padded[48] and bare.max() > 3 * bare[48]


@pytest.mark.parametrize(("fan", "axis"), [((1.2, 2.4), 83.3), ((1.2, 2.4), 22.0), (None, 22.0)])
def test_fan_beams_and_offset_detectors_are_rebinned(tmp_path, lopsided, fan_sinogram, fan, axis):
    angles, spacing = 1 - np.linspace(0, 2 * np.pi, 361), 0.012 if fan else 0.006
    np.save(tmp_path / "fan.npy", fan_sinogram(lopsided, angles, (np.arange(160) - axis) * spacing, *fan or (1e6, 1e6)))
    scan = read_scan(tmp_path / "fan.npy", angles=angles, detector_spacing=spacing, fan=fan)
    reconstruction = Reconstruction(scan, "ram-lak", size=128)
    assert metrics.relative_l2_error(reconstruction.images()[0], lopsided.image(reconstruction.geometry, 3)) < 0.08


@pytest.mark.parametrize("number", ["00001", "03000"])
def test_2detect_slices_are_prepared_as_published(detect_root, number):
    scan = read_scan(detect_root / f"slice{number}")
    assert scan.shape == (1, 360, 128)
    reconstruction = Reconstruction(scan, size=98, pixel_size=0.11379701)
    assert any(
        note.startswith(("Axis: found at cell 63.4", "Axis: found at cell 63.5")) for note in reconstruction.notes
    )
    reference = torch.from_numpy(tifffile.imread(detect_root / f"slice{number}/mode1/reconstruction.tif"))
    assert metrics.relative_l2_error(reconstruction.images()[0, :96, :96] * 0.11379701, reference) < 0.1


@pytest.mark.slow
def test_the_2detect_script(detect_root, tmp_path, monkeypatch):
    words = [str(detect_root), "--tune", "1", "--slices", "3000", "-o", str(tmp_path / "out")]
    monkeypatch.setattr(sys, "argv", ["twodetect.py", *words])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "twodetect.py"), run_name="__main__")
    errors = np.genfromtxt(tmp_path / "out" / "scores.csv", delimiter=",", names=True)["mse"]
    assert len(errors) == 10 and errors.max() < 0.15**2 * (0.2 * 0.1138) ** 2


def test_the_tooth(cli, real_data):
    cli("reconstruct", real_data / "tooth.h5", "-o", "tooth.tif", "--save-filter", "f.npz")
    assert 294.5 <= lf.load("f.npz").geometry.axis <= 296.7
    cli("reconstruct", real_data / "tooth.h5", "-o", "off.tif", "--axis", 292, "--filter", "f.npz")
    # A wrong axis draws arcs of negative values around every edge.
    assert tifffile.imread("tooth.tif").clip(max=0).sum() > tifffile.imread("off.tif").clip(max=0).sum()


def test_the_helsinki_scan(cli, real_data):
    uncorrected = "--skip", "scatter,hardening"  # As the publishers' image is.
    cli("reconstruct", real_data / "htc2022" / "htc2022_ta_full.mat", "-o", "htc.npy", "--size", 512, *uncorrected)
    ours = np.load("htc.npy").ravel() * 0.148322
    theirs = scipy.io.loadmat(real_data / "htc2022" / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"].ravel()
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    assert ours @ theirs / (ours @ ours) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_volume(tmp_path, lopsided):
    code = """
import sys, tracemalloc
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging.slices import Slices
def write(name):
    Reconstruction(read_scan(f"{name}.npy", layout="sinograms"), "hann").write("out.tif", overwrite=True)
write("8")  # Importing and compiling would take long under tracemalloc.
for name in ("100", "500"):
    tracemalloc.start()
    write(name)
    print(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
"""
    for count in (8, 100, 500):
        np.save(tmp_path / f"{count}.npy", lopsided.sinogram(GEOMETRY).expand(count, -1, -1))
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    small, large = map(int, result.stdout.split())
    assert large < 1.3 * small
