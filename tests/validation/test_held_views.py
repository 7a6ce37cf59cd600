"""The split of the views, the score on the held-out ones, and the loop's check."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.data import Ellipse, GaussianNoise, Phantom
from learnfbp.models import REGIONS, ScanStatistics, measure, share_map
from learnfbp.validation import (
    FOLDS,
    HeldOutViews,
    Part,
    Residual,
    checked_blur,
    checked_loop,
    checked_shares,
    split_views,
    why_no_split,
)

GEOMETRY = lf.ParallelGeometry(64, 96, 66, 1.0)
DISCS = Phantom([Ellipse(1, (25, 20), (1, -2)), Ellipse(1, (5, 7), (9, 4), 0.4), Ellipse(-1, (4, 4), (-10, -6))])


@pytest.mark.quick
@given(
    views=st.integers(32, 200),
    arc=st.sampled_from([70, 130, 180, 200, 360]),
    first=st.floats(-7, 7),
    fold=st.integers(0, 20),
)
def test_a_split_shares_out_all_views_and_keeps_opposite_ones_together(views, arc, first, fold):
    angles = np.random.default_rng(views).permutation(first + np.radians(arc) * np.arange(views) / views)
    geometry = lf.ParallelGeometry(32, angles)
    kept, held, weights = split_views(geometry, fold)
    assert sorted([*kept, *held]) == list(range(views)) and weights.sum() == pytest.approx(1)
    assert 5 / 6 * views - 2 <= len(kept) < views
    if arc == 360:
        assert np.abs(np.sin(angles[kept, None] - angles[held])).min() > 1e-3
    if arc < 160:  # The ends stand for the wedge.
        assert {angles.argmin(), angles.argmax()} <= set(held)
        is_end = (angles[held] < angles[kept].min()) | (angles[held] > angles[kept].max())
        assert weights[is_end].sum() >= 1 - arc / 180 - 1e-6


@pytest.mark.quick
def test_the_folds_hold_out_each_view_once_and_too_few_views_are_named():
    assert sorted(view for fold in range(FOLDS) for view in split_views(GEOMETRY, fold).held) == list(range(96))
    assert not why_no_split(GEOMETRY.replace(angles=16))
    assert "this scan has 15" in why_no_split(GEOMETRY.replace(angles=np.arange(30) * np.pi / 15))


@pytest.mark.parametrize(
    "geometry", [GEOMETRY, GEOMETRY.replace(pixel_size=0.01, detector_spacing=0.005, detectors=132, axis=None)]
)
def test_the_residual_is_the_mean_squared_error_of_the_image(geometry):
    inside = np.hypot(*geometry.pixel_positions()) < 0.45 * geometry.width
    error = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)) * inside, 1.2)
    found = Residual(geometry)(torch.tensor(error).float(), torch.zeros(geometry.sinogram_shape)).mean()
    assert float(found) == pytest.approx(np.square(error).sum() / (np.pi * 33.5**2), rel=0.05)


def test_the_sharp_image_scores_best_through_a_blurred_detector():
    truth, views = DISCS.image(GEOMETRY, 4), lf.data.noise.blurred(DISCS.sinogram(GEOMETRY), 0.9)
    soft = torch.tensor(scipy.ndimage.gaussian_filter(truth, 0.9))
    known, unknown = Residual(GEOMETRY, blur=0.9), Residual(GEOMETRY)
    assert known(truth, views).mean() < known(soft, views).mean()
    assert unknown(soft, views).mean() < unknown(truth, views).mean()


def test_the_standard_error_of_a_difference_is_that_of_the_paired_mean():
    views = HeldOutViews([Part.of(DISCS.sinogram(GEOMETRY)[None], GEOMETRY)], [0], ScanStatistics())
    first, second = np.random.default_rng(0).random((2, 12))
    found, test = views.difference(first, second), scipy.stats.ttest_rel(first, second, alternative="greater")
    assert found.value / found.standard_error == pytest.approx(test.statistic)
    assert found.is_above_zero(1.01 * test.pvalue) and not found.is_above_zero(0.99 * test.pvalue)


@pytest.mark.quick
def test_the_regions_blend_by_the_value():
    images = torch.tensor([-1, 0, 0.15, 0.3, 0.8, 1.2, 9]).reshape(-1, 1, 1).expand(-1, 4, 4) * 2
    found = share_map(images, 2.0, [1, 0, 0.4, 0.8])[:, 0, 0]
    assert found.tolist() == pytest.approx([1, 1, 0.5, 0, 0.4, 0.6, 0.8], abs=1e-5)


def loop_on(sinogram, geometry):
    return lf.FilterLoop(geometry).for_scan(measure(sinogram, geometry)), [Part.of(sinogram, geometry)]


def test_a_sound_loop_is_kept_whole_and_an_invention_is_dropped_where_it_lies():
    scan = GaussianNoise(0.5)(DISCS.sinogram(GEOMETRY))[None]
    loop, parts = loop_on(scan, GEOMETRY)
    checked = checked_loop(loop, parts)
    assert checked.loop.shares == (1, 1, 1, 1) and "support all" in checked.notes[-1]

    speckle = torch.tensor(scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 0.8)).float()
    in_air = [image + speckle * (DISCS.image(GEOMETRY) == 0) * (speckle.abs() < 0.4) for image in checked.images]
    found = checked_shares(checked._replace(images=in_air))
    shares = dict(zip(REGIONS, found.loop.shares, strict=True))
    assert shares["air"] < 0.4 and shares["dense matter"] > 0.8 and "% in air" in found.notes[-1]


@pytest.mark.parametrize("is_blurred", [True, False])
def test_a_blur_of_the_noise_alone_is_not_undone(is_blurred):
    geometry = lf.ParallelGeometry(96, 240, 98, 1 / 96)
    fine = geometry.replace(detectors=3 * 98, detector_spacing=1 / 288, axis=None)
    clean = lf.data.shepp_logan(0.47).sinogram(fine).reshape(240, 98, 3).mean(-1)
    noise = lf.data.noise.blurred(GaussianNoise(0.002)(0 * clean), 0.6)
    loop, parts = loop_on((lf.data.noise.blurred(clean, 0.6 * is_blurred) + noise)[None], geometry)
    assert loop.statistics.blur == pytest.approx(0.6, abs=0.1)
    assert (checked_blur(loop, parts, [0]).loop.statistics.blur > 0) == is_blurred


def test_shares_are_saved_and_give_auto_at_zero(tmp_path):
    scan = GaussianNoise(0.5)(DISCS.sinogram(GEOMETRY))
    loop = lf.FilterLoop(GEOMETRY, 2).requires_grad_(False)
    torch.testing.assert_close(loop.with_shares([0] * 4)(scan), loop.under_auto()(scan))
    (some := loop.with_shares([1, 0.2, 0.5, 1])).save(tmp_path / "loop.npz")
    assert torch.equal(lf.load(tmp_path / "loop.npz")(scan), some(scan)) and not torch.equal(some(scan), loop(scan))
    with pytest.raises(lf.InputError, match="one number for each"):
        lf.FilterLoop(GEOMETRY, shares=[1])
