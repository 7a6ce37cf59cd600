import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from learnfbp.scans import Reconstruction, read_scan


@pytest.fixture
def scan(scanner):
    scanner.exchange(scanner.counts(gain=0.8), name="<b>&.h5")
    return scanner.hdf5({"measurement/instrument/detector/actual_pixel_size_x": (0.65, "microns")}, "<b>&.h5")


def test_a_tiff_carries_its_pixel_size_and_its_record(cli, scan):
    printed = cli("reconstruct", scan, "-o", "a.tif", "--slices", "2:3")
    with tifffile.TiffFile("a.tif") as file:
        assert file.asarray().shape == (1, 96, 96)
        assert file.pages.first.resolution == pytest.approx((1 / 0.65, 1 / 0.65))
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("micron", 0.65)
        (record,) = file.shaped_metadata
    assert record["slices"] == [2, 3] and record["pixel_size"] == 0.65
    assert printed.startswith("\n".join(record["notes"])) and "Beam: scaled" in printed


def test_the_other_formats_have_the_same_record(cli, scan):
    for name in ("a.h5", "a.npy"):
        cli("reconstruct", scan, "-o", name)
    record = json.loads(h5py.File("a.h5")["provenance"][()])
    assert record == json.loads(Path("a.npy.json").read_text()) and record["unit"] == "um"


def test_a_folder_of_slices(cli, scan, monkeypatch):
    cli("reconstruct", scan, "-o", "a.npy")
    cli("reconstruct", scan, "-o", "slices")
    cli("reconstruct", scan, "-o", "slices/", fails="--overwrite")
    cli("reconstruct", scan, "-o", "slices/", "--slices", "3:5", "--overwrite")
    assert sorted(path.name for path in Path("slices").iterdir()) == ["slice_00003.tif", "slice_00004.tif"]
    np.testing.assert_allclose(tifffile.imread("slices/slice_00004.tif"), np.load("a.npy")[4], atol=1e-6)

    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(Path().rglob("*"))
    monkeypatch.setattr(Reconstruction, "images", interrupt)
    cli("reconstruct", scan, "-o", "slices", "--overwrite", fails="interrupted")
    assert set(Path().rglob("*")) == before
    Path("slices/thesis.tex").touch()
    cli("reconstruct", scan, "-o", "slices", "--overwrite", fails="other files")


def test_the_report(cli, scan):
    cli("reconstruct", scan, "-o", "a.tif", "--report", "--angle-range", 0, 100)
    page = Path("a.html").read_text()
    assert page.count("<img") == 10 and "Beam: scaled" in page
    assert page.index('class="warning"><strong>Warning.</strong> The views miss a wedge') < page.index("<ul>")
    assert "&lt;b&gt;&amp;.h5" in page and "<b>" not in page


def test_the_report_shows_slices_of_the_object(cli, scanner):
    lines = scanner.lines()
    lines[:, [0, 1, 5]] = 0
    cli("reconstruct", scanner.exchange(scanner.counts(lines)), "-o", "a.tif", "--report")
    assert "The sinogram of slice 3." in Path("a.html").read_text()
    assert Reconstruction(read_scan(scanner.folder / "scan.h5"))._showing_the_object(range(6)) == [2, 3, 4]
