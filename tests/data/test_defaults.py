"""The data that the command line makes: the seeds of its splits, and its default noise."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.cli import configured_fitter
from learnfbp.data import DataModule, Ellipses, GaussianNoise, Shapes, Source
from learnfbp.metrics import psnr

pytestmark = pytest.mark.quick

SMALL = ["geometry.image_size=16", "geometry.angles=32"]


def data_of(*words):
    return configured_fitter([*SMALL, *words]).data


def stack(folder, scale=1.0):
    """Write discs whose values are 0 and `scale`, and return the overrides that read them."""
    x = np.linspace(-1, 1, 16)
    np.save(folder / "discs.npy", scale * (np.hypot(x, x[:, None]) < np.linspace(0.6, 0.7, 12)[:, None, None]))
    return {
        "images": ["data=images", f"data.root={folder}"],
        "volumes": ["data=volumes", f"data.root={folder}", "data.slices=2"],
    }


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", ["ellipses", "shapes", "images", "volumes"])
def test_the_seed_changes_the_training_split_and_not_the_test_split(tmp_path, kind, noise):
    words = [*stack(tmp_path).get(kind, [f"data={kind}"]), f"noise={noise}"]
    first, second = data_of(*words), data_of(*words, "seed=1", "data.train_size=2")
    assert all(map(torch.equal, first.batch("test", [0]), second.batch("test", [0])))
    ours, theirs = first.batch("train", [0]), second.batch("train", [0])
    assert not torch.equal(ours.noisy, theirs.noisy)
    assert torch.equal(ours.image, theirs.image) == (kind in ("images", "volumes"))


@pytest.mark.parametrize("source", [Ellipses, Shapes])
def test_generated_test_data_follow_the_test_seed_and_keep_the_papers_noise(source):
    expected = DataModule(source(seed=3), lf.ParallelGeometry(16, 32), GaussianNoise(0.015), test_seed=3)
    found = data_of(f"data={source.__name__.lower()}", "test_seed=3")
    assert torch.equal(found.batch("test", [1]).noisy, expected.batch("test", [1]).noisy)


@pytest.mark.parametrize("noise", ["gaussian", "uniform", "correlated", "poisson"])
@pytest.mark.parametrize("kind", ["images", "volumes"])
def test_the_default_noise_suits_any_unit_of_values_and_lengths(tmp_path, kind, noise):
    scores = []
    for scale, pixel in ((1e-4, 0.1), (3e4, 0.1), (1.0, 500)):
        data = data_of(*stack(tmp_path, scale)[kind], f"noise={noise}", f"geometry.pixel_size={pixel}")
        batch, fbp = data.batch("train", [0, 1]), lf.FBP(data.geometry)
        scores.append(float(psnr(fbp(batch.noisy), fbp(batch.clean)).mean()))
    assert 25 < min(scores) < max(scores) < min(scores) + 1 < 45


class Preconditioner(Source):
    def available(self, split):
        return 3

    def images(self, split, indices, size):
        return 200.0 * (torch.arange(size) % 2).expand(len(indices), size, size)


def test_the_default_level_of_a_users_source(monkeypatch):
    monkeypatch.setattr("learnfbp.data.Steps", Preconditioner, raising=False)
    data = data_of("~data.seed", "data._target_=learnfbp.data.Steps")
    assert data.noise.level == 0.03 * 100


def test_a_given_strength_and_a_plausible_attenuation_are_kept(tmp_path):
    words = stack(tmp_path, 0.3)["images"]
    assert data_of(*words, "noise.level=0.015").noise.level == 0.015
    assert data_of(*words, "noise=poisson", "noise.attenuation=1e-3").noise.attenuation == 1e-3
    scanner = ["geometry=lodopab", "geometry.detectors=24", "simulation_size=16", "noise=poisson"]
    assert data_of(*words, *scanner).noise.attenuation == 81.35858
