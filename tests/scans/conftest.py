from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
import torch

from learnfbp import ConeGeometry, ParallelGeometry
from learnfbp.data import Ellipse, Phantom
from learnfbp.metrics import relative_l2_error
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.readers.twodetect import BINNED_CELL, FAN


@pytest.fixture(scope="session")
def fan_sinogram():
    def make(phantom, angles, positions, to_axis, to_detector):
        """Integrate along the line through the source and each cell."""
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        source_x, source_y = to_axis * sin, -to_axis * cos
        normal = np.arctan2(to_detector * cos + positions * sin, positions * cos - to_detector * sin) - np.pi / 2
        offsets = source_x * np.cos(normal) + source_y * np.sin(normal)
        return torch.from_numpy(sum(shape.along(normal, offsets) for shape in phantom.shapes)).float()

    return make


@pytest.fixture
def detect_root(tmp_path, lopsided, fan_sinogram):
    """Two small slices in the layout of 2DeteCT, one of them from the range in which the detector was shifted."""
    phantom, random = lopsided.scaled(0.2, 12), np.random.default_rng(0)
    for number, shift in ((1, 1), (3000, 0)):
        folder = tmp_path / "2DeteCT" / f"slice{number:05}" / "mode1"
        folder.mkdir(parents=True)
        positions = ((np.arange(256) - 127.5) / 2 - shift) * BINNED_CELL
        integrals = fan_sinogram(phantom, np.linspace(0, 2 * np.pi, 361), positions, *FAN).numpy()
        gain = random.uniform(4000, 6000, (1, 256))
        arrays = {
            "sinogram": random.poisson(gain * np.exp(-integrals)),
            "dark": 0 * gain,
            "flat1": 0.9 * gain,
            "flat2": 1.1 * gain,
        }
        for name, array in arrays.items():
            tifffile.imwrite(folder / f"{name}.tif", (array + 100).astype(np.uint16))
        reference = phantom.image(ParallelGeometry(98, 1, pixel_size=0.11379701), 3)[:96, :96] * 0.11379701
        tifffile.imwrite(folder / "reconstruction.tif", reference.numpy())
    return tmp_path / "2DeteCT"


class Scanner:
    """A detector of 6 x 96 cells with an uneven beam, a fixed pattern and a dark level, which writes into `folder`."""

    cells, rows, axis = 96, 6, 49.2
    half, full = np.arange(120) * 1.5, np.arange(240) * 1.5
    spots = ((1, 33, 2, 1), (1.5, 7, -12, 9), (-0.7, 5, 15, 4), (2, 3, 3, -20))  # Value, radius, x and y.
    phantom = Phantom(Ellipse(0.015 * value, (radius, radius), (x, y)) for value, radius, x, y in spots)

    def __init__(self, folder):
        self.folder, self.random = folder, np.random.default_rng(0)
        pattern = 1 + 0.02 * self.random.normal(size=(self.rows, self.cells))
        self.beam = 30000 * np.cos(np.linspace(-0.5, 0.6, self.cells)) * pattern

    def geometry(self, degrees, axis=None):
        return ParallelGeometry(self.cells, np.radians(degrees), self.cells, 1.0, axis=axis or self.axis)

    def lines(self, degrees=half, phantom=phantom, axis=None):
        """(views, rows, cells)."""
        return np.repeat(phantom.sinogram(self.geometry(degrees, axis)).numpy()[:, None], self.rows, axis=1)

    def counts(self, lines=None, gain=1.0):
        lines = self.lines() if lines is None else lines
        return (200 + self.random.poisson(gain * self.beam * np.exp(-lines))).astype(np.uint16)

    def flats(self, count=6, gain=1.0):
        return self.counts(np.zeros((count, 1, 1)), gain)

    def darks(self, count=6):
        return self.flats(count, 0)

    def hdf5(self, arrays, name="scan.h5"):
        with h5py.File(self.folder / name, "a") as file:
            for key, value in arrays.items():
                file[key], unit = value if isinstance(value, tuple) else (value, None)
                if unit:
                    file[key].attrs["units"] = unit
        return self.folder / name

    def exchange(self, data=None, name="scan.h5", **others):
        arrays = {"data": self.counts() if data is None else data, "theta": self.half}
        arrays |= {"data_white": self.flats(), "data_dark": self.darks()} | others
        return self.hdf5({f"exchange/{key}": value for key, value in arrays.items() if value is not None}, name)

    def tiffs(self, pattern, frames, numbers=None):
        (self.folder / pattern).parent.mkdir(parents=True, exist_ok=True)
        for number, frame in zip(range(len(frames)) if numbers is None else numbers, frames, strict=True):
            tifffile.imwrite(self.folder / pattern.format(number), frame)
        return self.folder

    def error(self, path, skip=(), phantom=phantom, size=None, **options):
        """The worst slice's relative error within the field of view. A clean scan has 0.066."""
        self.plan = Reconstruction(read_scan(path, **options), skip=skip, size=size)
        self.notes, geometry = "\n".join(self.plan.notes), self.plan.geometry
        inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 0.46 * geometry.width)
        return float(relative_l2_error(self.plan.images(), phantom.image(geometry, 3), inside).max())

    def is_right(self, path, **options):
        return self.error(path, **options) < 0.072


@pytest.fixture
def scan_of(scanner, tower):
    """Return a function from a kind of beam to the file of a small scan, and its flags."""
    cone = ConeGeometry(40, 60, 40, 24, 120.0, 240.0, 1.0, 2.0, axis=20.3)
    helix = cone.replace(angles=np.radians(np.arange(180) * 6), rows=12, middle_row=None, pitch=10.0)
    flags = ("--cone", 120, 240, "--detector-spacing", 2)

    def scan(kind, name="scan.h5"):
        if kind == "parallel":
            lines = scanner.lines()[::2] * np.linspace(1, 0.5, scanner.rows)[:, None]
            return scanner.exchange(scanner.counts(lines), name, theta=scanner.half[::2]), ()
        geometry = cone if kind == "cone" else helix
        scanner.beam = np.full((geometry.rows, geometry.detectors), 20000.0)
        counts = scanner.counts(tower.integrals(geometry).numpy().swapaxes(0, 1))
        return scanner.exchange(counts, name, theta=np.degrees(geometry.angles)), (
            *flags,
            *(("--pitch", 10) if geometry.pitch else ()),
        )

    return scan


@pytest.fixture
def read_back():
    """Return a function from any output to its stored numbers, as (slices, N, N)."""

    def read(path):
        import SimpleITK
        import zarr

        path = Path(path)
        if path.name.endswith((".nii", ".nii.gz")):
            return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))
        readers = {
            ".npy": np.load,
            ".tif": tifffile.imread,
            ".h5": lambda path: h5py.File(path)["data"][:],
            ".zarr": lambda path: zarr.open(path, mode="r")["0"][:],
            ".dcm": lambda path: np.stack([pydicom.dcmread(one).pixel_array for one in sorted(path.glob("*.dcm"))]),
            "": lambda path: np.stack([tifffile.imread(one) for one in sorted(path.glob("*.tif"))]),
        }
        return readers[path.suffix](path)

    return read


@pytest.fixture
def scanner(tmp_path):
    (tmp_path / "in").mkdir()
    return Scanner(tmp_path / "in")
