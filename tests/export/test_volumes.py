"""Filters for cones and across slices in other programs, and ONNX."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import learnfbp as lf
from learnfbp.export import export_filter, prefilter

CONE = lf.ConeGeometry(48, 90, 72, 40, 150.0, 300.0, 1.0, 2.0, slices=24)


def rough(geometry, **options):
    fbp = lf.FBP(geometry, "hann:0.7", learnable=True, **options).requires_grad_(False)
    fbp.window *= torch.linspace(1, 0.1, len(fbp.window))[:, None] * (1 + 0.1 * torch.randn_like(fbp.window))
    return fbp


@pytest.mark.slow
@pytest.mark.parametrize("across", [False, True])
def test_the_plain_fdk_of_rtk_gives_our_image(balls, monkeypatch, across):
    pytest.importorskip("itk")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from benchmarks.cone import Rtk

    model, data = rough(CONE, across_slices=across), balls.integrals(CONE) + 3 * torch.randn(CONE.sinogram_shape)
    ours, rtk = model(data), Rtk(CONE)
    error = (rtk.fdk(torch.from_numpy(prefilter(data, model))) - ours).norm() / ours.norm()
    assert error < 0.01 and (rtk.fdk(data) - ours).norm() > 0.1 * ours.norm()


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".mat"])
@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (CONE, {"across_slices": True}),
        (CONE.plane, {"per_angle": True}),
        (lf.ParallelGeometry(48, 90, 72, 1.0), {"across_slices": True}),
    ],
)
def test_the_printed_lines_prepare_a_plain_fbp(balls, tmp_path, geometry, options, suffix):
    model, data = rough(geometry, **options), balls.integrals(CONE) + torch.randn(CONE.sinogram_shape)
    exec(export_filter(model, "kernel", tmp_path / f"a{suffix}"), names := {"projections": data.numpy()})
    np.testing.assert_allclose(names["prefiltered"], prefilter(data, model), atol=1e-4)
    assert (lf.FBP(geometry)(torch.from_numpy(names["prefiltered"])) - model(data)).norm() < 0.01 * model(data).norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: rough(lf.ParallelGeometry(13, 16), per_angle=True, pad_edges=True),
        lambda: rough(lf.ParallelGeometry(13, 16), interpolation="fourier"),
        lambda: rough(lf.FanGeometry(12, 16, 21, 2.0, 3.0, curved=True)),
        lambda: rough(lf.ConeGeometry(8, 10, None, 6, 2.0, 3.0), across_slices=True),
        lambda: lf.load(Path(__file__).parents[1] / "files" / "v1-svd.npz"),
        lambda: lf.load(Path(__file__).parents[1] / "files" / "v2-bank.npz"),
    ],
)
@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_onnxruntime_gives_our_images(make, tmp_path):
    export_filter(model := make(), "onnx", tmp_path / "a.onnx")
    sinograms = lf.Radon(model.geometry)(torch.rand(3, *model.geometry.image_shape))
    (images,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"sinogram": sinograms.numpy()})
    np.testing.assert_allclose(images, model(sinograms), atol=2e-3)
    assert b"learnfbp/" not in (tmp_path / "a.onnx").read_bytes()
