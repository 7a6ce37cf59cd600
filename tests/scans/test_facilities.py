"""Files and folders as facilities write them."""

import shutil

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan


def nxtomo(s, entry="entry", name="scan.nxs", **others):
    arrays = {
        "definition": "NXtomo",
        "instrument/detector/data": np.concatenate([s.darks(), s.flats(), s.counts(), s.counts()[::60]]),
        "instrument/detector/image_key": [2] * 6 + [1] * 6 + [0] * 122,
        "instrument/detector/image_key_control": [2] * 6 + [1] * 6 + [0] * 120 + [-1] * 2,
        "sample/rotation_angle": (np.r_[[0] * 12, s.half, 90, 0], "degree"),
    }
    return s.hdf5({f"{entry}/{key}": value for key, value in (arrays | others).items() if value is not None}, name)


def test_a_subentry_with_aliases_alignment_frames_and_a_pixel_size(scanner):
    path = nxtomo(scanner, "entry1/tomo", **{"instrument/detector/x_pixel_size": (np.float32(0.65), "\u00b5m")})
    with h5py.File(path, "a") as file:
        file["entry1/pco/data"] = file["entry1/tomo/instrument/detector/data"]
        file["entry1/other/data"] = np.ones((5, 5, 5))
    assert scanner.is_right(path, phantom=scanner.phantom.scaled(1 / 0.65, 0.65))
    assert (scanner.plan.geometry.views, scanner.plan.geometry.pixel_size, scanner.plan.unit) == (120, 0.65, "um")
    # A flag, or a filter that was stored without a unit, overrules the file's pixel size.
    assert Reconstruction(read_scan(path), pixel_size=2.0).geometry.image_size == 96
    lf.FBP(lf.ParallelGeometry(50, 30), "hann").save(scanner.folder / "f.npz")
    carried, named = (Reconstruction(read_scan(path), design).images() for design in (scanner.folder / "f.npz", "hann"))
    torch.testing.assert_close(carried, named, atol=1e-4, rtol=0)


def test_angles_under_a_motors_name(scanner):
    others = {"sample/rotation_angle": None, "instrument/detector/image_key_control": None}
    others |= {"instrument/detector/image_key": [2] * 6 + [1] * 6 + [0] * 120 + [3] * 2, "two_theta": np.arange(134.0)}
    angles = np.r_[[0] * 12, scanner.half, 0, 0]
    path = nxtomo(scanner, **others, **{"stage_theta/value": angles, "stage_theta/value_set": 2 * angles})
    assert scanner.is_right(path) and "stage_theta/value." in scanner.notes
    scanner.hdf5({"entry/mirror_angle": np.arange(134.0) ** 2}, "scan.nxs")
    with pytest.raises(lf.InputError, match="could be the angles"):
        read_scan(path)
    assert scanner.is_right(path, angles=np.radians(scanner.half))


@pytest.mark.parametrize("prefix", ["", "rotation_"])
def test_the_fallbacks_of_data_exchange(scanner, prefix):
    scanner.beam = np.full((6, 96), 30000.0)
    zeros = np.zeros((1, 6, 96))
    path = scanner.exchange(
        scanner.counts(scanner.lines(30 - scanner.half)), theta=None, data_white=zeros, data_dark=zeros
    )
    settings = {f"rotation/{prefix}start": [30], f"rotation/{prefix}step": [-1.5], "rotation/num_angles": [120]}
    settings |= {"flat_fields/flat_field_value": [30200], "dark_fields/dark_field_value": [200]}
    scanner.hdf5({f"process/acquisition/{key}": value for key, value in settings.items()})
    assert scanner.is_right(path, skip="all")


def virtual(s, parts):
    layout, counts = h5py.VirtualLayout((120, 6, 96), np.uint16), s.counts()
    (s.folder / "raw").mkdir()
    for number, (start, stop) in enumerate(parts):
        s.hdf5({"frames": counts[start:stop]}, f"raw/part{number}.h5")
        layout[start:stop] = h5py.VirtualSource(f"../gone/raw/part{number}.h5", "frames", (stop - start, 6, 96))
    with h5py.File(s.hdf5({"exchange/data_white": s.flats(), "exchange/data_dark": s.darks()}), "a") as file:
        file.create_virtual_dataset("exchange/data", layout)
    return s.hdf5({"exchange/theta": s.half})


def test_a_virtual_data_set_that_was_moved_or_lacks_a_part(scanner):
    path = virtual(scanner, [(0, 50), (52, 120)])
    assert scanner.is_right(path) and "dropped 2 views" in scanner.notes
    shutil.move(scanner.folder / "raw/part1.h5", scanner.folder)
    assert scanner.is_right(path)
    (scanner.folder / "part1.h5").unlink()
    with pytest.raises(lf.InputError, match=r"missing file .*part1.h5"):
        read_scan(path)
    scanner.hdf5({"frames": scanner.counts()[:10]}, "part1.h5")
    with pytest.raises(lf.InputError, match=r"part1.h5, which is missing or too short"):
        read_scan(path)


@pytest.mark.parametrize("name", ["data", "data_white", "theta"])
def test_a_dangling_link_is_named(scanner, name):
    with pytest.raises(lf.InputError, match=f"/exchange/{name} .* link to /x in the file camera.h5"):
        read_scan(scanner.exchange(**{name: h5py.ExternalLink("camera.h5", "/x")}))


def test_flats_from_another_file_are_its_flats(scanner):
    path = scanner.exchange(data_white=None, data_dark=None)
    only_fields = {"instrument/detector/image_key_control": [2] * 6 + [1] * 6 + [3] * 122}
    for other in (scanner.exchange(name="other.h5"), nxtomo(scanner), nxtomo(scanner, name="b.nxs", **only_fields)):
        assert scanner.is_right(path, flats=other, darks=other, skip="all")
    with pytest.raises(lf.InputError, match="has no flats"):
        read_scan(path, flats=scanner.exchange(name="bare.h5", data_white=None))


FOLDERS = {
    "subfolders": ("Tomo/s_{:03}.tif", "Flat_Before/s_{:03}.tif", "Dark_Before/s_{:03}.tif"),
    "a flatfish": ("flatfish_{}.tif", "flat_{}.tif", "dark_{}.tif"),
    "only a flatfish's": ("flatfish{}.tif", "flatfishflat{}.tif", "flatfishDark{}.tif"),
    "dark chocolate": ("dark_chocolate_{}.tif", "dark_chocolate_ob_{}.tif", "dark_chocolate_dark_{}.tif"),
    "neutrons": ("data/wood_{}.tiff", "ob_{}.tiff", "dc_{}.tiff"),
}


@pytest.mark.parametrize("name", FOLDERS)
def test_folders_with_a_stray_file(scanner, name):
    for pattern, frames in zip(FOLDERS[name], (scanner.counts(), scanner.flats(), scanner.darks()), strict=True):
        scanner.tiffs(pattern, frames)
    tifffile.imwrite(scanner.folder / "overview.tif", np.zeros((7, 7), np.uint8))
    assert scanner.is_right(scanner.folder, skip="all")
    assert "6 flats and 6 darks" in scanner.notes and "overview.tif" in scanner.notes


@pytest.mark.parametrize("darks", [0, 4])
def test_darks_flats_and_projections_in_one_series(scanner, darks):
    frames = [scanner.darks(darks), scanner.flats(8), scanner.counts(gain=0.95), scanner.flats(8, 0.9)]
    assert scanner.is_right(scanner.tiffs("rock{:04}.tif", np.concatenate(frames)))
    assert f"16 flats and {darks} darks" in scanner.notes and "2 sets of flats" in scanner.notes


def test_two_scans_in_one_folder(scanner):
    scanner.tiffs("left_{}.tif", scanner.lines()), scanner.tiffs("right_{}.tif", 2 * scanner.lines())
    with pytest.raises(lf.InputError, match=r"several series.*--dataset"):
        read_scan(scanner.folder)
    assert scanner.is_right(scanner.folder, dataset="left")


@pytest.mark.parametrize(
    "given", [{}, {"angle_range": (0, np.radians(178.5))}, {"angles": np.arange(120) * np.pi / 120}]
)
def test_a_gap_keeps_the_other_views_in_place(scanner, given):
    numbers = np.delete(np.arange(120), [40, 41, 42, 90])
    scanner.tiffs("p_{}.tif", scanner.lines()[numbers], numbers + 7)
    with pytest.warns(lf.LearnFBPWarning, match="4 of 120 files are missing"):
        scanner.error(scanner.folder, **given)
    np.testing.assert_allclose(np.degrees(scanner.plan.geometry.angles), scanner.half[numbers], atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_flats_that_share_the_counter_leave_no_gap(scanner):
    scanner.tiffs("proj_{}.tif", scanner.counts(), [*range(3, 63), *range(66, 126)])
    scanner.tiffs("ref_{}.tif", scanner.flats(), [0, 1, 2, 63, 64, 65])
    np.testing.assert_array_equal(read_scan(scanner.folder).flat_times, [0, 0, 0, 60, 60, 60])


@pytest.mark.parametrize(
    "pattern", ["t_{angle:.3f}_{index}.tif", "{index:03}_[{angle:.2f}].tif", "s_{angle:+.2f}deg.tif"]
)
def test_angles_in_file_names(scanner, pattern):
    degrees = np.arange(120) * 111.2461 % 180 - 90
    names = [pattern.format(angle=angle, index=index) for index, angle in enumerate(degrees)]
    assert scanner.error(scanner.tiffs("{}", scanner.lines(degrees), names)) < 0.08


def test_a_log_of_angles_that_lists_the_flats_too(scanner):
    scanner.tiffs("raw/{}.tif", scanner.lines(scanner.half - 40))
    np.savetxt(scanner.folder / "angles.txt", np.r_[[-40] * 5, scanner.half - 40, [138.5001] * 3])
    assert scanner.is_right(scanner.folder)


@pytest.mark.parametrize("suffix", [".tlt", ".RAWTLT"])
def test_a_tilt_series(scanner, suffix):
    degrees = np.arange(-60, 61.0, 2)
    with mrcfile.new(scanner.folder / "cell.st") as file:
        file.set_data(scanner.lines(degrees).astype(np.float16))
        file.voxel_size = 2.5
    np.savetxt(scanner.folder / f"cell{suffix}", degrees)
    np.savetxt(scanner.folder / "another.tlt", degrees[1:])
    scan = read_scan(scanner.folder / "cell.st")
    np.testing.assert_allclose(scan.angles, np.radians(degrees))
    assert (scan.detector_spacing, scan.unit) == (2.5, "angstrom")
    with pytest.warns(lf.LearnFBPWarning, match="wedge"):
        Reconstruction(scan, "hann")


def test_helsinkis_stacks_have_their_cells_first(tmp_path, lopsided, fan_sinogram):
    degrees = np.arange(90) * 4.0
    sinogram = fan_sinogram(lopsided, np.radians(degrees), (np.arange(64) - 31.5) * 0.03, 1.2, 2.4).numpy()
    beam = {"distanceSourceOrigin": 1.2, "distanceSourceDetector": 2.4, "pixelSize": 0.03, "angles": degrees}
    stack = sinogram.T[:, :, None] * np.arange(1, 41)
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": {"sinogram": stack, "parameters": beam}})
    scan = read_scan(tmp_path / "a.mat")
    np.testing.assert_allclose(scan.sinograms(2, 3)[0], 3 * sinogram, rtol=1e-6)
    assert scan.fan == (1.2, 2.4) and scan.cone


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.txrm", b"1 2 3", "not a Zeiss scan"),
        ("a.h5", b"", "empty"),
        ("a.h5", b"version https://git-lfs.example/spec/v1", "git lfs pull"),
        ("a.tif", b"<!doctype html>", "web page"),
        ("a.hdf", b"\x0e\x03\x13\x01 and so on", "HDF4"),
        ("a.npy", b"1 2 3", "not NumPy"),
    ],
)
def test_what_is_not_damaged_is_not_called_so(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(lf.InputError, match=reason) as caught:
        read_scan(tmp_path / name)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_an_unknown_compression_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (30, 4, 40), "u2", compression=40123, allow_unknown_filter=True)
    with pytest.raises(lf.InputError, match="filter 40123"):
        read_scan(tmp_path / "a.h5")


def test_a_cone_beam_folder_without_distances_is_refused(scanner):
    (scanner.tiffs("p{}.tif", scanner.lines()) / "part.xtekct").write_text("[XTekCT]")
    with pytest.raises(lf.InputError, match=r"SrcToObject.*--cone"):
        read_scan(scanner.folder)
