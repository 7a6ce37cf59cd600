import functools

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import Ellipse, Phantom, PoissonNoise, Rectangle, shepp_logan
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.resampling import filled, shifted


def lit_darks(s):
    return s.exchange(data_dark=np.concatenate([s.darks(3), s.flats(4)]))


def shut_flats(s):
    return s.exchange(data_white=np.concatenate([s.flats(3), s.darks(2), s.flats(1, 0.7)]))


def drifting_pattern(s):
    change = 0.1 * s.random.normal(size=(s.rows, s.cells))
    data = s.counts(gain=1 + change * np.linspace(0, 1, 120)[:, None, None])
    return s.exchange(data, data_white=np.concatenate([s.flats(4), s.flats(4, 1 + change)]))


def flicker(s):
    return s.exchange(s.counts(gain=s.random.uniform(0.6, 0.9, (120, 1, 1))))


def moving_beam(s):
    return s.exchange(s.counts(gain=s.random.uniform(0.3, 1.7, (120, s.rows, 1))))


def lost_views(s):
    data = s.counts()
    data[30:33], data[70], data[90] = s.counts(gain=0.002)[30:33], 0, s.flats(1)[0]
    return s.exchange(data)


def stuck_cells(s):
    data = s.counts()
    data[:, :, 30], data[:, 2, 60:62] = 60000, 5000
    data[:, 4, 40] = s.random.integers(300, 60000, 120)
    return s.exchange(data)


def zingers(s):
    data = s.counts()
    data[s.random.random(data.shape) < 0.003] = 65535
    data[50:52, 1, 44] = data[0, 2, 50] = data[80, 3, 40:42] = 65535
    return s.exchange(data)


def flicker_among_zingers(s):
    data = s.counts(gain=s.random.uniform(0.3, 0.45, (120, 1, 1)))
    data[s.random.random(data.shape) < 0.002] = 65535
    return s.exchange(data)


def with_gain(change):
    @functools.wraps(change)
    def make(s):
        gain = np.ones((120, 1, s.cells))
        change(gain, s.random)
        return s.exchange(s.counts(gain=gain))

    return make


@with_gain
def weak_stripes(gain, random):
    gain += 0.02 * random.normal(size=96)


@with_gain
def narrow_stripes(gain, _):
    gain[..., 38], gain[..., 66:68] = 0.8, 1.1


@with_gain
def wide_stripe(gain, _):
    gain[..., 58:67] = 0.88


@with_gain
def partial_stripe(gain, _):
    gain[20:70, :, 60] = 0.75


def sheared(s):
    axes = s.axis + np.linspace(-2, 2, s.rows)
    return s.exchange(s.counts(np.stack([s.lines(axis=axis)[:, 0] for axis in axes], axis=1)))


# Each fault, the corrections that mend it, and the error that may remain.
FAULTS = {
    lit_darks: ("flats", 0.072),
    shut_flats: ("flats,beam", 0.072),
    drifting_pattern: ("flats", 0.072),
    flicker: ("beam", 0.072),
    moving_beam: ("beam", 0.075),
    lost_views: ("beam", 0.075),
    stuck_cells: ("dead,rings", 0.075),
    zingers: ("zingers", 0.072),
    flicker_among_zingers: ("beam", 0.072),
    weak_stripes: ("rings", 0.095),
    narrow_stripes: ("rings", 0.072),
    wide_stripe: ("rings", 0.08),
    partial_stripe: ("rings", 0.072),
    sheared: ("tilt", 0.075),
}


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_mended_by_its_correction_in_any_block(scanner, fault):
    path, (steps, most) = fault(scanner), FAULTS[fault]
    assert scanner.error(path) < most
    assert torch.equal(scanner.plan.sinograms(2, 3), scanner.plan.sinograms()[2:3])
    assert scanner.error(path, skip=steps) > 1.2 * most
    assert f"Skipped: {steps.replace(',', ', ')}." in scanner.notes


def test_nan_and_infinity_are_filled_in_any_slice(scanner):
    lines = np.tile(scanner.lines().swapaxes(0, 1), (5, 1, 1))
    lines[0, :, 40], lines[0, 7, 50:53], lines[0, 60] = np.nan, np.inf, -np.inf  # No trial slice has any.
    np.save(scanner.folder / "a.npy", lines)
    with pytest.warns(lf.LearnFBPWarning, match="filled in"):
        assert scanner.is_right(scanner.folder / "a.npy", layout="sinograms")


def test_a_turned_detector_is_levelled(tmp_path):
    """Balls under a detector that is turned by 3 degrees, against the same scan with it upright."""
    balls = [(20, 5, -9, 7), (-22, 12, 2, 6), (3, -25, 8, 7), (-8, 24, -3, 5), (0, 0, 0, 20)]
    angles, rows, cells = np.linspace(0, np.pi, 91)[:, None, None], np.arange(32)[:, None] - 15.5, np.arange(80) - 39.5
    images = []
    for turn in (0, np.radians(3)):
        across, up = cells * np.cos(turn) - rows * np.sin(turn), rows * np.cos(turn) + cells * np.sin(turn)
        squares = [
            r**2 - (across - x * np.cos(angles) - y * np.sin(angles)) ** 2 - (up - z) ** 2 for x, y, z, r in balls
        ]
        np.save(tmp_path / "a.npy", 0.02 * np.sqrt(np.maximum(squares, 0)).sum(0))
        plan = Reconstruction(read_scan(tmp_path / "a.npy", layout="projections"), "hann")
        images.append(plan.images())
    assert any("levelled" in note for note in plan.notes)
    assert (images[1] - images[0]).norm() < 0.05 * images[0].norm()
    assert torch.equal(plan.sinograms(20, 21), plan.sinograms()[20:21])


def test_a_given_axis_that_is_not_the_middle_slices_is_obeyed(scanner):
    with pytest.warns(lf.LearnFBPWarning, match="tilted"):
        plan = Reconstruction(read_scan(sheared(scanner)), axis=scanner.axis + 2)
    assert metrics.relative_l2_error(plan.images()[-1], scanner.phantom.image(plan.geometry, 3)) < 0.08


def disc(value, radius, x=0.0, y=0.0):
    return Ellipse(value, (radius, radius), (x, y))


CLEAN = {
    "centred tube": Phantom([disc(2, 0.4), disc(-2, 0.36)]),
    "nearly centred tube": Phantom([disc(2, 0.4, 0.004, 0.008), disc(-2, 0.38, 0.004, 0.008)]),
    "rolled foil": Phantom([disc((-1) ** turn, 0.45 - 0.02 * turn) for turn in range(21)]),
    "fills the detector": Phantom([disc(1, 0.499), disc(1, 0.1, 0.2)]),
    "three detectors wide": Phantom([disc(0.3, 1.5, 0.05), disc(3, 0.1, 0.2)]),
    "wires and a plate": Phantom([disc(1, 0.4), disc(20, 0.006, 0.2), Rectangle(5, (0.2, 0.005), (0, 0.1))]),
    "head": shepp_logan(0.48),
}


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("angles", [60, 180, np.arange(200) * np.pi / 100], ids=["few", "half", "full"])
@pytest.mark.parametrize("photons", [1e12, 1000])
def test_no_harm_to_clean_scans(tmp_path, name, angles, photons):
    geometry = lf.ParallelGeometry(128, angles, 128, axis=63.8)
    phantom = CLEAN[name].scaled(1.5 / float(CLEAN[name].sinogram(geometry).max()))
    np.save(tmp_path / "a.npy", PoissonNoise(photons)(phantom.sinogram(geometry)))
    scan = read_scan(tmp_path / "a.npy", angles=geometry.angles, detector_spacing=1 / 128)
    corrected, plain = (Reconstruction(scan, skip=skip, axis=63.8).images()[0] for skip in ((), "all"))
    truth = phantom.image(geometry, 2)
    assert metrics.psnr(corrected, truth) > metrics.psnr(plain, truth) - 0.1


def test_zingers_in_the_outermost_cells_are_replaced(scanner):
    data = scanner.counts()
    data[30, :, -1] = data[60, :, 0] = 65535
    assert Reconstruction(read_scan(scanner.exchange(data))).corrected()[:, [30, 60], [-1, 0]].abs().max() < 0.05


def test_the_level_end_of_a_wide_sample_is_no_air(tmp_path):
    """Its brightness changes from view to view, as if the beam did. But the rest of the view does not follow."""
    angles, cells = np.arange(200) * np.pi / 200, np.arange(128)
    rim = np.clip((20 - cells) / 10, 0, 1)
    lines = 0.5 + (1 - rim) * np.sin(cells / 50) + 0.05 * rim * np.sin(9 * angles[:, None])
    np.save(tmp_path / "a.npy", lines + np.random.default_rng(0).normal(0, 0.005, lines.shape))
    plan = Reconstruction(read_scan(tmp_path / "a.npy", angles=angles, transpose=False), axis=63.5)
    assert "Beam: left as it is, since the detector sees no air." in plan.notes


def smooth_cylinder(s, detectors, inclusion):
    """The line integrals (views, rows, cells) of a cylinder whose thickest part has 1.2, with a rod in it."""
    radius = detectors * s.cells / 2
    return s.lines(phantom=Phantom([disc(0.6 / radius, radius, 3), disc(inclusion, 6, 9, -5)]))


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize(("detectors", "inclusion"), [(4, 0.1), (6, 0.02), (10, 0.005), (40, 0)])
def test_a_smooth_wide_sample_keeps_its_attenuation(scanner, detectors, inclusion):
    lines = smooth_cylinder(scanner, detectors, inclusion)
    plan = Reconstruction(read_scan(scanner.exchange(scanner.counts(lines))), axis=scanner.axis)
    assert float(plan.corrected().mean()) == pytest.approx(lines.mean(), rel=0.005)


def test_a_smooth_wide_sample_is_not_the_open_beam_of_fractions(scanner):
    lines = smooth_cylinder(scanner, 6, 0.02)
    np.save(scanner.folder / "a.npy", np.exp(-lines))
    scan = read_scan(scanner.folder / "a.npy", layout="projections", values="intensities")
    np.testing.assert_allclose(scan.sinograms().swapaxes(0, 1), lines, atol=1e-5)


@pytest.mark.parametrize("gain", [0.3, 0.8, np.linspace(1, 0.3, 120)[:, None, None]], ids=["third", "weak", "fading"])
def test_a_weak_beam_beside_a_small_rod_is_no_wide_sample(scanner, gain):
    lines = scanner.lines(phantom=Phantom([disc(0.03, 6, 9, -5)]))
    plan = Reconstruction(read_scan(scanner.exchange(scanner.counts(lines, gain))), axis=scanner.axis)
    assert float(plan.corrected().mean()) == pytest.approx(lines.mean(), abs=0.002)


@given(seed=st.integers(0, 2**32), share=st.floats(0, 0.9))
def test_filling_is_linear_interpolation_within_each_view(seed, share):
    random = np.random.default_rng(seed)
    values, cells = random.normal(size=(2, 5, 9)), np.arange(9)
    missing = random.random(values.shape) < share
    missing[..., random.integers(9)] = False
    result = filled(np.where(missing, np.nan, values))
    for index in np.ndindex(2, 5):
        known = ~missing[index]
        np.testing.assert_allclose(result[index], np.interp(cells, cells[known], values[index][known]), atol=1e-12)


@given(distance=st.floats(-9, 9))
def test_shifting_moves_a_smooth_view(distance):
    def bump(centre):
        return np.exp(-(((np.arange(64) - centre) / 4) ** 2))

    np.testing.assert_allclose(shifted(bump(30), distance), bump(30 + distance), atol=0.01)


def test_the_rings_of_the_wood_against_algotom(real_data):
    """Rings are the median over the views of what is narrower than a few cells."""
    from algotom.prep.removal import remove_all_stripe

    def rings(sinogram):
        detail = sinogram - scipy.ndimage.gaussian_filter1d(sinogram, 2)
        return np.median(detail, axis=0).std()

    scan = read_scan(real_data / "scans" / "wood.tif")
    raw, ours = scan.sinograms()[0].numpy(), Reconstruction(scan).sinograms()[0].numpy()
    assert rings(ours) < min(rings(remove_all_stripe(raw)), rings(raw) / 5)


def test_rings_keep_a_round_wall_that_an_offset_panel_sees_on_one_side(tmp_path):
    fan = lf.FanGeometry(182, 240, 128, 400, 400, 1.0, 1.0, axis=20.3)
    shapes = [((91, 91), (0, 0), 1), ((55, 55), (0, 0), 0.5), ((52, 52), (0, 0), -0.5), ((5, 5), (27, 0), 1)]
    lines = 0.007 * lf.data.Phantom(lf.data.Ellipse(value, *rest) for *rest, value in shapes).sinogram(fan).numpy()
    random = np.random.default_rng(0)
    np.save(
        path := tmp_path / "scan.npy",
        lines + random.normal(0, 0.005, (6, 1, 128)) + random.normal(0, 0.01, (6, 240, 128)),
    )
    known = {"cone": (400, 400), "detector_spacing": 1, "layout": "sinograms", "values": "line-integrals"}
    scan = read_scan(path, angles=fan.angles, transpose=False, **known)
    others = "tilt,opening,motion,hardening,scatter,metal"
    mended, left = (Reconstruction(scan, "hann", axis=20.3, size=182, skip=one).images() for one in (others, "all"))
    radii = np.hypot(*fan.pixel_positions())
    contrast = [one[:, abs(radii - 53.5) < 1].mean() - one[:, abs(radii - 47) < 2].mean() for one in (mended, left)]
    assert contrast[0] > 0.92 * contrast[1] and mended[:, radii < 20].std() < 0.8 * left[:, radii < 20].std()
