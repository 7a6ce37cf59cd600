import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp import data

pytestmark = pytest.mark.quick


@given(
    st.sampled_from([data.Ellipse, data.Rectangle]),
    st.floats(-4, 4),
    st.floats(0.1, 0.5),
    st.floats(0, 3),
    st.floats(0, 3),
)
def test_analytic_sinograms_equal_numerical_line_integrals(kind, turn, half_axis, smoothness, angle):
    shape = kind(1.5, (half_axis, 0.3), (0.1, -0.2), turn, *[smoothness] * (kind is data.Ellipse))
    offsets, along = np.linspace(-0.71, 0.73, 9), np.linspace(-1, 1, 8001)[:, None]
    values = shape.at(
        offsets * math.cos(angle) - along * math.sin(angle), offsets * math.sin(angle) + along * math.cos(angle)
    )
    np.testing.assert_allclose(shape.along(np.array(angle), offsets), values.sum(0) / 4000, atol=2e-3)


def test_both_shepp_logan_phantoms_have_the_same_mean_sinogram():
    geometry = lf.ParallelGeometry(200, 90, 200, 0.01)
    means = [float(phantom.sinogram(geometry).mean()) for phantom in (data.shepp_logan(), data.smooth_shepp_logan())]
    assert means[0] == pytest.approx(means[1], rel=0.01)


def test_ellipses_follow_the_distribution():
    images = data.Ellipses().images("train", range(300), 64)
    assert images.min() == 0 and 0.95 < images.max() <= 1 and images[images > 0].min() >= 0.1
    assert not images[:, np.hypot(*lf.ParallelGeometry(64, 1).pixel_positions()) > 0.4].any()
    # Before they overlap, ten ellipses with mean half axes of 1/16 and mean opacity 0.55 have this mass.
    assert 0.75 < images.mean() / (10 * math.pi / 16**2 * 0.55) < 1


@pytest.mark.parametrize("noise", [data.GaussianNoise(0.1), data.UniformNoise(0.1), data.CorrelatedNoise(0.1, 3)])
def test_noise_has_its_level_and_its_spectrum(noise):
    geometry = lf.ParallelGeometry(8, 8000, 32, 1.0)
    drawn = noise(torch.zeros(geometry.sinogram_shape), seed=3)
    assert drawn.std(0).tolist() == pytest.approx([0.1] * 32, rel=0.04)
    measured = torch.fft.rfft(drawn, 64).abs().square().mean(0) / 32
    expected = noise.power(torch.fft.rfftfreq(64, dtype=torch.float64), geometry)
    torch.testing.assert_close(measured.double(), expected, rtol=0.07, atol=0)
    assert (drawn.abs().max() <= 0.1 * 3**0.5) == (noise.kind == "uniform")


def test_the_ornstein_uhlenbeck_spectrum_is_the_papers_with_its_misprint_mended():
    a, cells, sigma = 3.0, 4000, np.linspace(0, 30, 7)
    geometry, fade = lf.ParallelGeometry(1, 1, cells, 2 / cells), math.exp(-2 * a)
    edges = (fade * np.cos(2 * sigma) - 1) * (a**2 - sigma**2) / 2 - a * sigma * fade * np.sin(2 * sigma)
    power = data.CorrelatedNoise(a / 2, cells / 2 / a).power(torch.from_numpy(sigma / 2 / np.pi), geometry)
    np.testing.assert_allclose(
        power * 4 / cells, a**2 * (a / (a**2 + sigma**2) + edges / (a**2 + sigma**2) ** 2), rtol=1e-3
    )


def test_poisson_noise_has_the_variance_of_counts_and_stays_finite():
    noise = data.PoissonNoise(4096, 80)
    assert float(noise(torch.full((300, 300), 0.02)).std()) == pytest.approx(
        (math.exp(1.6) / 4096) ** 0.5 / 80, rel=0.02
    )
    assert float(noise(torch.full((1, 1), 9.0))) == pytest.approx(math.log(40960) / 80)


def test_noise_is_fixed_for_each_sample_whatever_the_batch_size(small_data):
    first, second = (torch.cat([b.noisy for b in small_data(batch_size=n).test_dataloader()]) for n in (32, 5))
    torch.testing.assert_close(first, second, atol=1e-5, rtol=0)
    module = small_data()
    noises = [
        (b := module.batch(split, [index], draw)).noisy - b.clean
        for split, index, draw in (("test", 0, 0), ("test", 1, 0), ("train", 0, 0), ("train", 0, 1))
    ]
    assert (torch.corrcoef(torch.cat(noises).flatten(1)) - torch.eye(4)).abs().max() < 0.2
    assert not torch.equal(small_data(seed=1).batch("train", [0]).noisy, module.batch("train", [0]).noisy)
    assert not torch.equal(small_data(test_seed=1).batch("test", [0]).noisy, module.batch("test", [0]).noisy)


def test_an_epoch_has_every_sample_and_resumes_in_its_middle(small_data):
    module = small_data(batch_size=16)
    epoch, loader = [batch.image for batch in module.train_dataloader()], module.train_dataloader()
    expected = module.batch("train", range(64)).image
    assert sorted(torch.cat(epoch).sum((1, 2)).tolist()) == pytest.approx(sorted(expected.sum((1, 2)).tolist()))
    next(iter(loader))
    resumed = module.train_dataloader()
    resumed.load_state_dict(loader.state_dict())
    assert torch.equal(torch.cat([batch.image for batch in resumed]), torch.cat(epoch[1:]))
    assert len(list(resumed)) == 4
