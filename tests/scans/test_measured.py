"""Public scans, as their makers saved them, with no flags."""

import numpy as np
import pytest

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")


@pytest.fixture
def plan(real_data):
    return lambda name, *arguments: Reconstruction(read_scan(real_data / "scans" / name), *arguments)


def test_the_wood_is_a_full_circle(plan):
    geometry = plan("wood.tif").geometry
    assert np.degrees(geometry.angles[-1]) > 359 and geometry.axis == pytest.approx(284, abs=0.5)


def test_the_dendrites_grains_are_no_noise(plan):
    dendrite = plan("dendrite.mat")
    assert dendrite.geometry.axis == pytest.approx(627.75, abs=1)
    sinogram = dendrite.sinograms()[0].numpy()
    spectrum = np.abs(np.fft.fft2((sinogram - sinogram.mean()) * np.outer(np.hanning(360), np.hanning(1260)))) ** 2
    empty_wedge = np.sqrt(spectrum[120:240, 3:20].mean() / (360 * 1260 * 0.375**2))
    assert dendrite.model.filter_for(dendrite.sinograms()[0]).noise_level == pytest.approx(empty_wedge, rel=0.2)


@pytest.mark.parametrize("name", ["pin", "projections.mrc"])
def test_the_pin(plan, name):
    pin = plan(name)
    assert np.ptp(pin.geometry.angles) == pytest.approx(np.pi, abs=1e-3) and "Tilt: none." in pin.notes
    image = pin.images(67, 68)[0].numpy()
    assert image.max() == pytest.approx(0.114, rel=0.08) and abs(image[:12, 60:100].mean()) < 0.002


def test_the_stxm_scan_is_as_sharp_as_under_hann(plan):
    auto, hann = (np.abs(np.diff(plan("stxm.nxs", name).images()[0].numpy())).max() for name in ("auto", "hann"))
    assert auto > 0.95 * hann


def test_diamonds_links(plan):
    assert np.degrees(plan("diad/k11-18014.nxs").geometry.angles)[[0, -1]] == pytest.approx([90, 270], abs=0.1)
    with pytest.raises(lf.InputError, match=r"pco1-24888\.hdf"):
        plan("24888.nxs")


def test_the_slits_scan_names_its_arc_and_is_a_tube_in_air(real_data):
    with pytest.raises(lf.InputError, match=r"about 74\d.*--angle-range"):
        Reconstruction(read_scan(real_data / "scans" / "slits.tif"))
    tube = Reconstruction(read_scan(real_data / "scans" / "slits.tif", angle_range=(0, np.radians(749))))
    image, radii = tube.images()[0].numpy(), np.hypot(*tube.geometry.pixel_positions())
    assert np.abs(image[(radii > 350) & (radii < 570)]).mean() < 0.03 * image.max()


def test_the_needle_lies_on_its_side_and_is_sharp_once_aligned(real_data):
    path = real_data / "scans" / "needle" / "HAADF.mrc"
    with pytest.raises(lf.InputError, match="--transpose"):
        read_scan(path)
    plans = (Reconstruction(read_scan(path, transpose=True), "hann", skip=skip) for skip in ((), "motion"))
    aligned, blurred = (np.abs(np.diff(plan.images(115, 116)[0].numpy())).max() for plan in plans)
    assert aligned > 2 * blurred
