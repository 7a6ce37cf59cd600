"""Guesses that the mismatch decides, and faults that can only be named."""

import re
import warnings

import numpy as np
import pytest
import tifffile

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import Ellipse, GaussianNoise, Phantom
from learnfbp.scans import Reconstruction, read_scan

FAN, SPACING = (1.2, 2.4), 0.012


def said(scanner, path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        scanner.error(path, **options)
    return [str(one.message) for one in caught]


@pytest.mark.parametrize(("views", "degrees"), [(360, 720), (300, 540), (21, 360), (20, 180)])
def test_several_turns_and_few_views_need_no_angles(scanner, views, degrees):
    angles = np.arange(views) * degrees / views
    assert not said(scanner, scanner.exchange(scanner.counts(scanner.lines(angles)), theta=None))
    assert np.degrees(scanner.plan.geometry.angles) == pytest.approx(angles)


@pytest.mark.parametrize("turn", ["half", "full"])
@pytest.mark.parametrize("has_angles", [False, True])
def test_a_bare_rod_beside_the_axis(scanner, turn, has_angles):
    rod, angles = Phantom([Ellipse(0.02, (36, 36), (1.5, -2))]), getattr(scanner, turn)
    path = scanner.exchange(scanner.counts(scanner.lines(angles, rod)), theta=angles if has_angles else None)
    assert not said(scanner, path)
    assert np.degrees(scanner.plan.geometry.angles) == pytest.approx(angles)
    assert scanner.error(path, phantom=rod) < 1.01 * scanner.error(path, "all", phantom=rod)


def test_the_error_for_another_arc_names_it(scanner):
    with pytest.raises(lf.InputError, match="--angle-range") as refusal:
        scanner.error(scanner.exchange(scanner.counts(scanner.lines(np.linspace(0, 415, 200))), theta=None))
    assert float(re.search(r"about (\S+) degrees", str(refusal.value))[1]) == pytest.approx(415, abs=1)


@pytest.mark.parametrize("last", [358.5, 230])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_angles", [False, True])
def test_the_direction_of_a_fan(tmp_path, lopsided, fan_sinogram, last, sign, has_angles):
    angles = np.radians(np.linspace(0, last, 240))
    sinogram = fan_sinogram(lopsided, sign * angles, (np.arange(160) - 82.3) * SPACING, *FAN)
    np.save(tmp_path / "a.npy", GaussianNoise(0.003)(sinogram))
    scan = read_scan(tmp_path / "a.npy", angles=angles if has_angles else None, detector_spacing=SPACING, fan=FAN)
    with warnings.catch_warnings(record=True, action="always") as caught:
        plan = Reconstruction(scan, size=128)
    assert metrics.relative_l2_error(plan.images()[0], lopsided.image(plan.geometry, 3)) < 0.09
    assert ("other way" in "".join(plan.notes)) == (sign < 0)
    assert len(caught) == (last < 300 and not has_angles)


def test_a_fan_with_a_centred_rod_keeps_its_direction(tmp_path, fan_sinogram):
    angles, rod = np.radians(np.arange(240) * 1.5), Phantom([Ellipse(1, (0.3, 0.3))])
    np.save(tmp_path / "a.npy", GaussianNoise(0.003)(fan_sinogram(rod, angles, (np.arange(160) - 80) * SPACING, *FAN)))
    plan = Reconstruction(read_scan(tmp_path / "a.npy", angles=angles, detector_spacing=SPACING, fan=FAN))
    assert "other way" not in "".join(plan.notes)


@pytest.mark.parametrize("gain", [1.5, 2.0])
def test_unsigned_counts_that_were_stored_as_signed(scanner, gain):
    data, flats = scanner.counts(gain=gain).astype(np.int16), scanner.flats(gain=gain).astype(np.int16)
    assert scanner.is_right(scanner.exchange(data, data_white=flats, data_dark=scanner.darks().astype(np.int16)))
    assert "read as unsigned" in scanner.notes


def test_values_that_are_truly_signed_stay_so(scanner):
    lines = scanner.lines()[:, 0]
    values = np.round(lines / lines.max() * 60000 - 30000)
    np.save(scanner.folder / "a.npy", values.astype(np.int16))
    assert np.array_equal(read_scan(scanner.folder / "a.npy").sinograms()[0], values)


@pytest.mark.parametrize("shaded", [(6, 5), (7, 0)])
def test_counts_between_slits(scanner, shaded):
    phantom, cells = scanner.phantom.scaled(1, 0.8), np.arange(scanner.cells)
    lit = np.clip(np.minimum(cells - shaded[0] + 2, scanner.cells + 1 - shaded[1] - cells) / 2, 0.002, 1)
    counts = scanner.random.poisson(20000 * lit * np.exp(-scanner.lines(phantom=phantom)[:, 0]))
    tifffile.imwrite(scanner.folder / "a.tif", counts.astype(np.uint16))
    with pytest.warns(lf.LearnFBPWarning, match="taken as intensities"):
        assert scanner.error(scanner.folder / "a.tif", phantom=phantom) < 0.09


def test_whole_line_integrals_of_a_tube_are_no_slits(scanner):
    tube = Phantom([Ellipse(1, (42, 42)), Ellipse(-1, (36, 36)), Ellipse(1, (5, 5), (10, 3))])
    np.save(scanner.folder / "a.npy", (20 + 100 * scanner.lines(phantom=tube)[:, 0]).astype(np.uint16))
    assert not read_scan(scanner.folder / "a.npy").is_counts


def saturated(s):
    return s.exchange(np.minimum(s.counts(), 25000), data_white=np.minimum(s.flats(), 25000))


def opaque(s):
    return s.exchange(s.counts(s.lines(phantom=Phantom([*s.phantom.shapes, Ellipse(3, (4, 4), (12, -8))]))))


def offset_on_half_a_turn(s):
    return s.exchange(s.counts(s.lines(phantom=s.phantom.scaled(0.5, 2), axis=82.6)))


def wrong_arc(s):
    return s.exchange(s.counts(s.lines(s.half / 2 * 4)))


NAMED = {saturated: "saturated", opaque: "opaque", offset_on_half_a_turn: "360", wrong_arc: "--angle-range 0 357"}


@pytest.mark.parametrize("fault", NAMED)
def test_a_fault_that_cannot_be_mended_is_named_and_nothing_else_is_blamed(scanner, fault):
    first, *others = said(scanner, fault(scanner), angles=np.radians(scanner.half))
    assert NAMED[fault] in first and not others
    assert "dead cells" not in scanner.notes.replace("no dead cells", "")


def test_a_simulation_without_noise_is_not_saturated(scanner):
    data, flats = np.round(40000 * np.exp(-scanner.lines())), np.full((1, 6, 96), 40000)
    assert not said(scanner, scanner.exchange(data, data_white=flats, data_dark=None))


def test_a_wrong_axis_is_named_with_the_right_one(scanner):
    path = scanner.exchange(scanner.counts(scanner.lines(scanner.full)), theta=scanner.full)
    with pytest.warns(lf.LearnFBPWarning, match=r"--axis 49\.2"):
        Reconstruction(read_scan(path), axis=47)


@pytest.mark.parametrize("wall", [0.01, 0.04, 0.15])
@pytest.mark.parametrize("level", [0, 0.005])
def test_line_integrals_of_a_centred_tube_are_no_slits(tmp_path, wall, level):
    tube = Phantom([Ellipse(2, (0.4, 0.4)), Ellipse(-2, (0.4 - wall, 0.4 - wall))])
    np.save(tmp_path / "a.npy", 0.1 + GaussianNoise(level)(tube.sinogram(lf.ParallelGeometry(512, 90, 512))))
    assert not read_scan(tmp_path / "a.npy").is_counts
