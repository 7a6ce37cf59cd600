"""Helices and curved detectors, against the exact integrals of balls."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.operators import helix_rays, portable_call, triton_call
from learnfbp.operators.backends import compute

HELIX = lf.ConeGeometry(44, np.radians(np.arange(420) * 4.0), 54, 12, 100, 200, 1.0, 2.0, slices=24, pitch=12)


def curved_integrals(beads, helix):
    turn, fan = np.array(helix.angles)[:, None], helix.cell_positions() / helix.source_detector
    rises = helix.pitch * (turn - turn.mean()) / (2 * np.pi)
    sources = np.stack([helix.source_axis * np.sin(turn), -helix.source_axis * np.cos(turn), rises], axis=-1)
    parts = np.sin(fan - turn), np.cos(fan - turn), helix.row_positions()[:, None, None] / helix.source_detector
    return beads.along(sources, np.stack(np.broadcast_arrays(*parts), axis=-1))


def integrals(beads, helix):
    return curved_integrals(beads, helix) if helix.curved else beads.integrals(helix)


@st.composite
def helices(draw):
    angles = np.sort(draw(st.lists(st.floats(-9, 9), min_size=1, max_size=20)))
    heights = {"slices": draw(st.integers(1, 40)), "row_spacing": draw(st.sampled_from([0.5, 1.9, 4.5]))}
    heights |= {"pitch": draw(st.floats(-15, 15)), "curved": draw(st.booleans()), "middle_row": draw(st.floats(-2, 9))}
    counts = draw(st.integers(1, 12)), angles, draw(st.integers(1, 20)), draw(st.integers(1, 10))
    return lf.ConeGeometry(*counts, 30.0, 60.0, 1.0, 1.7, **heights)


@given(helix=helices())
def test_the_kernels_are_transposes_and_agree_with_plain_torch(helix):
    for rays in (lf.Radon(helix, "linear")._table, helix_rays(helix, 0.3, 4, 14, range(-2, helix.detectors + 2))):
        volume, data = (torch.rand(2, *shape, dtype=torch.float64) for shape in (rays.image_shape, rays.sinogram_shape))
        results = compute(volume, rays, True), compute(data, rays, False)
        assert float((results[0] * data).sum()) == pytest.approx(float((volume * results[1]).sum()), rel=1e-12)
        for source, forward, result in ((volume, True, results[0]), (data, False, results[1])):
            torch.testing.assert_close(result, compute(source, rays, forward, "portable"), rtol=0, atol=1e-9)
            assert (compute(source.float(), rays, forward) - result).norm() <= 1e-3 * result.norm()


@pytest.mark.parametrize("changes", [{}, {"pitch": -12}, {"curved": True}, {"roll": 0.05}], ids=str)
def test_line_integrals(tower, changes):
    helix = HELIX.replace(slices=120, angles=HELIX.angles[::7], **changes)
    circle, volume = helix.replace(pitch=0.0, curved=False, roll=0.0), tower.volume(helix)
    own, from_the_voxels = ((lf.Radon(one)(volume) - integrals(tower, one)).norm() for one in (helix, circle))
    assert own < 1.2 * from_the_voxels < 0.04 * tower.integrals(circle).norm()


CHANGES = {
    "plain": {},
    "sinking": {"pitch": -12},
    "slow": {"pitch": 6, "angles": np.radians(np.arange(600) * 4.0)},
    "fast": {"pitch": 15.6},
    "curved": {"curved": True},
    "backwards": {"angles": HELIX.angles[::-1]},
    "uneven": {"angles": np.array(HELIX.angles) + 0.02 * np.sin(np.arange(420))},
    "off centre": {"axis": 27.7, "middle_row": 4.0},
    "rolled": {"roll": 0.02},
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
def test_the_weighted_fbp_gives_the_object(tower, name):
    helix = HELIX.replace(**CHANGES[name])
    assert helix.seen_slices() == range(24)
    assert tower.error(lf.FBP(helix)(integrals(tower, helix)), helix) < 0.07


def test_fdk_on_a_curved_detector(tower):
    cone = HELIX.replace(angles=120, pitch=0.0, rows=30, middle_row=None, slices=16, curved=True)
    assert tower.error(lf.FBP(cone)(curved_integrals(tower, cone)), cone) < 0.07


def test_auto_counts_only_the_views_that_see_a_voxel(tower):
    noisy = tower.integrals(HELIX) + 0.1 * torch.randn(HELIX.sinogram_shape)
    best = min(tower.error(lf.FBP(HELIX, f"hann:{width}")(noisy), HELIX) for width in (0.2, 0.3, 0.4, 0.6))
    assert tower.error(lf.FBP(HELIX, "auto")(noisy), HELIX) < 1.05 * best
    assert tower.error(lf.FBP(HELIX, "auto", across_slices=True)(noisy), HELIX) < 0.9 * best


def test_a_pitch_is_warned_about_from_where_it_leaves_gaps():
    def unseen(share):
        helix = HELIX.replace(pitch=share * HELIX.largest_pitch())
        rays = helix_rays(helix, 1.0, 45, 380, range(54))
        seen = compute(torch.ones(1, *rays.sinogram_shape), rays, False)[0] / 45
        return float((seen[:, torch.from_numpy(np.hypot(*helix.pixel_positions()) < 21)] < 0.999).float().mean())

    assert unseen(1) == 0 < unseen(1.2)
    with pytest.warns(lf.LearnFBPWarning, match="leaves gaps"):
        lf.FBP(HELIX.replace(pitch=1.05 * HELIX.largest_pitch()))
    with pytest.warns(lf.LearnFBPWarning, match="offset"):
        lf.FBP(HELIX.replace(axis=8))


def test_a_gpu_takes_the_portable_path():
    radon, volume = lf.Radon(HELIX.replace(angles=5)), torch.rand(1, *HELIX.image_shape)
    assert torch.equal(compute(volume, radon._table, True, "triton"), portable_call(radon, volume))
    with pytest.raises(lf.InputError, match="portable_call"):
        triton_call(radon, volume)
