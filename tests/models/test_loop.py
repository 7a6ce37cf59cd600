"""The loop with the weights in the package, on phantoms whose sinograms are exact."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.data import DataModule, GaussianNoise, PoissonNoise, Shapes
from learnfbp.estimation import blur_of_frames, detector_blur, noise_law, variances
from learnfbp.evaluation import compare
from learnfbp.metrics import psnr
from learnfbp.models import TotalVariation
from learnfbp.models.loop import corrector
from learnfbp.models.loop.model import WEIGHTS
from learnfbp.models.loop.pooling import pooled
from learnfbp.training import FitSettings, Fitter, ModelSettings

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
FEW = lf.ParallelGeometry(96, 18, 100)
RAYS = {
    "few views": FEW,
    "a wedge": lf.ParallelGeometry(96, np.radians(np.arange(0, 120, 1.5))),
    "uneven views": lf.ParallelGeometry(91, np.random.default_rng(0).uniform(0, 7, 24)),
    "a fan": lf.FanGeometry(96, 25, None, 1.5, 3.0),
    "a curved fan on a short arc": lf.FanGeometry(96, np.radians(np.arange(0, 240, 9)), None, 1.5, 3.0, curved=True),
    "fine pixels": lf.ParallelGeometry(144, 18, 100, detector_spacing=1 / 96),
    "coarse pixels": lf.ParallelGeometry(48, 12, 100, detector_spacing=1 / 96),
}


def frozen(*arguments, **options):
    return lf.FilterLoop(*arguments, **options).requires_grad_(False)


def gain(image, sinogram, truth, geometry):
    return float(psnr(image, truth).mean() - psnr(lf.FBP(geometry, "auto")(sinogram), truth).mean())


@pytest.mark.parametrize("rays", RAYS)
@pytest.mark.parametrize("kind", [frozen, TotalVariation])
def test_it_beats_auto_on_any_rays_and_keeps_the_values(lopsided, rays, kind):
    geometry = RAYS[rays]
    sinogram, truth = GaussianNoise(0.003)(lopsided.sinogram(geometry)), lopsided.image(geometry, 3)
    image = kind(geometry)(sinogram)
    flat = torch.from_numpy(scipy.ndimage.binary_erosion((truth - 1).abs() < 1e-6, iterations=3))
    assert gain(image, sinogram, truth, geometry) > 5 and image[flat].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("noise", "lead"), [(1, -0.1), (3, 0.3)])
def test_on_a_cone_it_gains_more_across_the_slices_where_noise_matters(balls, noise, lead):
    cone = lf.ConeGeometry(48, 15, 56, 52, 150.0, 300.0, 1.0, 2.0, slices=48)
    data, truth = balls.integrals(cone) + noise * torch.randn(cone.sinogram_shape), balls.volume(cone)
    models = [lf.FBP(cone, "auto"), frozen(cone, 6), frozen(cone, 6, True), TotalVariation(cone, across_slices=True)]
    auto, alone, across, variation = (float(psnr(model(data), truth, dimensions=3)) for model in models)
    assert across > alone + lead and min(alone, variation) > auto + 5


@pytest.mark.parametrize("source", [100.0, None], ids=["cone", "parallel"])
def test_across_the_slices_it_does_not_harm_a_sharp_scan_with_little_noise(tower, source):
    cone = lf.ConeGeometry(44, 90, 54, 24, source or 1e4, 2 * (source or 1e4), 1.0, 2.0, slices=16 if source else 24)
    geometry = cone if source else lf.ParallelGeometry(44, cone.angles, 54, 1.0)
    data = GaussianNoise(0.003)(tower.integrals(cone))
    models = lf.FBP(geometry, "auto", across_slices=True), frozen(geometry, 8, True)
    auto, loop = (tower.error(model(data), cone) for model in models)
    assert loop < auto


def test_no_ripples_grow_beside_a_level_face():
    cone = lf.ConeGeometry(40, 20, 44, 30, 100.0, 200.0, 1.0, 2.0, slices=28)
    fine = torch.zeros(56, 80, 80)
    fine[8:-8] = torch.from_numpy(np.hypot(*np.mgrid[-39.5:40, -39.5:40]) < 34) * (1 + Shapes().images("test", [0], 80))
    data = GaussianNoise(0.3)(lf.Radon(cone.replace(image_size=80, pixel_size=0.5, slices=56))(fine))
    truth = torch.nn.functional.avg_pool3d(fine[None], 2)[0]
    models = [lf.FBP(cone, "auto", across_slices=True), frozen(cone, None, True), frozen(cone, 30, True)]
    auto, usual, many = (float(psnr(model(data), truth, dimensions=3)) for model in models)
    assert usual > auto + 8 and many > usual - 0.5


@pytest.mark.parametrize("lean", [0, 0.4])
def test_the_widest_missing_cone_is_that_of_the_steepest_row(lean):
    cone = lf.ConeGeometry(16, 30, 20, 21, 50.0, 100.0, 1.0, 2.0)
    assert cone.widest_missing_cone == pytest.approx(np.arctan(0.2))
    assert cone.leaned(lean).widest_missing_cone == pytest.approx(lean + np.arctan(0.2))
    assert cone.replace(angles=np.arange(90) * 0.2, pitch=10).widest_missing_cone == FEW.widest_missing_cone == 0


@pytest.mark.parametrize("is_related", [True, False])
def test_rows_are_pooled_only_where_that_lowers_their_error(is_related):
    geometry, deviation = lf.ParallelGeometry(48, 80), 0.01
    clean = lf.Radon(geometry)(Shapes().images("test", [0] * 5 if is_related else range(5), 48))
    noisy = GaussianNoise(deviation)(clean)
    rows, left = pooled(lf.FBP(geometry, "auto"), 5, slice(1, 4), noisy, torch.full_like(noisy, deviation**2))
    share = float((rows - clean[1:4]).square().mean()) / deviation**2
    assert share == pytest.approx(3 / 8 if is_related else 1, abs=0.07)  # The weights are then 1/4, 1/2 and 1/4.
    assert float(left.mean()) / deviation**2 == pytest.approx(share, abs=0.1)


@settings(max_examples=5)
@given(values=st.floats(-8, 8), lengths=st.floats(-5, 3))
def test_it_serves_any_scale_of_values_and_of_lengths(lopsided, values, lengths):
    sinogram = GaussianNoise(0.01)(lopsided.sinogram(FEW))
    scaled = FEW.replace(pixel_size=FEW.pixel_size * 10**lengths, detector_spacing=FEW.detector_spacing * 10**lengths)
    image = frozen(scaled, 3)(sinogram * 10 ** (values + lengths)) / 10**values
    torch.testing.assert_close(image, frozen(FEW, 3)(sinogram), atol=2e-3, rtol=0)


def test_thirty_rounds_lose_little_to_the_best_number(lopsided):
    sinogram, truth = GaussianNoise(0.01)(lopsided.sinogram(FEW)), lopsided.image(FEW, 3)
    scores = [float(psnr(frozen(FEW, rounds)(sinogram), truth)) for rounds in (3, 6, 12, 30)]
    assert scores[-1] > max(scores) - 0.5


def test_the_rounds_do_not_diverge_where_opposite_views_of_a_fan_bunch():
    fan, head = lf.FanGeometry(256, 31, 256, 5.0, 7.0), lf.data.shepp_logan(0.48)
    sinogram, truth = GaussianNoise(0.003)(head.sinogram(fan)), head.image(fan, 3)
    assert psnr(frozen(fan, 30)(sinogram), truth) > psnr(frozen(fan, 6)(sinogram), truth)


def test_an_object_beyond_the_image_does_not_spoil_it(lopsided):
    inner = lf.ParallelGeometry(36, 18, 100, 1 / 96)
    sinogram = GaussianNoise(0.003)(lopsided.sinogram(inner))
    assert gain(frozen(inner)(sinogram), sinogram, lopsided.image(inner, 3), inner) > 3


def test_gradients_reach_the_scan_the_filters_and_the_network(lopsided):
    geometry = lf.ParallelGeometry(16, 8)
    loop, sinogram = lf.FilterLoop(geometry, 2).double(), lopsided.sinogram(geometry, torch.float64).requires_grad_()
    loop(sinogram).square().sum().backward()
    assert sinogram.grad.abs().sum() > 0 and all(one.grad.abs().sum() > 0 for one in loop.parameters())
    assert torch.autograd.gradcheck(
        lambda gains: torch.func.functional_call(loop, {"weights.gains": gains}, sinogram.detach()).square().sum(),
        torch.full((2, 9), 0.9, dtype=torch.float64, requires_grad=True),
        atol=1e-3,
    )


def test_tiles_leave_no_seams(lopsided, monkeypatch):
    geometry = lf.ParallelGeometry(190, 30)
    sinogram = GaussianNoise(0.01)(lopsided.sinogram(geometry))
    whole = frozen(geometry, 2)(sinogram)
    monkeypatch.setattr(corrector, "_TILE", 64)
    torch.testing.assert_close(frozen(geometry, 2)(sinogram), whole, atol=1e-4, rtol=0)


def test_any_batch_and_nothing_at_all():
    loop = frozen(geometry := lf.ParallelGeometry(9, 3), across_slices=True)
    assert loop(torch.zeros(0, *geometry.sinogram_shape)).shape == (0, 9, 9)
    assert torch.equal(loop(torch.zeros(2, 3, *geometry.sinogram_shape)), torch.zeros(2, 3, 9, 9))
    with pytest.raises(lf.InputError, match="NaN"):
        loop(torch.full(geometry.sinogram_shape, torch.nan))


def test_a_file_keeps_its_own_weights_and_those_in_the_package_are_small(lopsided, tmp_path):
    loop, sinogram = frozen(FEW, 2), lopsided.sinogram(FEW)
    loop.weights.gains *= 0.5
    loop.save(tmp_path / "loop.npz")
    assert torch.equal(lf.load(tmp_path / "loop.npz")(sinogram), loop(sinogram))
    assert not torch.equal(frozen(FEW, 2)(sinogram), loop(sinogram)) and WEIGHTS.stat().st_size < 3 * 10**6


def test_the_estimated_error_is_near_the_true_one():
    geometry = lf.ParallelGeometry(96, 24)
    data = DataModule(Shapes(seed=7), geometry, GaussianNoise(0.005))
    ratios, covered = [], []
    for truth, _, sinogram in zip(*data.batch("test", range(5)), strict=True):
        image, error, misfit = frozen(geometry).doubts(sinogram)
        ratios.append(float((image - truth).norm() / error.norm()))
        covered.append(((image - truth).abs() < 1.96 * error)[truth > 0.1 * truth.max()])
        assert 0.3 < misfit < 1.5
    assert 1 / 2 < np.median(ratios) < 1 and 0.9 < torch.cat(covered).float().mean() < 0.99


@pytest.mark.parametrize("blur", [0, 0.5, 0.9])
@pytest.mark.parametrize("views", [30, 400])
def test_the_noise_and_the_blur_are_measured(lopsided, views, blur):
    geometry = lf.ParallelGeometry(256, views, 256)
    clean = 4 * lopsided.sinogram(geometry)
    noisy = PoissonNoise(3000).varied(clean, 0, 1.0, blur).float()
    found = detector_blur(noisy[None], geometry)
    assert found == pytest.approx(blur, abs=0.07)
    measured = variances(noisy, noise_law(noisy, geometry, found, growth=1.0))
    assert float((measured / (clean.exp() / 3000)).median().sqrt()) == pytest.approx(1, abs=0.25)
    flats = scipy.ndimage.gaussian_filter(np.random.default_rng(0).poisson(900.0, (1, 20, 256)) * 1.0, (0, 0, blur))
    assert blur_of_frames(flats) == pytest.approx(blur, abs=0.07)


def test_tuning_improves_it_on_other_images(small_data):
    data = small_data(size=32, views=12, train_size=256, batch_size=4)
    scores = compare(Fitter(data, ModelSettings("loop", rounds=4), FitSettings(steps=80)), ["adam", "loop"]).scores
    assert scores["adam"].psnr > scores["loop"].psnr + 0.2


def test_the_documented_training_runs(cli):
    words = ["geometry.image_size=24", "data.validation_size=1", "data.test_size=1", "fit.steps=12", "model.rounds=2"]
    cli("train", "experiment=loop", *words, "output_dir=first")
    cli("train", "experiment=loop-measured", "model.pretrained=first/filter.npz", *words, "output_dir=run")
    assert lf.load("run/filter.npz").kind == "loop" and lf.load(WEIGHTS).geometry.image_size == 80


def test_total_variation_in_three_dimensions_finds_the_minimum_that_scipy_finds():
    cone, weight = lf.ConeGeometry(6, 8, None, 7, 2.0, 4.0, slices=4), 0.01
    radon = lf.Radon(cone, "linear")
    data = GaussianNoise(0.02)(radon((torch.rand(cone.image_shape) > 0.5).double()))

    def cost(values):
        volume = torch.from_numpy(values).reshape(cone.image_shape).requires_grad_()
        rises = [volume.diff(dim=axis, append=volume.narrow(axis, -1, 1)) for axis in range(3)]
        total = (radon(volume) - data).square().sum() / 2 + weight * (sum(one**2 for one in rises) + 1e-9).sqrt().sum()
        return total.item(), torch.autograd.grad(total, volume)[0].numpy().ravel()

    options = {"maxiter": 3000, "ftol": 1e-14, "gtol": 1e-10}
    best = scipy.optimize.minimize(cost, np.zeros(144), jac=True, method="L-BFGS-B", options=options).x
    volume = TotalVariation(cone, weight, "linear", 1000, across_slices=True)(data).numpy().ravel()
    assert np.linalg.norm(volume - best) < 0.005 * np.linalg.norm(best)
