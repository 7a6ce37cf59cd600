"""The simulation of a tube."""

import numpy as np
import pytest
import torch
import xraydb

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom, Polychromatic, TubeNoise

pytestmark = pytest.mark.quick
GEOMETRY = lf.ParallelGeometry(32, 6, 32, 1.0)


def test_a_slab_of_two_materials_follows_beers_law_at_each_energy():
    tube = Polychromatic(GEOMETRY.replace(angles=1), ["water", "iron"], kilovolts=90, filtration=2)
    images = torch.zeros(2, 32, 32)
    images[0, :20], images[1, 20:22] = 1, 1
    energies = 1000 * tube.energies.double().numpy()
    water, iron, aluminium = (xraydb.material_mu(name, energies) / 10 for name in ("water", "iron", "aluminum"))
    signal = (90000 - energies) * np.exp(-2 * aluminium)
    expected = -np.log(signal @ np.exp(-20 * water - 2 * iron) / signal.sum())
    assert tube(images)[0, 8:24].numpy() == pytest.approx(expected, rel=1e-4)


def test_gradients_reach_the_images_and_the_spectrum():
    tube = Polychromatic(lf.ParallelGeometry(4, 3, 5, 5.0), ["pmma", "aluminum"], scatter=0.2, learnable=True).double()

    def project(images, log_spectrum):
        return torch.func.functional_call(tube, {"log_spectrum": log_spectrum}, images)

    images = torch.rand(2, 4, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(project, (images, tube.log_spectrum.detach().clone().requires_grad_()))


def test_the_noise_keeps_a_thin_piece_and_lowers_a_thick_one():
    clean = Phantom([Ellipse(0.1, (12, 12))]).sinogram(GEOMETRY)
    hard, hazy = (TubeNoise(1e12, 1.0, kilovolts=60, scatter=scatter) for scatter in (0, 0.3))
    torch.testing.assert_close(hard(clean / 300) * 300, clean, rtol=0.02, atol=0.005)
    assert hazy(clean).max() < 0.95 * hard(clean).max() < 0.85 * clean.max()


def test_a_filter_is_trained_under_a_tube(cli):
    small = "geometry.image_size=16", "geometry.angles=24", "data.train_size=16", "data.test_size=8", "compare=[hann]"
    said = cli("train", "noise=tube", "noise.scatter=0.1", "fit=analytic", *small, "output_dir=run")
    assert "Noise: tube" in said and lf.load("run/filter.npz").noise["scatter"] == 0.1
    cli("train", "noise=tube", "noise.material=cheese", *small, fails="Unknown material 'cheese'")
