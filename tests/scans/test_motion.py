import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.corrections.motion.sideways import find_shifts
from learnfbp.scans.mismatch import RowGeometry
from learnfbp.scans.resampling import shifted, shifted_views

CELLS, AXIS, HALF = 112, 56.3, np.arange(150) * np.pi / 150
BALLS = [(2, -1, 0, 34, 1), (15, 9, 4, 8, 1.5), (-17, 5, -7, 6, -0.8), (-3, -20, 9, 5, 2), (8, -12, -11, 4, 2)]


def balls(angles, heights=(0.0,), sideways=0.0, upwards=0.0, pitch=0.0, noise=0.01):
    """Exact line integrals, (slices, views, cells), of a sample that has moved in each view."""
    places = np.arange(CELLS) - AXIS - np.reshape(sideways, (-1, 1))
    fan = np.arctan(places * pitch)
    turn, offsets = angles[:, None] - fan, np.sin(fan) / pitch if pitch else places
    z = np.reshape(heights, (-1, 1, 1)) - np.reshape(upwards, (-1, 1))
    squares = [
        (value, radius**2 - (offsets - x * np.cos(turn) - y * np.sin(turn)) ** 2 - (z - height) ** 2)
        for x, y, height, radius, value in BALLS
    ]
    lines = sum(0.03 * value * np.sqrt(np.maximum(square, 0)) for value, square in squares)
    return (lines + np.random.default_rng(0).normal(0, noise, lines.shape)).astype(np.float32)


def seen(shifts, angles):
    swing = np.column_stack([angles**0, np.cos(angles), np.sin(angles)])
    return shifts - swing @ np.linalg.lstsq(swing, shifts)[0]


MOTIONS = {
    "drift": lambda random, times: 12 * times**3,
    "jitter": lambda random, times: random.normal(0, 0.7, len(times)),
    "slip": lambda random, times: 3.0 * (times > 0.4),
    "leaps": lambda random, times: random.normal(0, 5, len(times)),
}


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize(("half_turns", "pitch"), [(1, 0), (2, 0), (2, 0.004)], ids=["half", "full", "fan"])
def test_sideways_shifts_are_found_to_a_fraction_of_a_cell(motion, half_turns, pitch):
    angles = HALF * half_turns
    shifts = seen(MOTIONS[motion](np.random.default_rng(1), np.linspace(0, 1, len(angles))), angles)
    found = find_shifts(balls(angles, (-8, 0, 8), shifts, pitch=pitch), RowGeometry(angles, AXIS + 1, pitch))
    assert np.std(found - shifts) < 0.1


@given(seed=st.integers(0, 2**32), noise=st.sampled_from([0, 0.01, 0.2]), half_turns=st.sampled_from([1, 2]))
def test_an_uneven_beam_and_hardening_are_no_motion(seed, noise, half_turns):
    random, angles = np.random.default_rng(seed), HALF * half_turns
    lines = balls(angles, noise=0)
    ramps = random.normal(0, 0.01, (len(angles), 1)) * np.linspace(-1, 1, CELLS)
    lines = lines - random.uniform(0, 0.1) * lines**2 + ramps + random.normal(0, noise, lines.shape)
    assert find_shifts(lines.astype(np.float32), RowGeometry(angles, AXIS)) is None


def plan(folder, lines, angles=HALF, **options):
    np.save(folder / "a.npy", lines)
    return Reconstruction(read_scan(folder / "a.npy", layout="sinograms", angles=angles), "hann", **options)


@pytest.mark.parametrize("size", [0.4, 2.0])
def test_motion_in_both_directions_is_undone_in_any_block(tmp_path, size):
    random, heights = np.random.default_rng(2), np.arange(40) - 19.5
    sideways, upwards = seen(random.normal(0, size, 150), HALF), random.normal(0, size, 150)
    still = plan(tmp_path, balls(HALF, heights), skip="all", axis=AXIS).images(12, 28)
    moved = balls(HALF, heights, sideways, upwards - np.median(upwards))
    with pytest.warns(lf.LearnFBPWarning) if size > 1 else np.errstate():
        left = plan(tmp_path, moved, skip="motion").images(12, 28)
    mended = plan(tmp_path, moved)
    assert (mended.images(12, 28) - still).norm() < 0.5 * (left - still).norm()
    assert np.std(mended.recipe.shifts["along the axis, in rows"] - upwards) < 0.1
    assert mended.geometry.axis == pytest.approx(AXIS, abs=0.1)
    assert torch.equal(mended.sinograms(20, 21), mended.sinograms(15, 25)[5:6])


def test_a_still_volume_is_left_alone(tmp_path):
    notes = plan(tmp_path, balls(HALF, np.arange(40) - 19.5, noise=0)).notes
    assert [note for note in notes if note.startswith("Motion")] == ["Motion: none sideways."]


def test_a_helical_scan_is_named_and_nothing_else_is_blamed(tmp_path):
    angles = np.arange(300) * np.pi / 75
    with pytest.warns(lf.LearnFBPWarning) as caught:
        plan(tmp_path, balls(angles, np.arange(16), upwards=np.linspace(-10, 22, 300)), angles)
    assert ["helical" in str(one.message) and "about 3" in str(one.message) for one in caught] == [True]


@given(seed=st.integers(0, 2**32))
def test_each_view_is_shifted_as_it_would_be_alone(seed):
    random = np.random.default_rng(seed)
    sinograms, distances = random.normal(size=(2, 5, 40)), random.uniform(-6, 6, 5)
    alone = np.stack([shifted(sinograms[:, view], distances[view]) for view in range(5)], axis=1)
    np.testing.assert_allclose(shifted_views(sinograms, distances)[..., 7:-7], alone[..., 7:-7], atol=1e-12)
