"""Learning the angles of the views."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.models import UNet
from learnfbp.scans import read_scan
from learnfbp.training import FitSettings, Fitter, ModelSettings, learned_angles, mean_loss

GEOMETRY = lf.ParallelGeometry(32, 6)


def fitter(direction, steps=200, **model):
    data = DataModule(Ellipses(256, 8, 128, direction=direction), GEOMETRY, GaussianNoise(0.005), 16)
    return Fitter(data, ModelSettings(**model), FitSettings(steps=steps))


def gain(even, angles):
    fitters = even, Fitter(even.data.at_angles(angles))
    before, after = (mean_loss(one.fit("exact"), one.data.examples("test")) for one in fitters)
    return 10 * np.log10(before / after)


def test_the_rays_gather_along_a_grain_and_gain():
    even = fitter(direction=30)
    angles = learned_angles(even)
    crowding = np.exp(2j * angles).mean()  # The rays of the view at 120 degrees run along 30.
    assert abs(crowding) > 0.1 and abs(np.angle(crowding * np.exp(-2j * np.radians(120)))) < np.radians(30)
    assert gain(even, angles) > 0.25


def test_round_samples_keep_even_views():
    even = fitter(direction=None)
    angles = learned_angles(even)
    assert np.abs(np.degrees(np.diff(angles)) - 30).max() < 7 and abs(gain(even, angles)) < 0.1


def test_the_gradient_passes_through_a_network():
    angles = learned_angles(fitter(direction=30, steps=10, network=UNet))
    assert np.abs(angles - GEOMETRY.angles).min() > 1e-4
    with pytest.raises(lf.InputError, match="FBP, Radon or BackProjection"):
        learned_angles(fitter(direction=30, network=Plain))


class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(GEOMETRY.views * GEOMETRY.detectors, 32 * 32)

    def forward(self, sinograms):
        return self.layer(sinograms.flatten(1)).unflatten(1, (32, 32))


def test_the_run_writes_a_file_that_the_scanner_and_reconstruct_read(cli):
    words = ["data=fibres", "geometry.image_size=16", "geometry.angles=5", "fit.steps=10", "data.test_size=8"]
    cli("train", *words, "fit.learn_angles=true", "compare=[auto]", "output_dir=run")
    model = lf.load("run/filter.npz")
    np.save("scan.npy", lf.Radon(model.geometry)(torch.ones(16, 16)))
    read = read_scan("scan.npy", angles="run/angles.txt", transpose=False).angles
    assert np.allclose(read, model.geometry.angles, atol=1e-6) and not np.allclose(read, np.arange(5) * np.pi / 5)
    assert json.loads(Path("run/metrics.json").read_text())
