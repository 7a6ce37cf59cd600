import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import skimage.measure
import tifffile

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging.slices import Slices
from learnfbp.scans.imaging.writers import Unfinished, Volume, deliver, format_of, outdated_entries, tiff
from learnfbp.scans.recipes.reporting import showing_the_object
from learnfbp.system.files import written_whole
from learnfbp.system.leases import EVERYTHING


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
        first, _, last = (tag.value for tag in file.pages.first.tags.getall(270))
        assert all(text.startswith("ImageJ=") and "\nunit=micron\n" in text for text in (first, last))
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
    assert sorted(path.name for path in Path("slices").iterdir()) == [f"slice_{number:05}.tif" for number in range(6)]
    np.testing.assert_allclose(tifffile.imread("slices/slice_00004.tif"), np.load("a.npy")[4], atol=1e-6)

    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(Path().rglob("*"))
    monkeypatch.setattr(Slices, "images", interrupt)
    cli("reconstruct", scan, "-o", "slices", "--overwrite", fails="interrupted")
    assert set(Path().rglob("*")) == before
    Path("slices/thesis.tex").touch()
    cli("reconstruct", scan, "-o", "slices", "--overwrite", fails="other files")


def test_the_report(cli, scan):
    cli("reconstruct", scan, "-o", "a.tif", "--report", "--angle-range", 0, 100)
    page = Path("a.html").read_text()
    assert page.count("<img") == 14 and "Beam: scaled" in page
    assert page.index('class="warning"><strong>Warning.</strong> The views miss a wedge') < page.index("<ul>")
    assert "&lt;b&gt;&amp;.h5" in page and "<b>" not in page


def test_the_report_shows_slices_of_the_object(cli, scanner):
    lines = scanner.lines()
    lines[:, [0, 1, 5]] = 0
    cli("reconstruct", scanner.exchange(scanner.counts(lines)), "-o", "a.tif", "--report")
    assert "The sinogram of slice 3." in Path("a.html").read_text()
    assert showing_the_object(Reconstruction(read_scan(scanner.folder / "scan.h5"))._runner, range(6)) == [2, 3, 4]


def test_a_folder_that_exists_is_filled_in_place(scan, tmp_path, monkeypatch):
    plan, folder, images = Reconstruction(read_scan(scan)), tmp_path / "out", Slices.images
    (folder / "lost+found").mkdir(parents=True)
    folder.chmod(0o750)
    before = folder.stat()
    monkeypatch.chdir(folder)
    monkeypatch.setattr(Slices, "images", lambda *given: (Path("notes.txt").touch(), images(*given))[1])
    plan.write(".", slice(1, 3))
    assert sorted(os.listdir()) == ["lost+found", "notes.txt", "slice_00001.tif", "slice_00002.tif"]  # noqa: PTH208
    assert (folder.stat().st_ino, folder.stat().st_mode) == (before.st_ino, before.st_mode)


def test_what_a_killed_run_left_is_removed_and_what_a_running_one_writes_is_not(tmp_path):
    code = "import os, sys\nfrom learnfbp.system.files import written_whole\n"
    code += "with written_whole(sys.argv[1]) as partial:\n    partial.touch()\n    os._exit(1)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.tif"])
    (killed,) = tmp_path.iterdir()
    elsewhere, long_ago = tmp_path / ".a.tif.0000000a.partial", tmp_path / ".a.tif.0000000b.partial"
    elsewhere.touch(), long_ago.touch(), os.utime(long_ago, (0, 0))
    with written_whole(tmp_path / "a.tif") as running, written_whole(tmp_path / "a.tif") as second:
        running.touch(), second.touch()
        with written_whole(tmp_path / "a.tif") as third:
            third.touch()
        assert running.exists() and elsewhere.exists() and not killed.exists() and not long_ago.exists()


def test_a_full_disk_is_a_plain_error_for_each_format_and_none_for_the_cache(scan, tmp_path):
    code = """
import resource, sys
from learnfbp.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
for name in ("a.h5", "a.tif", "a.npy", "a.zarr", "a/"):
    assert main(["reconstruct", sys.argv[1], "-o", name, "--skip", "all"]) == 2
assert main(["reconstruct", sys.argv[1], "-o", "small.npy", "--size", "8", "--skip", "all"]) == 0
"""
    (tmp_path / "out").mkdir()
    variables = os.environ | {"LEARNFBP_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    words = [sys.executable, "-c", code, scan]
    result = subprocess.run(words, cwd=tmp_path / "out", env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [line.startswith("error: Cannot write") and "full" in line for line in result.stderr.splitlines()] == [
        True
    ] * 5
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["small.npy", "small.npy.json"]


def write_images(path, images, geometry):
    stack = images.reshape(-1, *images.shape[-2:])
    volume = Volume(images.shape, range(4, 4 + len(stack)), geometry, geometry.slice_spacing, "mm", [])
    work, outdated = Unfinished(path.with_name("work"), format_of(path), volume), outdated_entries(path, EVERYTHING)
    work.begin()
    work.fill(volume.numbers, iter(stack))
    deliver(work.store, path, True, outdated)


FAN = lf.FanGeometry(8, 10, 12, 100, 400, pixel_size=0.03, detector_spacing=0.2)
IMAGEJ = """
public class Open { public static void main(String[] names) {
    ij.ImagePlus image = new ij.io.Opener().openImage(names[0]);
    ij.measure.Calibration size = image.getCalibration();
    System.out.println(image.getNSlices() + " " + Math.round(size.pixelWidth) + " " + size.pixelDepth + " "
        + size.scaled() + " " + image.getStack().getProcessor(5).getf(2, 1));
} }"""


@pytest.mark.parametrize("is_large", [False, True])
def test_a_stack_has_its_voxel_in_micrometres_at_any_size(tmp_path, monkeypatch, is_large):
    images = np.arange(5 * 8 * 8, dtype=np.float32).reshape(5, 8, 8)
    monkeypatch.setattr(tiff, "_CLASSIC_BYTES", 100 if is_large else 2**32)
    write_images(tmp_path / "a.tif", images, FAN)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert not file.is_bigtiff and len(file.pages) == (1 if is_large else 5)
        assert np.array_equal(file.asarray(), images) and file.shaped_metadata[0]["unit"] == "mm"
        assert [file.imagej_metadata[key] for key in ("slices", "unit", "spacing")] == [5, "micron", 50]

    jar = Path("/usr/share/java/ij.jar")
    if not (jar.exists() and shutil.which("javac")):
        pytest.skip("ImageJ is not installed")
    (tmp_path / "Open.java").write_text(IMAGEJ)
    words = ["java", "-Djava.awt.headless=true", "-cp", jar, "Open.java", tmp_path / "a.tif"]
    assert subprocess.run(words, cwd=tmp_path, capture_output=True, text=True).stdout == "5 30 50.0 true 266.0\n"


@pytest.mark.parametrize("shape", [(37, 601, 601), (300, 300)])
def test_ome_zarr_has_its_scale_and_a_pyramid(tmp_path, shape):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader

    images = np.random.default_rng(0).random(shape, np.float32)
    for scale in (2, 1):  # The second replaces the first.
        write_images(tmp_path / "a.zarr", scale * images, FAN)
    (node,) = Reader(parse_url(tmp_path / "a.zarr"))()
    levels = [np.asarray(level) for level in node.data]
    assert np.array_equal(levels[0], images) and levels[-1].shape[-1] <= 256 < levels[-2].shape[-1]
    for finer, coarser in itertools.pairwise(levels):
        whole = np.pad(finer, [(0, size % 2) for size in finer.shape], mode="edge")
        np.testing.assert_allclose(coarser, skimage.measure.block_reduce(whole, 2, np.mean), rtol=1e-5)
    assert {axis["unit"] for axis in node.metadata["axes"]} == {"millimeter"}
    assert node.metadata["coordinateTransformations"][1][0]["scale"] == pytest.approx([0.1, 0.06, 0.06][-len(shape) :])
