import numpy as np
import pytest
import scipy.signal
import skimage.transform
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import shepp_logan

pytestmark = pytest.mark.quick

GEOMETRY = lf.ParallelGeometry(65, 100, 93, pixel_size=1.0)


@pytest.mark.parametrize("name", ["ram-lak", "shepp-logan", "cosine", "hamming", "hann"])
def test_windows_agree_with_scikit_image(name):
    phantom = shepp_logan(30)
    sinogram, truth = phantom.sinogram(GEOMETRY), phantom.image(GEOMETRY, 3)
    theirs = skimage.transform.iradon(
        sinogram.T.numpy(), np.degrees(GEOMETRY.angles), 65, {"ram-lak": "ramp"}.get(name, name), circle=False
    )
    ours = lf.FBP(GEOMETRY, name)(sinogram)
    assert metrics.relative_l2_error(ours, torch.from_numpy(theirs)) < 0.01
    assert metrics.psnr(ours, truth) > metrics.psnr(torch.from_numpy(theirs), truth) - 0.05
    assert abs((ours - truth).mean()) < 5e-4


def test_shepp_logan_is_the_kernel_of_equation_2_8():
    fbp, lags = lf.FBP(GEOMETRY, "shepp-logan"), np.arange(-92, 93)
    np.testing.assert_allclose(fbp.plan.kernel(fbp.window, 92)[0], 2 / np.pi**2 / (1 - 4 * lags**2), atol=1e-14)


def test_cut_off_and_beta():
    fractions = torch.linspace(0, 1, 21, dtype=torch.float64)
    expected = np.append(scipy.signal.windows.general_hamming(21, 0.7)[10:], np.zeros(10))
    np.testing.assert_allclose(lf.Window("hamming", 0.5, 0.7)(fractions), expected, atol=1e-12)
    assert lf.FBP(GEOMETRY, "hamming:0.5:0.7").method == "hamming:0.5:0.7"


def test_a_zero_filter_gives_a_zero_image():
    assert not lf.FBP(GEOMETRY, lambda f: 0 * f)(torch.rand(100, 93)).any()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("hanning", "choose from: ram-lak"),
        ("hann:2", "cut-off"),
        ("hann:x", "hann.:CUTOFF"),
        ("auto:1", "as auto"),
        (3, "name"),
    ],
)
def test_a_bad_name_lists_the_choices(name, words):
    with pytest.raises(lf.InputError, match=words):
        lf.FBP(GEOMETRY, name)


def test_repeating_shuffling_or_turning_views_changes_nothing(lopsided):
    geometry = lf.ParallelGeometry(32, 40)
    expected, angles = lf.FBP(geometry)(lopsided.sinogram(geometry)), np.array(geometry.angles)
    for other in (
        np.random.default_rng(0).permutation(angles),
        [*angles, *angles[:7]],
        [*angles, *angles + np.pi],
        -angles,
    ):
        changed = geometry.replace(angles=other)
        torch.testing.assert_close(lf.FBP(changed)(lopsided.sinogram(changed)), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("size", "cells", "axis"), [(20, 17, 5.2), (6, 40, 30.0), (9, 9, -3.0)])
@pytest.mark.parametrize("batch", [1, 30])  # The FFT and the matrix product.
def test_the_convolution_is_linear_and_reaches_beyond_the_detector(size, cells, axis, batch):
    geometry = lf.ParallelGeometry(size, 5, cells, 1.0, 1.0, axis)
    sinogram, lags = torch.rand(5, cells, dtype=torch.float64), np.arange(-100, 101)
    kernel = np.where(lags % 2, -1 / np.maximum((np.pi * lags) ** 2, 1), 0.25 * (lags == 0))
    x, y = geometry.pixel_positions()
    expected = sum(
        np.interp(x * np.cos(angle) + y * np.sin(angle) + axis, np.arange(-100, cells + 100), np.convolve(view, kernel))
        for angle, view in zip(geometry.angles, sinogram, strict=True)
    )
    np.testing.assert_allclose(lf.FBP(geometry)(sinogram.expand(batch, -1, -1))[0], expected * np.pi / 5, atol=1e-12)
