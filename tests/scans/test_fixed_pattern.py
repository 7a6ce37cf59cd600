"""The fixed pattern of a cone's panel. The scans are exact integrals of a tube and a ball along parallel rays."""

import re

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.scans import Recipe, Reconstruction, read_scan
from learnfbp.scans.recipes.sinograms import Sinograms

ROWS, VIEWS, CELLS, AXIS, NOISE = 24, 120, 96, 20.3, 0.005
ANGLES = np.arange(VIEWS) * 2 * np.pi / VIEWS
OTHERS = "tilt,opening,motion,hardening,scatter,metal,beam"


def chords(radius, distances):
    return 2 * np.sqrt(np.maximum(radius**2 - distances**2, 0))


def lines():
    """The tube's wall is three cells thick, and centred. The offset panel sees it on one side only."""
    across, up = np.arange(CELLS) - AXIS, np.arange(ROWS)[:, None, None] - ROWS / 2
    ball = chords(9, np.hypot(up, across - 25 * np.cos(ANGLES)[:, None]))
    return 0.007 * (chords(70, across) + 0.5 * (chords(50, across) - chords(47, across)) + ball)


@pytest.fixture
def corrected(tmp_path):
    """Return the error of the corrected views without their noise, and the reconstruction."""

    def correct(pattern, skip=OTHERS):
        noisy = lines() + np.random.default_rng(1).normal(0, NOISE, (ROWS, VIEWS, CELLS))
        np.save(path := tmp_path / "scan.npy", (noisy + pattern).astype("f4"))
        known = {"cone": (1e4, 1e4), "detector_spacing": 1, "layout": "sinograms", "values": "line-integrals"}
        scan = read_scan(path, angles=ANGLES, transpose=False, **known)
        plan = Reconstruction(scan, "hann", axis=AXIS, size=32, skip=skip)
        return Sinograms(scan, plan.recipe.preparation).corrected(0, ROWS).numpy() - noisy, plan

    return correct


def white(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, (ROWS, 1, CELLS))


@pytest.mark.parametrize("size", [0.004, 0.02])
def test_it_is_measured_and_removed_in_every_row(corrected, size):
    error, plan = corrected(white(size))
    assert float(re.search(r"fixed pattern of (\S+)", "\n".join(plan.notes))[1]) == pytest.approx(size, rel=0.15)
    assert error.std() < 0.4 * size and np.diff(error).std(axis=(1, 2)).max() < 0.35 * size * np.sqrt(2)


def test_a_pattern_that_grows_is_removed_at_both_ends_of_the_scan(corrected):
    error, _ = corrected(white(0.02) * np.linspace(0, 1, VIEWS)[:, None])
    assert error[:, :10].std() < 0.004 and error[:, -10:].std() < 0.008


def test_a_centred_wall_keeps_its_contrast_under_a_strong_pattern(corrected):
    error = (corrected(white(0.02))[0] + corrected(-white(0.02))[0]) / 2  # What is left of the pattern cancels.
    geometry = lf.ParallelGeometry(151, 64, 151, 1.0)
    radii = np.hypot(*geometry.pixel_positions())

    def contrast(views):
        profile = np.interp(np.abs(geometry.cell_positions()), np.arange(CELLS) - AXIS, views.mean((0, 1)))
        image = lf.FBP(geometry, "hann")(torch.tensor(profile).expand(64, -1)).numpy()
        return image[abs(radii - 48.5) < 1].mean() - image[abs(radii - 42) < 2].mean()

    assert contrast(lines() + error) > 0.9 * contrast(lines())


def test_a_scan_without_one_is_left_alone_and_so_is_one_that_skips_rings(corrected):
    assert "fixed pattern" not in "\n".join(corrected(0)[1].notes)
    np.testing.assert_allclose(corrected(white(0.02), f"{OTHERS},rings")[0][:, :1], white(0.02), atol=1e-6)


def test_a_row_does_not_depend_on_its_block_and_the_recipe_keeps_the_step(corrected, tmp_path):
    _, plan = corrected(white(0.02))
    plan.recipe.save(tmp_path / "recipe.npz")
    recipe = Recipe.load(tmp_path / "recipe.npz")
    whole = Sinograms(plan.scan, plan.recipe.preparation).corrected(0, ROWS)
    for row in (0, 3, 11, ROWS - 1):
        assert Sinograms(plan.scan, recipe.preparation).corrected(row, row + 1).equal(whole[row : row + 1])
