"""The error map, against the true error."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.models import resolve, uncertainty

GEOMETRY = lf.ParallelGeometry(64, 64)


@pytest.fixture(scope="module")
def batch():
    return DataModule(Ellipses(seed=11), GEOMETRY, GaussianNoise(0.015)).batch("test", range(4))


@pytest.mark.parametrize("name", ["auto", "ram-lak", "tv", "loop"])
def test_it_covers_the_true_errors(batch, name):
    model = resolve(name, GEOMETRY)
    images, errors = uncertainty(model, batch.noisy)
    torch.testing.assert_close(images, model(batch.noisy), atol=1e-4, rtol=0)
    inside = batch.image > 0.1 * batch.image.amax((1, 2), keepdim=True)
    assert 0.9 < ((images - batch.image).abs() < 1.96 * errors)[inside].float().mean() < 0.99


def test_the_noise_of_a_linear_filter_is_met_in_air(batch):
    model = lf.FBP(GEOMETRY)
    true = model(batch.noisy[0] - batch.clean[0])[batch.image[0] == 0].std()
    assert uncertainty(model, batch.noisy[0])[1].median() == pytest.approx(float(true), rel=0.15)


def test_a_plain_module_with_fixed_views_is_left_as_it_was(batch):
    module = torch.nn.Sequential(lf.FBP(GEOMETRY), torch.nn.Unflatten(0, (-1, 1)), torch.nn.BatchNorm2d(1))
    images, errors = uncertainty(module, batch.noisy[:1], GEOMETRY)
    assert images.shape == errors.shape == (1, 64, 64) and errors.min() > 0
    assert module.training and not module[2].running_mean.any()
    with pytest.raises(lf.InputError, match="Pass its rays"):
        uncertainty(module, batch.noisy)


@pytest.mark.quick
def test_a_wedge_and_bad_values_are_refused():
    wedge = GEOMETRY.replace(angles=np.radians(np.arange(64) * 2))
    with pytest.raises(lf.InputError, match="miss a wedge"):
        uncertainty(lf.FBP(wedge), torch.ones(wedge.sinogram_shape))
    with pytest.raises(lf.InputError, match="NaN"):
        uncertainty(lf.FBP(GEOMETRY), torch.full(GEOMETRY.sinogram_shape, torch.nan))
