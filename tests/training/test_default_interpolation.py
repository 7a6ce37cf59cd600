"""By default, no method draws a line along the diagonal."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.cli import configured_fitter
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.training import Fitter, ModelSettings
from learnfbp.training.fits.bank import new_bank

PARALLEL = lf.ParallelGeometry(32, 20)
FAN = lf.FanGeometry(32, 40, source_axis=3.0, source_detector=6.0)


def fitter_on(geometry, **settings):
    return Fitter(DataModule(Ellipses(4, 2, 1), geometry, GaussianNoise(0.0)), ModelSettings(**settings))


def line_of(model):
    """Return how much brighter an even disc is on the diagonal than beside it. A soft rim leaves no streaks."""
    disc = torch.tensor((0.45 - np.hypot(*model.geometry.pixel_positions())) / 0.15).clamp(0, 1).float()
    image = model(lf.Radon(model.geometry)(disc)).detach()[10:22, 10:22]
    return abs(float(image.diagonal().mean() / image.diagonal(1).mean()) - 1)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_an_even_disc_is_even_along_the_diagonal(geometry):
    assert line_of(fitter_on(geometry, interpolation="exact").fit("hann:0.5")) > 0.01
    fitter = fitter_on(geometry)
    for model in (fitter.fit("hann:0.5"), fitter.fit("analytic-fov"), new_bank(fitter, 0, 4, 4)):
        assert line_of(model) < 0.005


def test_the_svd_and_the_papers_protocol_keep_the_datas_projector():
    assert fitter_on(lf.ParallelGeometry(8, 12)).fit("svd/analytic").interpolation == "exact"
    assert configured_fitter(["experiment=kabri"]).fit("ram-lak").plan.interpolation == "exact"
