"""A bank on scans in another unit than that of its training."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.models import VolumeBank
from learnfbp.scans import Recipe, Reconstruction, read_scan, run

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
GEOMETRY = lf.ParallelGeometry(24, 30, 24, pixel_size=1.0)
BANKS = {"slices": lambda: lf.FilterBank(GEOMETRY, 3, 4, layers=2), "volumes": lambda: VolumeBank(GEOMETRY, 4, 2)}


@pytest.fixture
def scan():
    disc = torch.tensor(np.hypot(*GEOMETRY.pixel_positions()) < 8).float()
    return (lf.Radon(GEOMETRY)(disc) + 0.2 * torch.randn(GEOMETRY.sinogram_shape)).expand(3, -1, -1).clone()


def bank_for(scan, kind):
    """Return a bank that is far from linear, and whose range has this scan in its middle."""
    bank = BANKS[kind]().requires_grad_(False)
    for parameter in bank.mixer.network.parameters():
        parameter.normal_(std=0.2)
    bank.mixer.centre.fill_(0.3)
    bank.trained_on = {name: [0.8 * float(one), 1.2 * float(one)] for name, one in bank.describe(scan[0]).items()}
    return bank


@pytest.mark.parametrize("kind", BANKS)
@pytest.mark.parametrize("unit", [1e-4, 0.1, 30.0])
def test_the_image_only_changes_its_unit(scan, kind, unit):
    bank = bank_for(scan, kind)
    torch.testing.assert_close(bank(scan * unit) / unit, bank(scan), atol=1e-3, rtol=0)


def test_scans_within_the_range_and_air_with_its_noise_are_left_alone(scan):
    bank = bank_for(scan, "slices")
    bank.trained_on["noise"] = [1.0, 1.2]
    scans = torch.stack([0.7 * scan[0], 1.5 * scan[0], torch.randn(GEOMETRY.sinogram_shape)])
    judged = bank(scans)
    bank.stop_warning()
    assert torch.equal(judged, bank(scans))


@pytest.mark.parametrize("kind", BANKS)
def test_reconstruct_and_its_recipe_scale_a_whole_volume(scan, kind, tmp_path):
    bank, unit = bank_for(scan, kind), 1e-3
    bank.save(file := tmp_path / "bank.npz")
    np.save(tmp_path / "scan.npy", scan * unit)
    known = {"layout": "sinograms", "transpose": False, "values": "line-integrals", "angles": GEOMETRY.angles}
    plan = Reconstruction(read_scan(tmp_path / "scan.npy", **known), file, axis=11.5, skip="all", size=24)
    plan.recipe.save(tmp_path / "recipe.npz")
    recipe = Recipe.load(tmp_path / "recipe.npz")
    np.testing.assert_allclose(np.asarray(run(recipe, recipe.read())) / unit, bank(scan), atol=1e-3)
