import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.data import Ellipse, GaussianNoise, Phantom, shepp_logan
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.alignment.turn import guess_angles


def guessed(sinogram):
    return guess_angles(sinogram.numpy()[None], np.arange(len(sinogram)), len(sinogram), 0.0).value


@pytest.mark.parametrize("span", [np.pi, 2 * np.pi], ids=["half", "full"])
@pytest.mark.parametrize("includes_end", [False, True])
@pytest.mark.parametrize("zoom", [1, 2.5], ids=["within", "wider"])
@given(views=st.integers(90, 240), start=st.floats(0, 6), axis=st.floats(58, 70), level=st.sampled_from([0, 0.002]))
def test_the_turn_is_told_from_the_views(lopsided, span, includes_end, zoom, views, start, axis, level):
    angles = np.linspace(0, span, views, endpoint=includes_end)
    sinogram = lopsided.scaled(1, zoom).sinogram(lf.ParallelGeometry(128, start + angles, 128, axis=axis))
    missed = abs(guessed(GaussianNoise(level)(sinogram))[-1] - angles[-1]) / angles[1]
    assert missed < (1.1 if level > 0 or views % 10 == 1 else 1e-6)  # In doubt about the last step, the count decides.


@pytest.mark.parametrize("phantom", [shepp_logan(0.45), Phantom([Ellipse(1, (0.4, 0.2))])], ids=["head", "ellipse"])
@pytest.mark.parametrize("span", [np.pi, 2 * np.pi])
@pytest.mark.parametrize("views", [180, 181])
def test_symmetry_does_not_mislead(phantom, span, views):
    geometry = lf.ParallelGeometry(128, np.linspace(0, span, views, endpoint=views == 181), 128)
    assert guessed(GaussianNoise(0.002)(phantom.sinogram(geometry))) == pytest.approx(geometry.angles)


@pytest.mark.parametrize("views", [240, 241])
def test_an_offset_detector_without_angles(scanner, views):
    phantom = scanner.phantom.scaled(0.5, 2)
    data = scanner.counts(scanner.lines(np.arange(views) * 1.5, phantom, axis=82.6))
    assert scanner.is_right(scanner.exchange(data, theta=None), phantom=phantom)
    assert "Offset detector" in scanner.notes and f"0 to {(views - 1) * 1.5:g} degrees" in scanner.notes


def test_a_fan_beam_without_angles(tmp_path, lopsided, fan_sinogram):
    angles = np.linspace(0, 2 * np.pi, 201)
    np.save(tmp_path / "a.npy", fan_sinogram(lopsided, angles, (np.arange(128) - 63.5) * 0.016, 1.2, 2.4))
    plan = Reconstruction(read_scan(tmp_path / "a.npy", fan=(1.2, 2.4), detector_spacing=0.016))
    assert any("0 to 360 degrees" in note for note in plan.notes)


@pytest.mark.parametrize("degrees", [np.arange(100) * 1.2, np.arange(180) * 1.5, np.arange(120) * 111.2461 % 180])
def test_views_that_are_no_half_or_full_circle_need_angles(tmp_path, lopsided, degrees):
    np.save(tmp_path / "a.npy", lopsided.sinogram(lf.ParallelGeometry(96, np.radians(degrees), 96)))
    with pytest.raises(lf.InputError, match="--angle-range"):
        Reconstruction(read_scan(tmp_path / "a.npy"))


def test_contradicted_angles_are_refused_if_no_whole_arc_explains_the_views(scanner):
    scan = scanner.exchange(scanner.counts(scanner.lines(1.95 * scanner.half)))
    with pytest.raises(lf.InputError, match=r"look like a full circle.*--angle-range 0 357"):
        scanner.error(scan)


def test_angles_that_the_views_contradict_are_noticed(scanner):
    scan = scanner.exchange(scanner.counts(scanner.lines(2 * scanner.half)))
    with pytest.warns(lf.LearnFBPWarning, match=r"look like a full circle.*that the views show is used"):
        mended = scanner.error(scan)
    assert mended == pytest.approx(scanner.error(scan, angles=np.radians(2 * scanner.half)), rel=1e-3)
    with pytest.warns(lf.LearnFBPWarning) as caught:
        scanner.error(scan, angles=np.radians(scanner.half))
    assert any("look like a full circle" in str(warning.message) for warning in caught)


def test_a_sample_that_moves_is_noticed_under_any_filter(scanner):
    lines = np.concatenate(
        [scanner.lines(scanner.half), scanner.lines(scanner.half + 180, scanner.phantom.scaled(1, 0.95))]
    )
    with pytest.warns(lf.LearnFBPWarning, match="inconsistent"):
        Reconstruction(read_scan(scanner.exchange(scanner.counts(lines), theta=scanner.full)), "hann")


@pytest.mark.parametrize("zoom", [0.3, 1])
@pytest.mark.parametrize("unit", [1, 1.37e-5])
def test_counts_without_flats_are_recognised(scanner, zoom, unit):
    phantom = scanner.phantom.scaled(1 / zoom, zoom)
    scanner.beam = 30000 * (1 - 0.3 * np.linspace(-1, 1, 96) ** 2)
    np.save(scanner.folder / "a.npy", (scanner.counts(scanner.lines(phantom=phantom)) - 200.0) * unit)
    with pytest.warns(lf.LearnFBPWarning, match="taken as intensities"):
        assert scanner.error(scanner.folder / "a.npy", phantom=phantom, layout="projections") < 0.15


def test_transmissions_of_a_wide_sample_need_a_word_and_keep_their_scale(scanner):
    lines = scanner.lines(phantom=scanner.phantom.scaled(0.5, 2))
    np.save(scanner.folder / "a.npy", np.exp(-lines[:, 0]))
    with pytest.raises(lf.InputError, match="--values"):
        read_scan(scanner.folder / "a.npy")
    np.testing.assert_allclose(
        read_scan(scanner.folder / "a.npy", values="intensities").sinograms()[0], lines[:, 0], atol=1e-5
    )


def test_data_that_was_divided_by_its_flats_already_is_refused(scanner):
    with pytest.raises(lf.InputError, match="already"):
        read_scan(scanner.exchange(scanner.lines()))


def test_swapped_flats_and_darks_are_refused(scanner):
    with pytest.raises(lf.InputError, match="swapped"):
        scanner.error(scanner.exchange(data_white=scanner.darks(), data_dark=scanner.flats()))


def test_transposed_counts_are_blamed_on_their_axes(scanner):
    tifffile.imwrite(scanner.folder / "a.tif", scanner.counts()[:, 0].T)
    with pytest.raises(lf.InputError, match="--transpose"):
        read_scan(scanner.folder / "a.tif")
    np.savez(scanner.folder / "a.npz", sino=scanner.lines()[:, 0].T, anglesRad=np.radians(scanner.half) + 100 * np.pi)
    assert scanner.is_right(scanner.folder / "a.npz")


@pytest.mark.parametrize("as_counts", [False, True])
def test_a_horizontal_axis_is_noticed(scanner, as_counts):
    zooms = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 40) ** 2, 1e-6))
    upright = np.stack([scanner.lines(phantom=scanner.phantom.scaled(1, zoom))[:, 0] for zoom in zooms], axis=1)
    stack = scanner.random.poisson(5000 * np.exp(-upright)) if as_counts else upright
    np.savez(scanner.folder / "a.npz", projections=stack.swapaxes(1, 2), theta=scanner.half)
    with pytest.raises(lf.InputError, match=r"along the rows.*--transpose"):
        read_scan(scanner.folder / "a.npz")
    scan = read_scan(scanner.folder / "a.npz", transpose=True, values="intensities" if as_counts else None)
    torch.testing.assert_close(scan.sinograms(20, 21)[0], torch.from_numpy(upright[:, 20]), atol=0.15, rtol=0)
