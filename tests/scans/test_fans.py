"""Fans that are not rebinned: short scans, and filters that were made for a fan."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import GaussianNoise
from learnfbp.scans import Reconstruction, read_scan

FAN, SPACING = (1.2, 2.4), 0.012


def error(plan, phantom):
    inside = torch.from_numpy(np.hypot(*plan.geometry.pixel_positions()) < 0.4)
    return metrics.relative_l2_error(plan.images()[0], phantom.image(plan.geometry, 3), inside)


@pytest.mark.parametrize(("first", "last", "axis"), [(0, 226, 79.5), (40, 280, 84.3), (100, -200, 72.8)])
def test_a_short_scan_finds_its_axis(tmp_path, lopsided, fan_sinogram, first, last, axis):
    angles = np.radians(np.linspace(first, last, 260))
    sinogram = fan_sinogram(lopsided, angles, (np.arange(160) - axis) * SPACING, *FAN)
    np.save(tmp_path / "fan.npy", GaussianNoise(0.002)(sinogram))
    plan = Reconstruction(read_scan(tmp_path / "fan.npy", angles=angles, detector_spacing=SPACING, fan=FAN))
    assert plan.geometry.axis == pytest.approx(axis, abs=0.2)
    assert error(plan, lopsided) < 0.08


def test_a_filter_file_brings_its_fan(cli, lopsided):
    geometry = lf.FanGeometry(100, 240, 160, *FAN, detector_spacing=SPACING, curved=True)
    fbp, sinogram = lf.FBP(geometry, "hann:0.7"), lopsided.sinogram(geometry)
    fbp.save("fan.npz")
    np.save("scan.npy", sinogram)
    cli("reconstruct", "scan.npy", "-o", "out.npy", "--filter", "fan.npz", "--skip", "all")
    np.testing.assert_allclose(np.load("out.npy"), fbp(sinogram), atol=1e-4)
    cli("export", "fan.npz", "--to", "algotom", "-o", "a.npy", fails="fan")


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_200_degrees_of_the_helsinki_scan_give_the_image_of_the_whole(real_data, tmp_path):
    scan = read_scan(real_data / "htc2022" / "htc2022_ta_full.mat")
    whole, views = Reconstruction(scan), np.abs(scan.angles - scan.angles[0]) <= np.radians(200)
    np.save(tmp_path / "cut.npy", scan.sinograms()[0, views])
    cut = read_scan(
        tmp_path / "cut.npy", angles=scan.angles[views], detector_spacing=scan.detector_spacing, fan=scan.fan
    )
    short = Reconstruction(cut, size=whole.geometry.image_size)
    correlation = np.corrcoef(short.images().ravel(), whole.images().ravel())[0, 1]
    print(f"correlation {correlation:.4f}", *short.notes, *whole.notes, sep="\n")
    assert correlation > 0.98
