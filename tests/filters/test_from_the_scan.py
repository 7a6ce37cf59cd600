import math
import warnings

import numpy as np
import pytest
import scipy.ndimage
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import (
    CorrelatedNoise,
    GaussianNoise,
    LoDoPaB,
    PoissonNoise,
    lodopab_geometry,
    shepp_logan,
    smooth_shepp_logan,
)
from learnfbp.filters import MinimumResidual, Optimized, Sirt
from learnfbp.filters.names import FILTERS

pytestmark = pytest.mark.quick

GEOMETRY = lf.ParallelGeometry(64, 120)
RANDOM = np.random.default_rng(0)
SCANS = {
    "half circle": GEOMETRY,
    "full circle": GEOMETRY.replace(angles=np.arange(200) * np.pi / 100),
    "few views": GEOMETRY.replace(angles=24),
    "uneven": GEOMETRY.replace(angles=RANDOM.uniform(0, 2 * np.pi, 150)),
    "off centre": GEOMETRY.replace(axis=37.3),
}
WINDOWS = [f"{name}:{cutoff}" for name in ("ram-lak", "cosine", "hann") for cutoff in (0.3, 0.5, 0.7, 1)]


@pytest.mark.parametrize("name", FILTERS)
def test_every_name_works_on_batches_with_one_filter_for_each_sinogram(name, lopsided):
    geometry = lf.ParallelGeometry(32, 40)
    clean = lopsided.sinogram(geometry).expand(2, -1, -1)
    noisy, fbp = clean + torch.tensor([0.002, 0.03])[:, None, None] * torch.randn(clean.shape), lf.FBP(geometry, name)
    images = fbp(noisy, clean=clean)
    for image, scan in zip(images, noisy, strict=True):
        torch.testing.assert_close(image, lf.FBP(geometry, fbp.filter_for(scan, clean[0]))(scan), atol=1e-4, rtol=0)
    assert metrics.relative_l2_error(images[0], lopsided.image(geometry, 3)) < 0.35
    assert not fbp(0 * clean, clean=0 * clean).any()


def test_the_oracle_is_definition_4_5(lopsided):
    clean, h = lopsided.sinogram(GEOMETRY, torch.float64), GEOMETRY.detector_spacing
    found = lf.FBP(GEOMETRY, "optimized-oracle:0.02").filter_for(GaussianNoise(0.02)(clean), clean)
    waves = np.exp(-2j * np.pi * GEOMETRY.cell_positions()[:, None] * found.frequencies.numpy())
    signal = (np.abs(h * clean.numpy() @ waves) ** 2).mean(0)
    np.testing.assert_allclose(found.window, signal / (signal + h**2 * 0.02**2 * 93), atol=1e-10)
    with pytest.raises(lf.InputError, match="clean"):
        lf.FBP(GEOMETRY, "optimized-oracle")(clean)


@pytest.mark.parametrize("name", ["optimized-oracle", "optimized-noisy:0", "optimized-denoised:5:0"])
def test_without_noise_the_optimized_filters_are_ram_lak(name, lopsided):
    clean = lopsided.sinogram(GEOMETRY)
    torch.testing.assert_close(lf.FBP(GEOMETRY, name)(clean, clean=clean), lf.FBP(GEOMETRY)(clean), atol=1e-5, rtol=0)


def test_a_perfect_denoiser_gives_the_oracle_and_a_spectrum_beats_a_level(lopsided):
    clean, noise, truth = lopsided.sinogram(GEOMETRY), CorrelatedNoise(0.02, 4), lopsided.image(GEOMETRY, 3)
    noisy, spectrum = noise(clean), lambda frequencies: noise.power(frequencies, GEOMETRY)
    oracle = lf.FBP(GEOMETRY, Optimized("oracle", spectrum))(noisy, clean=clean)
    torch.testing.assert_close(lf.FBP(GEOMETRY, Optimized("denoised", spectrum, lambda _: clean))(noisy), oracle)
    assert metrics.mse(oracle, truth) < metrics.mse(
        lf.FBP(GEOMETRY, Optimized("oracle", 0.02))(noisy, clean=clean), truth
    )


def test_sirt_fbp_imitates_landweber():
    geometry = lf.ParallelGeometry(63, 64, 91, pixel_size=1.0)
    sinogram, radon, back = shepp_logan(24).sinogram(geometry), lf.Radon(geometry), lf.BackProjection(geometry)
    iterates, image = {}, torch.zeros(63, 63)
    for step in range(1, 61):
        iterates[step] = image = image + back(sinogram - radon(image)) / (64 * 91)
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 28)
    for steps, other in ((20, 60), (60, 20)):
        imitation = lf.FBP(geometry, Sirt(steps))(sinogram)
        near, far = (metrics.relative_l2_error(imitation, iterates[n], inside) for n in (steps, other))
        assert near < 0.16 and near < far / 2


def test_sirt_fbp_equals_landweber_in_the_middle_of_a_grid_twice_as_wide():
    geometry, wide = lf.ParallelGeometry(31, 40, pixel_size=1.0), lf.ParallelGeometry(61, 40, pixel_size=1.0)
    phantom, radon, back, image = shepp_logan(14), lf.Radon(wide), lf.BackProjection(wide), torch.zeros(61, 61)
    for _ in range(50):
        image = image + back(phantom.sinogram(wide) - radon(image)) / (40 * geometry.detectors)
    imitation = lf.FBP(geometry, Sirt(50))(phantom.sinogram(geometry))
    assert float(imitation[15, 15]) == pytest.approx(float(image[30, 30]), rel=1e-3)


def test_mr_fbp_has_the_least_residual_and_gm_is_smoother(lopsided):
    geometry = lf.ParallelGeometry(65, 20, 65)
    noisy = GaussianNoise(0.01)(lopsided.sinogram(geometry))
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) <= 0.5)
    images = {
        name: lf.FBP(geometry, name)(noisy) * inside for name in [*WINDOWS, MinimumResidual(), MinimumResidual(10)]
    }
    residuals = {name: (lf.Radon(geometry)(image) - noisy).norm() for name, image in images.items()}
    assert min(residuals, key=residuals.get) == MinimumResidual()
    assert images[MinimumResidual(10)].diff().norm() < 0.7 * images[MinimumResidual()].diff().norm()


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(
    "noise", [GaussianNoise(0), GaussianNoise(0.01), GaussianNoise(0.1), PoissonNoise(300, 4), CorrelatedNoise(0.03)]
)
def test_auto_is_as_good_as_the_best_window(scan, noise, lopsided):
    geometry = SCANS[scan]
    noisy, truth = noise(lopsided.sinogram(geometry)), lopsided.image(geometry)
    with warnings.catch_warnings(action="error"):
        auto = metrics.psnr(lf.FBP(geometry, "auto")(noisy), truth)
    assert auto > max(metrics.psnr(lf.FBP(geometry, name)(noisy), truth) for name in WINDOWS) - 0.4


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_the_noise_level_is_found(scan, unit, lopsided):
    geometry = SCANS[scan]
    noisy = GaussianNoise(0.03)(lopsided.sinogram(geometry)) * unit
    assert float(lf.estimate_noise(noisy, geometry)) / unit == pytest.approx(0.03, rel=0.1)
    assert lf.FBP(geometry, "auto").filter_for(noisy).noise_level / unit == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("phantom", [shepp_logan(), smooth_shepp_logan()])
@pytest.mark.parametrize("share", [0.05, 0.15])
def test_auto_beats_the_oracle_and_the_windows(phantom, share):
    half = math.floor(360 / math.pi)
    geometry = lf.ParallelGeometry(256, 360, 2 * half + 1, 2 / 256, 1 / half)
    clean, truth = phantom.sinogram(geometry), phantom.image(geometry)
    noisy = GaussianNoise(share * float(clean.mean()))(clean)
    names = ["auto", "optimized-oracle", "ram-lak", "shepp-logan", "cosine", "hamming"]
    assert min(names, key=lambda name: metrics.mse(lf.FBP(geometry, name)(noisy, clean=clean), truth)) == "auto"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"angles": 6}, "12 views"),
        ({"angles": np.linspace(0, 2, 80)}, "wedge"),
        ({"detectors": 24, "axis": 11.5}, "wider"),
    ],
)
def test_where_its_assumptions_fail_auto_warns_and_stays_safe(change, words, lopsided):
    geometry = GEOMETRY.replace(**change)
    noisy, truth = GaussianNoise(0.03)(lopsided.sinogram(geometry)), lopsided.image(geometry)
    with pytest.warns(lf.LearnFBPWarning, match=words):
        image = lf.FBP(geometry, "auto")(noisy)
    assert metrics.mse(image, truth) < metrics.mse(lf.FBP(geometry)(noisy), truth)


def test_nan_is_refused():
    with pytest.raises(lf.InputError, match="NaN"):
        lf.FBP(GEOMETRY, "auto")(torch.full((120, 93), torch.nan))


def test_the_official_lodopab_sample(lodopab_root):
    source = LoDoPaB(lodopab_root, observations=True)
    noisy, truth = source.observations("test", [0]), source.images("test", [0], 362)
    scores = {
        name: float(metrics.psnr(lf.FBP(lodopab_geometry(), name)(noisy), truth)) for name in ("hann:0.641", "auto")
    }
    assert scores["hann:0.641"] == pytest.approx(28.60, abs=0.1)
    assert scores["auto"] >= 29.1


@pytest.mark.parametrize("widths", [1, 2, 3])
@pytest.mark.parametrize("share", [0.003, 0.03])
def test_grains_wider_than_the_detector_are_no_noise(widths, share):
    size, geometry = 192 * widths, lf.ParallelGeometry(192, 140, 192, 1.0)
    whole = geometry.replace(image_size=size)
    grains = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(size, size)), 2) > 0
    image = torch.from_numpy(grains & (np.hypot(*whole.pixel_positions()) < size / 2 - 1)).float()
    clean, middle = lf.Radon(whole, "linear")(image), slice((size - 192) // 2, (size + 192) // 2)
    level = share * float(clean.mean())
    noisy = GaussianNoise(level)(clean)
    scores = [
        metrics.psnr(lf.FBP(geometry, name, pad_edges=True)(noisy), image[middle, middle])
        for name in ["auto", *WINDOWS]
    ]
    assert scores[0] > max(scores) - 0.2
    assert float(lf.estimate_noise(noisy, geometry)) == pytest.approx(level, rel=0.4)  # Sharp grains alias.


def test_half_turns_that_disagree_get_a_warning_and_no_blur(lopsided):
    geometry = SCANS["full circle"]
    clean = torch.cat([lopsided.sinogram(geometry)[:100], lopsided.scaled(1, 1.06).sinogram(geometry)[100:]])
    with pytest.warns(lf.LearnFBPWarning, match="inconsistent"):
        found = lf.FBP(geometry, "auto").filter_for(GaussianNoise(0.002)(clean))
    assert found.noise_level == pytest.approx(0.002, rel=0.4)


@pytest.mark.parametrize("geometry", [lf.ParallelGeometry(128, 400, 160), lf.FanGeometry(128, 600, 160, 2.0, 4.0)])
def test_the_starved_views_along_a_long_object_count_as_noise(geometry):
    clean = lf.data.Phantom([lf.data.Ellipse(7, (0.45, 0.15))]).sinogram(geometry)
    noisy = lf.data.PoissonNoise(4000, 1.0)(clean)
    assert float(lf.estimate_noise(noisy, geometry)) == pytest.approx(float((noisy - clean).std()), rel=0.08)
