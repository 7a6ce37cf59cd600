import numpy as np
import pytest
import torch
from algotom.prep.filtering import fresnel_filter

from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import phase, row_bands

ROWS, VIEWS, CELLS, FINER = 72, 120, 96, 4
CELL, KEV, DISTANCE, RATIO = 2e-3, 20.0, 15.0, 500.0  # Lengths are in mm.
WAVELENGTH = 1.239842e-6 / KEV
RADIUS, ATTENUATION, OFF_AXIS = 22 * CELL, 2.0, 9 * CELL


@pytest.fixture(scope="module")
def transmissions():
    """A ball beside the axis, propagated by Fresnel's integral on a finer grid, as (views, rows, cells)."""
    z, x = (((np.arange(FINER * count) + 0.5) / FINER - count / 2) * CELL for count in (ROWS, CELLS))
    squares = np.fft.fftfreq(len(z), CELL / FINER)[:, None] ** 2 + np.fft.fftfreq(len(x), CELL / FINER) ** 2
    propagator, frames = np.exp(-1j * np.pi * WAVELENGTH * DISTANCE * squares), []
    for angle in np.arange(VIEWS) * np.pi / VIEWS:
        lines = (
            2 * ATTENUATION * np.sqrt(np.maximum(RADIUS**2 - z[:, None] ** 2 - (x - OFF_AXIS * np.cos(angle)) ** 2, 0))
        )
        wave = np.fft.ifft2(np.fft.fft2(np.exp(-lines / 2 * (1 + 1j * RATIO))) * propagator)
        frames.append((np.abs(wave) ** 2).reshape(ROWS, FINER, CELLS, FINER).mean((1, 3)))
    return np.stack(frames)


def written(scanner, transmissions, photons=50000, **others):
    arrays = {
        "exchange/data": scanner.random.poisson(photons * transmissions).astype(np.float32),
        "exchange/data_white": np.full((2, ROWS, CELLS), photons, np.float32),
        "exchange/theta": np.arange(VIEWS) * 180 / VIEWS,
        "measurement/instrument/detector/actual_pixel_size_x": (1e3 * CELL, "um"),
        "measurement/instrument/monochromator/energy": (1e3 * KEV, "eV"),
        "measurement/instrument/detector/distance": (DISTANCE / 1e3, "m"),
    }
    return scanner.hdf5({name: value for name, value in (arrays | others).items() if value is not None})


def from_centre():
    z, y, x = np.meshgrid(
        *((np.arange(count) - (count - 1) / 2) * CELL for count in (ROWS, CELLS, CELLS)), indexing="ij"
    )
    return np.sqrt((x - OFF_AXIS) ** 2 + y**2 + z**2) / RADIUS


def test_a_propagated_ball_comes_back_with_its_attenuation(cli, scanner, transmissions):
    said = cli("reconstruct", written(scanner, transmissions), "-o", "ball.npy", "--paganin", RATIO)
    assert "20 keV, 15 mm and cells of 2 um" in said and "warning" not in said
    per_mm, distances = 1e3 * np.load("ball.npy"), from_centre()
    assert per_mm[distances < 0.7].mean() == pytest.approx(ATTENUATION, rel=0.02)
    assert np.abs(per_mm[(distances > 1.2) & (distances < 1.5)]).mean() < 0.02 * ATTENUATION


def test_the_filter_is_algotoms_in_any_bands(scanner, transmissions, monkeypatch):
    monkeypatch.setattr(row_bands, "_IN_MEMORY", 0)
    monkeypatch.setattr(phase, "_LEAST_BAND", 1)
    plan = Reconstruction(read_scan(written(scanner, transmissions, 1e9)), paganin=RATIO, skip="all")
    ratio = np.pi * WAVELENGTH * DISTANCE * RATIO / CELL**2
    theirs = -np.log([fresnel_filter(frame, ratio, dim=2, pad=0, apply_log=False) for frame in transmissions])
    ours = plan.sinograms()
    np.testing.assert_allclose(ours.permute(1, 0, 2), theirs, atol=2e-3 * theirs.max())
    assert torch.equal(plan.sinograms(40, 41), ours[40:41])


@pytest.mark.filterwarnings("error")
def test_auto_removes_some_of_the_smoothed_noise(scanner, transmissions):
    scan, truth = read_scan(written(scanner, transmissions, 100)), ATTENUATION * (from_centre() < 1)
    auto, plain = (Reconstruction(scan, name, paganin=RATIO).images().numpy() for name in ("auto", "ram-lak"))
    assert np.mean((1e3 * auto - truth) ** 2) < 0.9 * np.mean((1e3 * plain - truth) ** 2)


def test_what_is_missing_or_in_another_unit_is_named(cli, scanner, transmissions):
    path = written(scanner, transmissions, **{"measurement/instrument/monochromator/energy": None})
    words = ("reconstruct", path, "-o", "x.npy", "--slices", "30:31")
    cli(*words, "--paganin", 100, fails="Pass --energy KEV.")
    cli(*words, "--energy", 20, fails="--paganin")
    cli(*words, "--paganin", -1, fails="above zero")
    cli(*words, "--paganin", 100, "--energy", 20, "--detector-spacing", 2e-6, fails="wider than the detector")
    assert "next to nothing" in cli(*words, "--paganin", 100, "--energy", 20, "--detector-spacing", 2)
