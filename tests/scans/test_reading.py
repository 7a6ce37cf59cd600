import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import learnfbp as lf
from learnfbp.data import shepp_logan
from learnfbp.scans import read_scan

pytestmark = pytest.mark.quick

GEOMETRY = lf.ParallelGeometry(32, 24, 40)
SINOGRAM = shepp_logan(0.45).sinogram(GEOMETRY).numpy()
SINOGRAMS = np.stack([SINOGRAM * (1 + index) for index in range(9)])
PROJECTIONS = SINOGRAMS.swapaxes(0, 1)
DARKS = np.full((2, 9, 40), 100.0)
FLATS = DARKS + np.random.default_rng(0).uniform(3e4, 5e4, (9, 40))
COUNTS = DARKS[0] + (FLATS[0] - DARKS[0]) * np.exp(-PROJECTIONS)
DEGREES = np.degrees(GEOMETRY.angles)


def exchange(path, order=(0, 1, 2), dtype="f4", **options):
    with h5py.File(path, "w") as file:
        for name, array in (("data", COUNTS), ("data_white", FLATS), ("data_dark", DARKS)):
            item = file.create_dataset(f"exchange/{name}", data=array.transpose(order).astype(dtype), **options)
            item.attrs["axes"] = ":".join(np.array(["theta" + name[4:], "y", "x"])[list(order)])
        file["exchange/theta"] = DEGREES


def nxtomo(path, place="instrument/detector"):
    with h5py.File(path, "w") as file:
        file["scan7/definition"] = "NXtomo"
        file[f"scan7/{place}/data"] = np.concatenate([DARKS, FLATS[:1], COUNTS[:10], 0 * DARKS, COUNTS[10:], FLATS[1:]])
        file[f"scan7/{place}/image_key"] = [2, 2, 1, *[0] * 10, 3, 3, *[0] * 14, 1]
        file["scan7/sample/rotation_angle"] = [0, 0, 0, *GEOMETRY.angles[:10], 0, 0, *GEOMETRY.angles[10:], 0]
        file["scan7/sample/rotation_angle"].attrs["units"] = np.bytes_("rad")
        file["scan7/gone"] = h5py.ExternalLink("nowhere.h5", "/data")
        file["scan7/loop"] = h5py.SoftLink("/scan7")


def folder(path):
    path.mkdir()
    for stem, frames in (("white_tooth_", COUNTS), ("white_tooth_flat", FLATS), ("white_tooth_dark", DARKS)):
        for index, frame in enumerate(frames):
            tifffile.imwrite(path / f"{stem}{index}.TIF", frame.astype(np.uint16))


def pages(path):
    with tifffile.TiffWriter(path) as file:
        for frame in PROJECTIONS:
            file.write(frame, compression="zlib")


def new_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/sinogram"], file["scan/angles"] = SINOGRAMS.T, DEGREES[None]


def mrc(path):
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(PROJECTIONS))


WRITERS = {
    "stack.mrc": mrc,
    "blosc.h5": lambda path: exchange(path, **hdf5plugin.Blosc()),
    "bitshuffle.h5": lambda path: exchange(path, **hdf5plugin.Bitshuffle()),
    "zstd.h5": lambda path: exchange(path, **hdf5plugin.Zstd()),
    "lz4.h5": lambda path: exchange(path, **hdf5plugin.LZ4()),
    "misnamed.dat": exchange,
    "exchange.h5": exchange,
    "turned.HDF5": lambda path: exchange(path, (1, 0, 2), ">u2", compression="gzip"),
    "tomo.nxs": nxtomo,
    "moved.nx": lambda path: nxtomo(path, "pco"),
    "folder": folder,
    "stack.tif": lambda path: tifffile.imwrite(path, SINOGRAMS, byteorder=">"),
    "imagej.tif": lambda path: tifffile.imwrite(path, PROJECTIONS, imagej=True),
    "pages.tiff": pages,
    "big.npy": lambda path: np.save(path, np.asfortranarray(SINOGRAMS, ">f8")),
    "views.npy": lambda path: np.save(path, PROJECTIONS),
    "named.npz": lambda path: np.savez_compressed(path, data=COUNTS, flats=FLATS, dark=DARKS[0], theta=DEGREES),
    "old.mat": lambda path: scipy.io.savemat(path, {"scan": {"sinogram": SINOGRAMS, "angles": DEGREES, "by": "me"}}),
    "new.mat": new_matlab,
}


@pytest.mark.filterwarnings("ignore:The file does not say")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reads_alike_and_is_refused_when_cut(name, tmp_path):
    WRITERS[name](tmp_path / name)
    scan = read_scan(tmp_path / name)
    np.testing.assert_allclose(scan.sinograms(), SINOGRAMS, atol=1e-3)
    np.testing.assert_allclose(scan.sinograms(3, 5), SINOGRAMS[3:5], atol=1e-3)
    if name.lower().endswith((".h5", ".hdf5", ".nxs", ".nx", ".npz", ".mat")):
        np.testing.assert_allclose(scan.angles, GEOMETRY.angles, atol=1e-12)
    victim = tmp_path / name / "white_tooth_5.TIF" if name == "folder" else tmp_path / name
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 2 // 3])
    with pytest.raises(lf.InputError, match="truncated"):
        read_scan(tmp_path / name).sinograms()


def test_an_unknown_layout_is_guessed_aloud(tmp_path):
    np.save(tmp_path / "a.npy", PROJECTIONS)
    with pytest.warns(lf.LearnFBPWarning, match="--layout projections to confirm"):
        read_scan(tmp_path / "a.npy")
    assert read_scan(tmp_path / "a.npy", layout="sinograms").shape == (24, 9, 40)


def test_several_arrays_are_listed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["first/image"], file["second"] = SINOGRAM, 2 * SINOGRAM
    with pytest.raises(lf.InputError, match=r"--dataset.*/first/image \(24, 40\), /second"):
        read_scan(tmp_path / "a.h5")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.h5", dataset="second").sinograms()[0], 2 * SINOGRAM)


def test_transposed_data_and_bare_intensities_name_their_flags(tmp_path):
    np.save(tmp_path / "turned.npy", SINOGRAM.T)
    with pytest.raises(lf.InputError, match="--transpose"):
        read_scan(tmp_path / "turned.npy")
    np.testing.assert_array_equal(read_scan(tmp_path / "turned.npy", transpose=True).sinograms()[0], SINOGRAM)
    tifffile.imwrite(tmp_path / "raw.tif", (6e4 * np.exp(-SINOGRAM)).astype(np.uint16))
    with pytest.warns(lf.LearnFBPWarning, match="--flats"):
        np.testing.assert_allclose(read_scan(tmp_path / "raw.tif").sinograms()[0], SINOGRAM, atol=1e-4)
    np.testing.assert_allclose(
        read_scan(tmp_path / "raw.tif", values="intensities").sinograms()[0], SINOGRAM, atol=1e-4
    )


def test_dead_and_zero_pixels_are_filled_in(tmp_path):
    counts, flat = 1000 * np.exp(-SINOGRAM), np.full(40, 1000.0)
    counts[:, 20] = flat[20] = counts[3, 18] = 0
    np.save(tmp_path / "counts.npy", counts)
    np.save(tmp_path / "flat.npy", flat)
    with pytest.warns(lf.LearnFBPWarning, match="Dead"):
        values = read_scan(tmp_path / "counts.npy", flats=tmp_path / "flat.npy").sinograms()[0]
    np.testing.assert_allclose(values[:, 20], (SINOGRAM[:, 19] + SINOGRAM[:, 21]) / 2, atol=1e-5)
    np.testing.assert_allclose(values, SINOGRAM, atol=0.04)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[print, print]] * 2, dtype=object))
    with pytest.raises(lf.InputError, match="object"):
        read_scan(tmp_path / "a.npy")
