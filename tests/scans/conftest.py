import numpy as np
import pytest
import tifffile
import torch

from learnfbp import ParallelGeometry
from learnfbp.scans.readers.detect import BINNED_CELL, FAN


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
