"""Formats beyond TIFF and HDF5, written here byte by byte where that is short, and the finer points of those two."""

import json
import warnings
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import numpy as np
import PIL.Image
import pytest
import scipy.io
import tifffile
import zarr

import learnfbp as lf
from learnfbp.scans import read_scan

pytestmark = pytest.mark.quick


def fits(path, frames):
    """Unsigned counts are signed big-endian ones with an offset."""
    sizes = [(f"NAXIS{axis}", size) for axis, size in enumerate(frames.shape[::-1], 1)]
    cards = [("SIMPLE", "T"), ("BITPIX", 16), ("NAXIS", frames.ndim), *sizes, ("BZERO", 2**15)]
    header = b"".join(b"%-8s= %20s" % (key.encode(), str(value).encode()) + b" " * 50 for key, value in cards)
    values = (frames ^ np.uint16(2**15)).astype(">u2").tobytes()
    path.write_bytes((header + b"END").ljust(2880) + values + bytes(-len(values) % 2880))


def edf(path, frames):
    def one(frame):
        kind = "FloatValue" if frame.dtype.kind == "f" else "UnsignedShort"
        text = f"{{\nByteOrder = HighByteFirst ;\nDataType = {kind} ;\nDim_1 = {frame.shape[1]} ;\n"
        text += f"Dim_2 = {frame.shape[0]} ;\nSize = {frame.nbytes} ;\n"
        return text.encode().ljust(510) + b"}\n" + frame.astype(frame.dtype.newbyteorder(">")).tobytes()

    path.write_bytes(b"".join(map(one, frames.reshape(-1, *frames.shape[-2:]))))


WRITERS = {
    "grey.png": lambda path, frame: PIL.Image.fromarray(frame).save(path),
    "rgb.PNG": lambda path, frame: path.write_bytes(imagecodecs.png_encode(np.stack([frame] * 3, axis=-1))),
    "a.fits": fits,
    "a.edf": edf,
    "a.jpg": lambda path, frame: PIL.Image.fromarray((frame // 256).astype(np.uint8)).save(path, quality=100),
}


def write_folder(scanner, name):
    series = {"tomo": scanner.counts(gain=1.8), "ob": scanner.flats(gain=1.8), "dark": scanner.darks()}
    for word, frames in series.items():
        for number, frame in enumerate(frames):
            WRITERS[name](scanner.folder / f"{word}_{number:04}{Path(name).suffix}", frame)
    return series


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_is_read_to_the_count(scanner, name):
    series = write_folder(scanner, name)
    PIL.Image.new("L", (5, 5)).save(scanner.folder / "preview.tif")
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = read_scan(scanner.folder)
    is_jpeg = name.endswith("jpg")
    assert bool(caught) == is_jpeg and all("gamma" in str(one.message) for one in caught)
    for stored, frames in zip((scan.data, scan.flats, scan.darks), series.values(), strict=True):
        np.testing.assert_allclose(stored.read().swapaxes(0, 1), frames // 256 if is_jpeg else frames, atol=2 * is_jpeg)


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.1, 0.6])
def test_a_cut_frame_is_named(scanner, name, kept):
    write_folder(scanner, name)
    path = scanner.folder / f"tomo_0007{Path(name).suffix}"
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(lf.InputError, match=rf"{path.name}.*truncated or damaged"):
        read_scan(scanner.folder)


@pytest.mark.parametrize("name", ["a.fits", "a.edf"])
def test_a_stack_in_one_file(scanner, name):
    counts = scanner.counts(gain=1.8)
    WRITERS[name](scanner.folder / name, counts)
    scan = read_scan(scanner.folder / name, layout="projections", values="intensities")
    assert np.array_equal(scan.data.read().swapaxes(0, 1), counts)


def esrf_folder(scanner, info="TOMO_N=   120\r\nScanRange=  -180\r\nDARK_N=  6\r\nPixelSize= 0,7\r\nComment=\r\n"):
    """The beam falls during the scan, and two return images follow it."""
    degrees = np.r_[-scanner.half, -90, 0]
    for number, frame in enumerate(scanner.counts(scanner.lines(degrees), np.linspace(1, 0.7, 122)[:, None, None])):
        edf(scanner.folder / f"rock1_{number:04}.edf", frame)
    for view, gain in ((0, 1), (120, 0.7)):
        for number, frame in enumerate(scanner.flats(3, gain)):
            edf(scanner.folder / f"ref{number:04}_{view:04}.edf", frame)
    edf(scanner.folder / "darkend0000.edf", scanner.darks().sum(0).astype(np.float32))
    edf(scanner.folder / "rock1_slice_0003.edf", np.zeros((9, 9), np.float32))
    (scanner.folder / "rock1_.info").write_text(info, "utf-8-sig")
    return scanner.folder


def test_an_esrf_folder(scanner):
    scan = read_scan(esrf_folder(scanner))
    assert np.degrees(scan.angles) == pytest.approx(-scanner.half) and (scan.detector_spacing, scan.unit) == (0.7, "um")
    assert scan.darks.read() == pytest.approx(200) and scan.flat_times.tolist() == [0] * 3 + [120] * 3
    assert scanner.is_right(scanner.folder, detector_spacing=1.0) and "2 return images" in scanner.notes


@pytest.mark.parametrize(("info", "named"), [("TOMO_N= 120", "DARK_N"), ("TOMO_N= many", "TOMO_N.*many")])
def test_a_bad_info_file(scanner, info, named):
    with pytest.raises(lf.InputError, match=named):
        read_scan(esrf_folder(scanner, info))


def store(scanner, version):
    group = zarr.open_group(scanner.folder / "a.zarr", mode="w", zarr_format=version)
    group.create_array("exchange/data", data=scanner.counts(), chunks=(16, 6, 96))
    group.create_array("exchange/data_white", data=scanner.flats())
    group.create_array("exchange/data_dark", data=scanner.darks())
    group.create_array("exchange/theta", data=np.radians(scanner.half)).attrs["units"] = "rad"
    return scanner.folder / "a.zarr"


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_and_a_cut_or_lost_chunk_is_an_error(scanner, version):
    path = store(scanner, version)
    assert scanner.is_right(path)
    chunk = path / "exchange/data" / ("3.0.0" if version == 2 else "c/3/0/0")
    chunk.write_bytes(chunk.read_bytes()[:300])
    with pytest.raises(lf.InputError, match="truncated or damaged"):
        read_scan(path)
    chunk.unlink()
    with pytest.raises(lf.InputError, match="7 of its 8 chunks"):
        read_scan(path)


def ball_in_air():
    """Sinograms (slices, views, cells) without noise. Zarr stores no chunk of their air."""
    rows, angles, cells = np.ogrid[:16, 0:3:24j, :48]
    return np.sqrt(np.maximum(30 - (rows - 9) ** 2 - (cells - 23.5 - 9 * np.cos(angles)) ** 2, 0), dtype="f4")


@pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize(("version", "chunks"), [(2, (4, 12, 8)), (3, (1, 24, 48)), (3, (16, 6, 12))])
def test_zarr_chunks_of_air_may_be_missing_but_no_others(tmp_path, version, chunks):
    lines, path = ball_in_air(), tmp_path / "a.zarr"
    array = zarr.create_array(path, data=lines, chunks=chunks, zarr_format=version)
    assert array.nchunks_initialized < array.nchunks
    options = {"layout": "sinograms", "values": "line-integrals", "transpose": False}
    np.testing.assert_array_equal(read_scan(path, **options).data.read(), lines)
    place = tuple(index // step for index, step in zip((9, 12, 23), chunks, strict=True))
    (path / array.metadata.encode_chunk_key(place)).unlink()
    with pytest.raises(lf.InputError, match="break off at the missing chunk"):
        read_scan(path, **options)


@pytest.mark.parametrize(("name", "chunks"), [("data", (16, 6, 96)), ("data_dark", (2, 6, 96)), ("theta", (40,))])
def test_a_lost_zarr_chunk_of_floats_darks_or_angles(scanner, name, chunks):
    group = zarr.open_group(store(scanner, 3))["exchange"]
    array = group.create_array(name, data=group[name][:].astype("f4"), chunks=chunks, overwrite=True)
    (scanner.folder / "a.zarr" / array.path / array.metadata.encode_chunk_key((1, 0, 0)[: array.ndim])).unlink()
    with pytest.raises(lf.InputError, match=f"{name} in .* missing chunk"):
        read_scan(scanner.folder / "a.zarr")


@pytest.mark.parametrize("scale", ["viridis", "jet", "hot", "magma"])
def test_a_picture_on_a_colour_scale_is_refused_and_a_tinted_one_is_read(scanner, scale):
    import matplotlib.image

    lines, path = scanner.lines()[:, 0], scanner.folder / "a.png"
    matplotlib.image.imsave(path, lines, cmap=scale)
    with pytest.raises(lf.InputError, match="colour scale"):
        read_scan(path)
    matplotlib.image.imsave(path, lines[..., None] / lines.max() * [0.2, 1, 0.3])
    with pytest.warns(lf.LearnFBPWarning, match="colours"):
        np.testing.assert_allclose(read_scan(path).data.read()[0], 127.5 * lines / lines.max(), atol=1)


@pytest.mark.parametrize(
    ("name", "shape", "words"), [("theta", (10**10,), "at most"), ("data_white", (10**8, 6, 96), "number of flats")]
)
def test_a_tiny_file_that_declares_huge_angles_or_flats(scanner, name, shape, words):
    with h5py.File(path := scanner.exchange(**{name: None}), "a") as file:
        file.create_dataset(f"exchange/{name}", shape, "f4", chunks=True)
    with pytest.raises(lf.InputError, match=words):
        read_scan(path)


def test_a_compressed_mat_file_counts_with_its_unpacked_size(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.ones(3), "sinogram": np.zeros((500, 500))}, do_compression=True)
    monkeypatch.setattr("learnfbp.system.checks.memory_limit", lambda: (10**6, "this test"))
    with pytest.raises(lf.InputError, match=r"Save it with -v7\.3"):
        read_scan(tmp_path / "a.mat")


def test_zarr_is_never_unpickled(scanner):
    settings = store(scanner, 2) / "exchange/data/.zarray"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"filters": [{"id": "pickle", "protocol": 5}]}))
    with pytest.raises(lf.InputError, match="pickle"):
        read_scan(scanner.folder / "a.zarr")


def test_the_finest_level_of_ome_zarr(scanner):
    group, lines = zarr.open_group(scanner.folder / "a.zarr", mode="w"), scanner.lines()
    group.create_array("s0", data=lines[None, None])
    group.create_array("s1", data=lines[None, None, ::2, ::2, ::2])
    levels = [{"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 2.5, 2.5]}]}]
    axes = [{"name": name, "unit": "nanometer"} for name in "tczyx"]
    group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": levels}]}
    scan = read_scan(scanner.folder / "a.zarr", layout="projections")
    assert np.array_equal(scan.data.read().swapaxes(0, 1), lines) and (scan.detector_spacing, scan.unit) == (2.5, "nm")


def tilt_series(path, values, kind=b"", extended=None, counts=(0, 0)):
    with mrcfile.new(path, values) as file:
        if extended is not None:
            file.set_extended_header(extended)
        file.header.exttyp = kind
    with path.open("r+b") as stream:
        stream.seek(128)
        stream.write(np.array(counts, "<i2").tobytes())
    return path


@pytest.mark.parametrize("writer", ["SerialEM", "old SerialEM", "Agard", "FEI1"])
def test_the_tilts_in_an_mrc_header(scanner, writer):
    degrees = np.arange(-57.0, 58, 3)
    shorts = np.column_stack([100 * degrees, np.full((39, 3), 7)]).astype("<i2").ravel()
    records = np.zeros(39, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Alpha tilt"] = records.itemsize, degrees
    header = {
        "SerialEM": (b"SERI", shorts, (8, 1 + 4 + 8)),
        "old SerialEM": (b"", shorts, (8, 1 + 4 + 8)),
        "Agard": (b"", np.column_stack([0 * degrees, degrees, degrees**2]).astype("<f4").ravel(), (1, 2)),
        "FEI1": (b"FEI1", records),
    }[writer]
    path = tilt_series(scanner.folder / "a.mrc", scanner.lines(degrees), *header)
    assert np.degrees(read_scan(path).angles) == pytest.approx(degrees)
    np.savetxt(scanner.folder / "a.tlt", degrees + 0.5)
    assert np.degrees(read_scan(path).angles) == pytest.approx(degrees + 0.5)


@pytest.mark.parametrize(("least", "version"), [(0, 0), (0, 20140), (-120, 0), (-120, 20140)])
def test_mrc_bytes_have_the_sign_that_the_header_shows(scanner, least, version):
    values = np.round(least + 240 * scanner.lines() / scanner.lines().max())
    with mrcfile.new(scanner.folder / "a.mrc", values.astype(np.int16).astype(np.int8)) as file:
        file.header.nversion, file.header.dmin, file.header.dmax = version, values.min(), values.max()
    assert np.array_equal(read_scan(scanner.folder / "a.mrc", layout="projections").data.read().swapaxes(0, 1), values)


def test_nxtomo_takes_the_samples_angle_and_the_magnified_pixel(scanner):
    fields = {
        "definition": "NXtomo",
        "instrument/detector/data": scanner.lines(),
        "instrument/detector/x_pixel_size": (11.0, "um"),
        "instrument/detector/x_magnified_pixel_size": (1.1, "um"),
        "instrument/detector/theta": np.linspace(0, 0.1, 120),
        "instrument/monochromator/theta": np.linspace(5, 5.01, 120),
        "sample/rotation_angle": (scanner.half, "degree"),
    }
    scan = read_scan(scanner.hdf5({f"entry/{name}": value for name, value in fields.items()}))
    assert np.degrees(scan.angles) == pytest.approx(scanner.half) and scan.detector_spacing == 1.1


def test_a_virtual_data_set_within_another(scanner):
    folder, lines = scanner.folder / "5%_dose", scanner.lines()
    folder.mkdir()
    for name, parts in (("outer.h5", ["inner.h5"]), ("inner.h5", ["a.h5", "b.h5"])):
        layout, count = h5py.VirtualLayout(lines.shape, lines.dtype), 120 // len(parts)
        for number, part in enumerate(parts):
            layout[number * count : (number + 1) * count] = h5py.VirtualSource(part, "data", (count, 6, 96))
        with h5py.File(folder / name, "w") as file:
            file.create_virtual_dataset("data", layout)
    scanner.hdf5({"data": lines[:60]}, "5%_dose/a.h5")
    with pytest.raises(lf.InputError, match=r"b\.h5"):
        read_scan(folder / "outer.h5")
    scanner.hdf5({"data": lines[60:]}, "5%_dose/b.h5")
    assert np.array_equal(read_scan(folder / "outer.h5", layout="projections").data.read().swapaxes(0, 1), lines)


def test_an_ome_tiff_in_three_files(scanner):
    lines, names = scanner.lines(), [f"part{number}.ome.tif" for number in range(3)]
    parts = "".join(
        f'<TiffData FirstZ="{40 * n}" PlaneCount="40"><UUID FileName="{name}">urn:uuid:{n}</UUID></TiffData>'
        for n, name in enumerate(names)
    )
    sizes = 'SizeX="96" SizeY="6" SizeZ="120" SizeC="1" SizeT="1"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" {sizes}>{parts}</Pixels>'
    image = f'<Image ID="Image:0">{pixels}</Image>'
    for n, name in enumerate(names):
        text = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">{image}</OME>'
        tifffile.imwrite(scanner.folder / name, lines[40 * n : 40 * n + 40], description=text, metadata=None)
    for path in (scanner.folder, scanner.folder / names[1]):
        assert np.array_equal(read_scan(path, layout="projections").data.read().swapaxes(0, 1), lines)
    (scanner.folder / names[2]).unlink()
    with pytest.raises(lf.InputError, match=names[2]):
        read_scan(scanner.folder / names[0])
