"""The Fourier operators, against the sum that they stand for."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import GaussianNoise, shepp_logan
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.operators import fourier_rays

pytestmark = pytest.mark.quick


def direct_sum(geometry, image):
    """The Fourier slice theorem, term by term, for the frequencies that the pixels can hold."""
    length, spacing, (x, y) = fourier_rays(geometry).length, geometry.detector_spacing, geometry.pixel_positions()
    frequencies, views = np.fft.rfftfreq(length, spacing), []
    for cos, sin in zip(np.cos(geometry.angles), np.sin(geometry.angles), strict=True):
        offsets = x * cos + y * sin + geometry.axis * spacing
        spectrum = (np.exp(-2j * np.pi * frequencies[:, None, None] * offsets) * image).sum((1, 2))
        is_held = frequencies * max(abs(cos), abs(sin)) <= 0.5 + 1e-12
        views.append(np.fft.irfft(spectrum * is_held, length)[: geometry.detectors] / spacing)
    return np.array(views)


@given(
    size=st.integers(8, 40), spacing=st.sampled_from([0.6, 1.0, 1.7]), axis=st.floats(10, 26), seed=st.integers(0, 99)
)
def test_it_is_within_a_thousandth_of_the_direct_sum(size, spacing, axis, seed):
    random = np.random.default_rng(seed)
    geometry = lf.ParallelGeometry(size, [0, np.pi / 2, *random.uniform(-7, 7, 9)], 37, 1.0, spacing, axis)
    image = random.normal(size=geometry.image_shape)
    expected = direct_sum(geometry, image)
    error = lf.Radon(geometry, "fourier")(torch.from_numpy(image)).numpy() - expected
    assert np.linalg.norm(error) < 1.2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["ram-lak", "hann", "auto"])
@pytest.mark.parametrize("level", [0, 0.01])
def test_its_images_are_no_worse_than_those_of_linear(name, level):
    geometry, phantom = lf.ParallelGeometry(128, 200, 128), shepp_logan(0.45)
    sinogram, truth = GaussianNoise(level)(phantom.sinogram(geometry)), phantom.image(geometry, 3)
    fourier, linear = (metrics.psnr(lf.FBP(geometry, name, kind)(sinogram), truth) for kind in ("fourier", "linear"))
    assert fourier > linear - 0.1


def test_a_bank_that_spreads_once_has_the_bands_of_its_filters(lopsided):
    bank = lf.FilterBank(lf.ParallelGeometry(97, 150), 4, interpolation="fourier").requires_grad_(False)
    sinogram = GaussianNoise(0.01)(lopsided.sinogram(bank.geometry))
    for band, window in zip(bank.bands(sinogram).unbind(-1), bank.windows, strict=True):
        assert (
            metrics.relative_l2_error(band, lf.FBP(bank.geometry, lf.Filter.on(bank.plan, window), "fourier")(sinogram))
            < 0.02
        )


def test_gradients_reach_the_window():
    fbp = lf.FBP(lf.ParallelGeometry(12, 16), interpolation="fourier", learnable=True).double()
    sinogram = torch.rand(2, 16, 19, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda window: torch.func.functional_call(fbp, {"window": window}, sinogram), fbp.window, fast_mode=True
    )


def test_it_is_chosen_for_many_views():
    assert faster_interpolation(lf.ParallelGeometry(2048, 1500, 2048), 100) == "fourier"
    assert faster_interpolation(lf.ParallelGeometry(2048, 20, 2048), 1) == "linear"
    assert faster_interpolation(lf.ParallelGeometry(64, 90), 1) == "linear"
