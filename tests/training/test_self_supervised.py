"""A scan trains its own bank. The training is cut short, so the gains are less than those in the manual."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import Ellipse, GaussianNoise, Phantom, PoissonNoise
from learnfbp.estimation import noise_model, scan_power
from learnfbp.training import learn_bank, self_supervised

pytestmark = pytest.mark.usefixtures("brief_learning")
GEOMETRY = lf.ParallelGeometry(96, 150, 96)


@pytest.mark.parametrize("geometry", [GEOMETRY, lf.FanGeometry(96, 200, 110, 1.5, 3.0)])
def test_it_beats_auto_and_keeps_the_values(lopsided, geometry):
    sinogram, truth = GaussianNoise(0.02)(lopsided.sinogram(geometry)), lopsided.image(geometry, 3)
    image, auto = learn_bank(sinogram, geometry).model(sinogram), lf.FBP(geometry, "auto")(sinogram)
    assert metrics.psnr(image, truth) > metrics.psnr(auto, truth) + 1
    flat = torch.from_numpy(scipy.ndimage.binary_erosion((truth - 1).abs() < 1e-6, iterations=3))
    assert image[flat].mean() == pytest.approx(float(auto[flat].mean()), rel=0.015)


def test_the_seed_decides_the_bank(lopsided):
    sinogram = GaussianNoise(0.02)(lopsided.sinogram(GEOMETRY))
    first, again, other = (learn_bank(sinogram, GEOMETRY, seed=seed).model(sinogram) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_with_nothing_to_learn_it_says_so_and_uses_auto(lopsided):
    tiny = lf.ParallelGeometry(24, 40)
    for geometry, sinogram in (
        (GEOMETRY, lopsided.sinogram(GEOMETRY)),
        (GEOMETRY, torch.zeros(GEOMETRY.sinogram_shape)),
        (tiny, GaussianNoise(0.02)(lopsided.sinogram(tiny))),
    ):
        model, note, _ = learn_bank(sinogram, geometry)
        assert model.method == "auto" and note.startswith("Nothing was learned")
    with pytest.raises(lf.InputError, match="NaN"):
        learn_bank(torch.full(GEOMETRY.sinogram_shape, torch.nan), GEOMETRY)


def test_it_does_not_learn_a_texture_and_its_noise_by_heart(monkeypatch):
    monkeypatch.undo()  # The full training.
    judged, beats_auto = [], self_supervised._beats_auto
    monkeypatch.setattr(
        self_supervised, "_beats_auto", lambda bank, images: judged.append(bank) or beats_auto(bank, images)
    )
    geometry = lf.ParallelGeometry(128, 30, 128)
    texture = torch.from_numpy(scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(128, 128)), 0.8))
    truth = Phantom([Ellipse(2, (0.46, 0.46))]).image(geometry, 2) * (1 + texture.float())
    sinogram = PoissonNoise(300, 1.0)(lf.Radon(geometry)(truth))
    image, auto = learn_bank(sinogram, geometry).model(sinogram), lf.FBP(geometry, "auto")(sinogram)
    (bank,) = judged  # One was trained, whatever the verdict on it was.
    assert bank.mixer.network.last.weight.abs().max() > 0.01
    assert metrics.psnr(bank(sinogram), truth) > metrics.psnr(auto, truth) - 0.1
    assert metrics.psnr(image, truth) > metrics.psnr(auto, truth) - 0.1


def test_learning_leaves_the_random_numbers_of_the_cpu_and_the_gpus(lopsided, monkeypatch):
    seeds, state = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    assert learn_bank(GaussianNoise(0.02)(lopsided.sinogram(GEOMETRY)), GEOMETRY).history
    assert not seeds and torch.equal(torch.get_rng_state(), state)


def test_added_noise_is_like_that_of_photon_counts(lopsided):
    geometry = lf.ParallelGeometry(200, 400, 200)
    clean = 4 * lopsided.sinogram(geometry)
    noisy = PoissonNoise(2000, 1.0)(clean)
    drawn = noise_model(noisy, geometry.angles, scan_power(noisy, geometry)).draw(torch.Generator().manual_seed(0))
    for rays in (clean < 0.1, clean > 2):
        assert drawn[rays].std() == pytest.approx(float((noisy - clean)[rays].std()), rel=0.12)
