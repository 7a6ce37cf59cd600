"""Each test runs the very lines that the export prints."""

import shutil
import subprocess
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.io
import skimage.transform
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import DataModule, Ellipses, GaussianNoise, shepp_logan
from learnfbp.export import export_filter, prefilter
from learnfbp.training import FitSettings, Fitter, ModelSettings

STORED = Path(__file__).parents[1] / "files"
CASES = {
    "shared": (lf.ParallelGeometry(65, 60, 65), False),
    "per angle, even": (lf.ParallelGeometry(64, 60, 64, 0.02), True),
    "uneven, off centre": (lf.ParallelGeometry(65, np.pi * np.linspace(0, 0.99, 80) ** 1.5, 65, axis=30.0), False),
}


@pytest.fixture(scope="module", params=CASES)
def learned(request):
    geometry, per_angle = CASES[request.param]
    data = DataModule(Ellipses(32, 1, 1), geometry, GaussianNoise(0.03))
    model = Fitter(data, ModelSettings("fbp", "linear", per_angle), FitSettings(exact_tolerance=1e-2)).fit("exact")
    return model, data.batch("test", [0]).noisy[0]


def assert_same_image(image, model, sinogram, tolerance, apart=10):
    inside = torch.from_numpy(np.hypot(*model.geometry.pixel_positions()) < 0.42 * model.geometry.width)
    assert metrics.relative_l2_error(torch.as_tensor(image), model(sinogram), inside) < tolerance
    assert metrics.relative_l2_error(lf.FBP(model.geometry)(sinogram), model(sinogram), inside) > apart * tolerance


def follow(usage, model, sinogram):
    names = {"sinogram": sinogram.numpy().copy(), "angles": np.array(model.geometry.angles)}
    exec(usage, names)
    return names


@pytest.mark.parametrize(
    ("target", "name", "tolerance"), [("astra", "f.npy", 2e-3), ("algotom", "f.npy", 1e-4), ("torch", "f.pt2", 1e-4)]
)
def test_the_target_gives_our_image(learned, target, name, tolerance, tmp_path):
    model, sinogram = learned
    if target == "astra":  # Its CPU projectors have no twin of our `linear` FBP, but one of `exact`.
        model = lf.FBP(model.geometry, model.filter, "exact")
    numba.set_num_threads(1)  # algotom's threads add to the same pixels without a lock.
    image = follow(export_filter(model, target, tmp_path / name), model, sinogram)["image"]
    assert_same_image(image, model, sinogram, tolerance)


def test_astra_draws_no_line_along_the_diagonal(tmp_path):
    model = lf.FBP(lf.ParallelGeometry(64, 20), "hann:0.5")
    sinogram = lf.Radon(model.geometry)(torch.tensor(np.hypot(*model.geometry.pixel_positions()) < 0.4).float())
    image = follow(export_filter(model, "astra", tmp_path / "f.npy"), model, sinogram)["image"]
    np.testing.assert_allclose(image[16:48, 16:48], model(sinogram)[16:48, 16:48], atol=3e-3)


def test_scikit_image_gives_our_image(learned):
    model, sinogram = learned
    size = model.geometry.image_size // 2 * 2 + 1  # scikit-image centres even images half a pixel off.
    model = lf.FBP(model.geometry.replace(image_size=size, axis=round(model.geometry.axis)), model.filter)
    image = skimage.transform.iradon(
        prefilter(sinogram, model), np.degrees(model.geometry.angles), size, None, circle=False
    )
    assert_same_image(image, model, sinogram, 1e-3)


def test_prefilter_moves_the_axis_by_a_fraction_of_a_cell(lopsided):
    model = lf.FBP(lf.ParallelGeometry(65, 90, 94, axis=44.5), "hann")
    sinogram = lopsided.sinogram(model.geometry)
    image = skimage.transform.iradon(prefilter(sinogram, model), np.arange(90) * 2, 65, None, circle=False)
    assert metrics.relative_l2_error(torch.from_numpy(image), model(sinogram)) < 0.015


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_the_kernel_gives_our_image(learned, suffix, tmp_path):
    geometry = learned[0].geometry
    filtered = follow(export_filter(learned[0], "kernel", tmp_path / f"f{suffix}"), *learned)["filtered"]
    x, y = geometry.pixel_positions()
    image = sum(
        weight * np.interp(x * np.cos(angle) + y * np.sin(angle), geometry.cell_positions(), view)
        for weight, angle, view in zip(geometry.view_weights(), geometry.angles, filtered, strict=True)
    )
    assert_same_image(image, *learned, 1e-4)


def test_ram_lak_becomes_each_targets_own_ramp(cli):
    lf.FBP(lf.ParallelGeometry(64, 10, 100)).save("f.npz")
    assert "filter_name='custom'" in cli("export", "f.npz", "--to", "tomopy", "-o", "t.npy")
    np.testing.assert_allclose(np.load("t.npy"), np.arange(64) / 64, atol=3e-3)
    cli("export", "f.npz", "--to", "kernel", "-o", "k.mat")
    np.testing.assert_allclose(
        scipy.io.loadmat("k.mat")["kernel"][0, 98:102], np.array([-1, np.pi**2 / 4, -1, 0]) / np.pi**2, atol=1e-12
    )
    cli("export", "f.npz", "--to", "kernel", "-o", "k.mat", fails="--overwrite")
    cli("export", "f.npz", "--to", "astra", "-o", "k.txt", fails=".npy")
    cli("export", "f.npz", "--to", "odl", "-o", "k.npy", fails="algotom")


@pytest.mark.slow
def test_programs_run_without_learnfbp_and_linear_targets_refuse_the_rest(cli):
    for name in ("fbp-per-angle", "svd", "bank"):
        cli("export", STORED / f"v1-{name}.npz", "--to", "torch", "-o", f"{name}.pt2")
    code = f"""
import sys, numpy as np, torch
sys.modules["learnfbp"] = None
expected = np.load({str(STORED / "v1-images.npz")!r})
for name in ("fbp-per-angle", "svd", "bank"):
    images = torch.export.load(name + ".pt2").module()(torch.from_numpy(expected["sinogram"]).expand(5, -1, -1))
    np.testing.assert_allclose(images[4], expected[name], atol=1e-3)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    cli("export", STORED / "v1-bank.npz", "--to", "astra", "-o", "a.npy", fails="non-linearly")
    cli("export", STORED / "v1-svd.npz", "--to", "kernel", "-o", "a.npy", fails="not a convolution")
    cli("export", STORED / "v1-auto.npz", "--to", "torch", "-o", "a.pt2", fails="--save-filter")


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octave_gives_our_image(learned, tmp_path):
    geometry = learned[0].geometry.replace(axis=learned[0].geometry.axis + 1.3)
    model = lf.FBP(geometry, learned[0].filter)
    sinogram = shepp_logan(0.4 * geometry.width).sinogram(geometry) + 0.03 * torch.randn(geometry.sinogram_shape)
    scipy.io.savemat(tmp_path / "in.mat", {"sinogram": sinogram.numpy().T, "theta": np.degrees(geometry.angles)})
    lines = f"pkg load image\nload in.mat\n{export_filter(model, 'kernel', tmp_path / 'k.mat')}save -v6 out.mat image\n"
    (tmp_path / "lines.m").write_text(lines)
    subprocess.run(["octave", "--no-gui", "--norc", "lines.m"], cwd=tmp_path, check=True, capture_output=True)
    assert_same_image(
        scipy.io.loadmat(tmp_path / "out.mat")["image"], model, sinogram, 0.05, 5
    )  # It interpolates twice.


@pytest.mark.parametrize(("gain", "offset"), [(0.8, 0), (1.41, 2e-5)])
def test_the_lines_for_tomopy_with_a_stand_in_for_gridrec(learned, tmp_path, monkeypatch, gain, offset):
    """The stand-in filters as gridrec does: around the circle, without the mean, per cell, and with a secret gain."""

    def recon(views, angles, center, algorithm, num_gridx, num_gridy, filter_name, filter_par):
        length = views.shape[-1]
        assert filter_par.shape == (len(angles),) * (filter_name == "custom2d") + (length // 2,)
        spectra = np.fft.rfft(views[:, 0])[:, :-1] * filter_par / 2 * (np.arange(length // 2) > 0)
        x, y = lf.ParallelGeometry(num_gridx, 1, pixel_size=1.0).pixel_positions()
        pairs = zip(angles, np.fft.irfft(spectra, length), strict=True)
        image = sum(np.interp(x * np.cos(t) + y * np.sin(t) + center, np.arange(length), view) for t, view in pairs)
        return gain * np.pi / len(angles) * image[None] + offset * views[0].sum()

    model, sinogram = learned
    monkeypatch.setitem(sys.modules, "tomopy", types.SimpleNamespace(recon=recon))
    names = {"projections": sinogram.numpy()[:, None], "angles": np.array(model.geometry.angles)}
    exec(export_filter(model, "tomopy", tmp_path / "f.npy"), names)
    # The file has Q / 2 values, too few for the scatter of a filter that was fitted to each view.
    assert_same_image(names["images"][0], model, sinogram, 0.04 if len(model.window) == 1 else 0.09, 5)
