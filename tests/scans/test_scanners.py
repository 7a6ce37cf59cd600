"""The files of laboratory scanners, written here from what is known of their formats."""

import struct

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan

VIEWS, ROWS, CELLS, VOXEL, AIR = 90, 28, 40, 0.05, 30000
CONE = lf.ConeGeometry(CELLS, VIEWS, CELLS, ROWS, 8.0, 24.0, VOXEL, 3 * VOXEL, axis=20.4)
NIKON = f"""[XTekCT]\nName=pin\nInputSeparator=_\nInputFolderName=\nSrcToObject=8.0\nSrcToDetector=24.0
DetectorPixelsX={CELLS}\nDetectorPixelsY={ROWS}\nDetectorPixelSizeX=0.15\nDetectorPixelSizeY=0.15
Projections={VIEWS}\nInitialAngle=0.0\nAngularStep=4.0\nWhiteLevel={AIR}\nObjectOffsetX=0.045\n"""
BRUKER = f"""[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=pin_\nNumber Of Files=   {VIEWS}
Camera to Source (mm)=24.000\nObject to Source (mm)=8.000\nImage Pixel Size (um)=50.0\nRotation Step (deg)=4.000
Flat Field Correction=ON\nRotation Direction=CC\n[Reconstruction]\nRotation Step (deg)=9\n"""
WAYGATE = f"""[Geometry]\nFDD=24.0\nFOD=8.0\nVoxelSizeX=0.05\nCalibValue=-3.0\ncx=19.5\ncy=13.5\n[CalibValue]
NumberImages=12\n[CT]\nNumberImages={VIEWS}\nRotationSector=360.0\n[Image]\nDimX={CELLS}\nDimY={ROWS}\nFreeRay={AIR}\n"""
# The name and the text of the settings, the names of the frames with the first number, and the direction.
MAKERS = {
    "nikon": ("pin.xtekct", NIKON, "pin_{:04}.tif", 1, -1),
    "bruker": ("pin_.log", BRUKER, "pin_{:08}.tif", 0, 1),
    "waygate": ("pin.pca", WAYGATE, "pin{:05}.tif", 1, 1),
}


@pytest.fixture
def pin(balls):
    return type(balls)(0.55 * VOXEL)


def frames_of(pin, direction):
    lines = pin.integrals(CONE.replace(angles=direction * np.radians(4 * np.arange(VIEWS + 1)))).numpy()
    return np.random.default_rng(0).poisson(AIR * np.exp(-lines.transpose(1, 0, 2))).astype(np.uint16)


def folder_of(tmp_path, pin, maker, change=lambda text: text.replace("\n", "\r\n").encode()):
    name, text, pattern, first, direction = MAKERS[maker]
    (folder := tmp_path / "scan").mkdir()
    (folder / name).write_bytes(change(text))
    for number, frame in enumerate(frames := frames_of(pin, direction), first):
        tifffile.imwrite(folder / pattern.format(number), frame)
    for stray in ("pin_arc.tif", "pin_rec00000001.tif", "pin_bright_0001.tif"):
        tifffile.imwrite(folder / stray, 0 * frames[0])
    return folder


def error(path, pin, **options):
    plan = Reconstruction(read_scan(path), size=CELLS, **options)
    assert (
        plan.unit == "mm" and plan.geometry.pixel_size == pytest.approx(VOXEL) and "reversed" not in "".join(plan.notes)
    )
    return float((plan.images() - pin.volume(CONE)).norm() / pin.volume(CONE).norm())


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.filterwarnings("error")
def test_a_folder_needs_no_flag(tmp_path, pin, maker):
    assert error(folder_of(tmp_path, pin, maker), pin) < 0.12


def test_the_voxels_size_reaches_the_output(cli, tmp_path, pin):
    cli("reconstruct", folder_of(tmp_path, pin, "nikon") / "pin.xtekct", "-o", "out.tif", "--pixel-size", 0.1)
    with tifffile.TiffFile("out.tif") as file:
        assert file.imagej_metadata["spacing"] == 100 and len(file.pages) == ROWS // 2


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.upper().replace("=", " = ").encode("utf-8-sig"),
        lambda text: (text.replace(".", ",") + "Operator=Jos\xe9\n").replace("\n", "\r").encode("cp1252"),
    ],
    ids=["utf-16", "capitals", "decimal commas"],
)
def test_settings_read_alike_however_they_were_saved(tmp_path, pin, change):
    scan = read_scan(folder_of(tmp_path, pin, "nikon", change))
    assert (scan.fan, scan.detector_spacing, scan.shape) == ((8, 24), 0.15, CONE.sinogram_shape)
    assert scan.cone.axis == pytest.approx(20.4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("=24.0", "=far", "not a number"), ("SrcToObject=8.0", "", "no SrcToObject"), (f"X={CELLS}", "X=80", "binned")],
)
def test_bad_settings_are_named_and_flags_stand_in(cli, tmp_path, pin, old, new, words):
    folder = folder_of(tmp_path, pin, "nikon", lambda text: text.replace(old, new).encode())
    cli("reconstruct", folder, "-o", "x.npy", fails=words)
    (folder / "pin_bright_0001.tif").unlink()
    with pytest.warns(lf.LearnFBPWarning, match="flats"):
        assert read_scan(folder, cone=(8, 24), detector_spacing=0.15).cone


def test_missing_frames_keep_the_others_at_their_angles(tmp_path, pin):
    folder = folder_of(tmp_path, pin, "waygate")
    (folder / "pin00003.tif").unlink()
    with pytest.warns(lf.LearnFBPWarning, match="1 of the 90 views"):
        assert np.degrees(read_scan(folder).angles[:3]) == pytest.approx([0, 4, 12])


def test_a_helsinki_stack_is_a_cone_unless_a_fan_is_asked_for(tmp_path, pin):
    parameters = {"distanceSourceOrigin": 8.0, "distanceSourceDetector": 24.0, "pixelSizePost": 0.15}
    scan = {"sinogram": pin.integrals(CONE).numpy().T, "parameters": parameters | {"angles": np.degrees(CONE.angles)}}
    scipy.io.savemat(tmp_path / "pin.mat", {"CtData": scan})
    assert error(tmp_path / "pin.mat", pin) < 0.12
    with pytest.warns(lf.LearnFBPWarning, match="--cone"):
        assert read_scan(tmp_path / "pin.mat", fan=(8, 24)).cone is None


def write_ole(path, streams):
    """Write a compound file with sectors of 4096 bytes. Streams are padded to those, so none is a mini stream."""
    size, end, free = 4096, 0xFFFFFFFE, 0xFFFFFFFF
    entries, body, chain = [{"name": "Root Entry", "kind": 5}], b"", []

    def stored(raw):
        nonlocal body
        first, count = len(chain), -(-len(raw) // size)
        body += raw.ljust(count * size, b"\0")
        chain.extend([*range(first + 1, first + count), end])
        return {"start": first, "size": count * size}

    def added(parent, entry):
        entries.append(entry | {"right": parent.get("child", free)})
        parent["child"] = len(entries) - 1
        return entries[-1]

    folders = {}
    for name, values in streams.items():
        folder, leaf = name.split("/")
        folders[folder] = folders.get(folder) or added(entries[0], {"name": folder, "kind": 1})
        added(folders[folder], {"name": leaf, "kind": 2, **stored(values.tobytes())})
    records = [
        struct.pack("<64sHBB", one["name"].encode("utf-16-le"), 2 * len(one["name"]) + 2, one["kind"], 1)
        + struct.pack(
            "<III36xIQ", free, one.get("right", free), one.get("child", free), one.get("start", end), one.get("size", 0)
        )
        for one in entries
    ]
    directory, table = stored(b"".join(records))["start"], len(chain)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9I", 62, 4, 0xFFFE, 12, 6, 0, 1, directory, 0, size, end, 0, end, 0
    )
    header += struct.pack("<I", table) + b"\xff" * 432
    path.write_bytes(
        header.ljust(size, b"\0") + body + np.array([*chain, 0xFFFFFFFD], "<u4").tobytes().ljust(size, b"\xff")
    )


def zeiss_streams(frames, shifts):
    counts = {"ImageWidth": CELLS, "ImageHeight": ROWS, "NoOfImages": VIEWS, "DataType": 5, "XrayGeometry": 1}
    lengths = {
        "PixelSize": 50,
        "StoRADistance": [-8] * VIEWS,
        "DtoRADistance": [16] * VIEWS,
        "Angles": 4 * np.arange(VIEWS),
    }
    return {
        **{f"ImageInfo/{name}": np.array(value, "<u4") for name, value in counts.items()},
        **{f"ImageInfo/{name}": np.array(value, "<f4") for name, value in lengths.items()},
        **{f"ImageData1/Image{number}": frame for number, frame in enumerate(frames[:VIEWS], 1)},
        "ReferenceData/DataType": np.array(10, "<u4"),
        "ReferenceData/Image": np.full((ROWS, CELLS), AIR, "<f4"),
        "Alignment/X-Shifts": shifts[:, 1].astype("<f4"),
        "Alignment/Y-Shifts": shifts[:, 0].astype("<f4"),
    }


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_a_zeiss_file_is_read_and_the_sign_of_its_shifts_is_checked(tmp_path, pin, sign):
    shifts = np.random.default_rng(2).uniform(-1.5, 1.5, (VIEWS + 1, 2))
    shifts -= shifts[:VIEWS].mean(0)
    moved = [
        scipy.ndimage.shift(frame, -sign * shift, mode="nearest")
        for frame, shift in zip(frames_of(pin, -1), shifts, strict=True)
    ]
    write_ole(tmp_path / "pin.txrm", zeiss_streams(moved, shifts))
    assert error(tmp_path / "pin.txrm", pin) < 0.13


def test_a_zeiss_file_that_lacks_a_frame_is_refused(cli, tmp_path, pin):
    streams = zeiss_streams(frames_of(pin, -1), torch.zeros(VIEWS, 2).numpy())
    del streams["ImageData1/Image7"]
    write_ole(tmp_path / "pin.txrm", streams)
    cli("reconstruct", "pin.txrm", "-o", "x.npy", fails="no stream ImageData1/Image7")


@pytest.mark.parametrize("left", [b"", b"\0" * 512, b"\r\n", b"[System]\r\nScan"])
def test_a_skyscan_log_that_is_cut_short_is_not_ignored(tmp_path, pin, left):
    folder = folder_of(tmp_path, pin, "bruker")
    (folder / "viewer.log").touch()
    assert read_scan(folder).cone
    (folder / "pin_.log").write_bytes(left)
    with pytest.raises(lf.InputError, match=r"pin_\.log is empty"):
        read_scan(folder)


def test_skyscan_counts_its_optical_axis_from_the_bottom(tmp_path, pin):
    def with_line(text):
        return text.replace("[Reconstruction]", "Optical Axis (line)=10\n[Reconstruction]").encode()

    assert read_scan(folder_of(tmp_path, pin, "bruker", with_line)).middle_row == ROWS - 1 - 10


@pytest.mark.parametrize("flags", [{}, {"cone": (8, 24)}, {"fan": (8, 24)}])
def test_the_user_chooses_the_part_of_connected_scans(tmp_path, flags):
    for log, part in (("pin_.log", 0), ("pin_~00.log", 0), ("pin_~01.log", 1)):
        keys = f"Prefix=pin_~0{part}\nNumber of connected scans=2\nCurrent scan number={part + 1}"
        (tmp_path / log).write_text(BRUKER.replace("Prefix=pin_", keys).replace(f"   {VIEWS}", "3"))
        for view in range(3):
            tifffile.imwrite(tmp_path / f"pin_~0{part}{view:08}.tif", np.full((4, 6), 100 + part, np.uint16))
    for whole in (tmp_path, tmp_path / "pin_.log"):
        with pytest.raises(lf.InputError, match=r"one part as the scan: pin_~00\.log, pin_~01\.log"):
            read_scan(whole, **flags)
    for scan in (read_scan(tmp_path / "pin_~01.log"), read_scan(tmp_path, dataset="~01")):
        assert (scan.data.read() == 101).all() and "part 2 of 2" in "".join(scan.notes)


def test_the_user_chooses_the_part_of_a_multiscan(tmp_path, pin):
    folder = folder_of(tmp_path, pin, "waygate", lambda text: (text + "[Multiscan]\nActive=1\n").encode())
    with pytest.raises(lf.InputError, match=r"one part as the scan: pin\.pca"):
        read_scan(folder)
    assert read_scan(folder / "pin.pca").shape == CONE.sinogram_shape


LOGGED = 4 * np.arange(VIEWS + 1) + 9 * np.sin(np.arange(VIEWS + 1) / 7)  # A stage that turns unevenly.


def ctdata(degrees):
    headings = f"Projections\tFrames\tExposure(ms)\n{VIEWS}\t1\t708.00\nProjection\tAngle(deg)\tTime(s)\n"
    return headings + "".join(f"{view}\t{one:08.4f}\t{view:08.4f}\n" for view, one in enumerate(degrees, 1)) + "\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("_ctdata.txt", ctdata(LOGGED + 0.03)),
        ("pin_ctdata.txt", ctdata((LOGGED + 200) % 360).replace(".", ",")),
        ("_ctdata.txt", ctdata(LOGGED).replace("\t", ",")),
        ("pin.ang", "Proj:  Angle\n" + "".join(f"{view:4}: {-one:.4f}\n" for view, one in enumerate(LOGGED[:-1], 1))),
    ],
    ids=["real", "wrapped, with decimal commas", "commas", "ang"],
)
def test_nikons_log_gives_the_angles(tmp_path, pin, name, text):
    folder = folder_of(tmp_path, pin, "nikon", lambda text: text.replace("Angle=0.0", "Angle=40").encode())
    (folder / name).write_text(text)
    (folder / "pin_0003.tif").unlink()
    with pytest.warns(lf.LearnFBPWarning, match="no file"):
        np.testing.assert_allclose(np.degrees(read_scan(folder).angles), -40 - np.delete(LOGGED[:-1], 2), atol=1e-3)


def test_nikons_log_that_is_short_damaged_or_switched_off(tmp_path, pin):
    folder, even = folder_of(tmp_path, pin, "nikon"), 4.0 * np.arange(VIEWS)
    (folder / "_ctdata.txt").write_text(ctdata(even[:50]))
    np.testing.assert_allclose(np.degrees(read_scan(folder).angles), -even)
    for text, words in ((ctdata(LOGGED[:50]), "contradicts"), (ctdata(LOGGED).replace("\n7\t", "\n7\t?"), "Line 10")):
        (folder / "_ctdata.txt").write_text(text)
        with pytest.raises(lf.InputError, match=words):
            read_scan(folder)
    (folder / "pin.xtekct").write_text(NIKON + "[CTPro]\nAngleFile_Use=False\n")
    np.testing.assert_allclose(np.degrees(read_scan(folder).angles), -even)


def test_a_second_copy_of_nikons_settings_is_no_second_scan(tmp_path, pin):
    folder = folder_of(tmp_path, pin, "nikon")
    (folder / "pin_01.xtekct").write_text(NIKON.replace("Name=pin\n", "Name=pin_01\nInputName=pin\n"))
    assert read_scan(folder).shape == CONE.sinogram_shape
    (folder / "other.xtekct").write_text(NIKON.replace("Name=pin", "Name=other"))
    with pytest.raises(lf.InputError, match="several scans"):
        read_scan(folder)


def test_zeiss_shifts_are_kept_for_a_parallel_beam(tmp_path, pin):
    shifts = np.random.default_rng(2).uniform(-1.5, 1.5, (VIEWS, 2))
    streams = zeiss_streams(frames_of(pin, -1), shifts) | {"ImageInfo/XrayGeometry": np.array(0, "<u4")}
    streams |= {"ImageInfo/StoRADistance": np.zeros(VIEWS, "<f4"), "ImageInfo/DtoRADistance": np.zeros(VIEWS, "<f4")}
    write_ole(tmp_path / "pin.txrm", streams)
    scan = read_scan(tmp_path / "pin.txrm")
    assert scan.cone is None and np.allclose(np.abs(scan.shifts), np.abs(shifts[:, ::-1]))
