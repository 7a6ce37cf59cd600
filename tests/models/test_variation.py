import numpy as np
import pytest
import scipy.optimize
import torch

import learnfbp as lf
from learnfbp.data import GaussianNoise
from learnfbp.evaluation import score
from learnfbp.models import TotalVariation
from learnfbp.training import Fitter


@pytest.mark.parametrize("geometry", [lf.ParallelGeometry(12, 20), lf.FanGeometry(12, 30, None, 2.0, 4.0)])
def test_it_finds_the_minimum_that_scipy_finds(lopsided, geometry):
    sinogram, radon, weight = GaussianNoise(0.02)(lopsided.sinogram(geometry)).double(), lf.Radon(geometry), 0.004

    def cost(values):
        image = torch.from_numpy(values).reshape(12, 12).requires_grad_()
        down, across = image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])
        total = (radon(image) - sinogram).square().sum() / 2 + weight * (down**2 + across**2 + 1e-9).sqrt().sum()
        return total.item(), torch.autograd.grad(total, image)[0].numpy().ravel()

    options = {"maxiter": 3000, "ftol": 1e-14, "gtol": 1e-10}
    best = scipy.optimize.minimize(cost, np.zeros(144), jac=True, method="L-BFGS-B", options=options).x
    for iterations, tolerance in ((50, 0.06), (1000, 0.005)):
        image = TotalVariation(geometry, weight, iterations=iterations)(sinogram).numpy().ravel()
        assert np.linalg.norm(image - best) < tolerance * np.linalg.norm(best)


def test_the_tuned_weight_beats_its_neighbours_and_any_filter(small_data):
    data = small_data(size=32, views=48)
    fitter = Fitter(data)
    tuned = fitter.fit("tv")
    others = {factor: TotalVariation(data.geometry, factor * tuned.weight, nonnegative=True) for factor in (0.3, 3)}
    scores = score({"tuned": tuned, "exact": fitter.fit("exact")} | others, data)
    assert max(scores, key=lambda name: scores[name].psnr) == "tuned"


def test_each_slice_of_a_volume_is_kept_above_zero_only_if_its_own_views_are():
    geometry = lf.ParallelGeometry(32, 20)
    disc = lf.data.Phantom([lf.data.Ellipse(1, (0.3, 0.3), (0, 0))]).sinogram(geometry)
    scan = torch.stack([-0.7 * disc, 0 * disc, disc]) + 0.005 * torch.randn(3, *disc.shape)
    images = lf.models.TotalVariation(geometry, across_slices=True)(scan)
    assert images[:, 12:20, 12:20].mean((1, 2)).tolist() == pytest.approx([-0.7, 0, 1], abs=0.05)
    assert images[1:].min() == 0
