import gc
import os
from functools import partial
from pathlib import Path

import h5py
import hypothesis
import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.cli.main import main
from learnfbp.data import DataModule, Ellipse, Ellipses, GaussianNoise, Phantom, Rectangle
from learnfbp.operators.triton import guard
from learnfbp.training import loop_tuning, self_supervised

# Without shrinking, which can take many minutes for a case that reconstructs a scan.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None, phases=["explicit", "generate"]
)
hypothesis.settings.load_profile("seeded")

# Torch and Numba make millions of objects, and the usual threshold has them swept for cycles again and again.
gc.set_threshold(200_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The examples in the docstrings have no place for a marker."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("LEARNFBP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("LEARNFBP_TEST_DATA does not name the folder of real CT data")
    return Path(folder).resolve()


@pytest.fixture
def lodopab_root(real_data, tmp_path):
    """The official sample, as a test split in the official layout."""
    sample = np.load(real_data / "lodopab" / "test-3456.npz")
    for kind in ("observation", "ground_truth"):
        with h5py.File(tmp_path / f"{kind}_test_027.hdf5", "w") as file:
            file["data"] = sample[kind][None]
    return tmp_path


@pytest.fixture(scope="session")
def lopsided():
    """A phantom in the unit square with no symmetry, so that any flip shows."""
    shapes = [Ellipse(1, (0.3, 0.2), (0.05, -0.04), 0.5), Ellipse(0.7, (0.05, 0.09), (0.15, 0.03))]
    return Phantom([*shapes, Rectangle(0.5, (0.06, 0.03), (-0.2, 0.22), 0.3)])


class Balls:
    """Balls in a ball of value one, with their exact integrals. Each has x, y, z, a radius and a value."""

    def __init__(self, scale=1.0):
        balls = [
            (2, -1, 0, 21, 1),
            (9, 6, 4, 5, 1),
            (-10, 3, -7, 4, -0.6),
            (-2, -12, 10, 3, 1.5),
            (4, 10, -12, 2.5, 1.5),
        ]
        self.balls = np.array(balls) * [scale, scale, scale, scale, 1]

    def volume(self, cone):
        x, y = cone.pixel_positions()
        z = cone.slice_positions()[:, None, None]
        depths = ((r - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2), v) for a, b, c, r, v in self.balls)
        return torch.from_numpy(sum(v * np.clip(depth / cone.pixel_size + 0.5, 0, 1) for depth, v in depths)).float()

    def integrals(self, cone):
        along, up = cone.cell_positions(), cone.row_positions()[:, None, None]
        along, up = (
            along * np.cos(cone.roll) - up * np.sin(cone.roll),
            along * np.sin(cone.roll) + up * np.cos(cone.roll),
        )
        cos, sin, total = np.cos(cone.angles)[:, None], np.sin(cone.angles)[:, None], 0
        for x, y, z, radius, value in self.balls:
            aside, ahead = x * cos + y * sin, cone.source_axis + y * cos - x * sin
            reached = (aside * along + ahead * cone.source_detector + z * up) ** 2
            missed = aside**2 + ahead**2 + z**2 - reached / (along**2 + up**2 + cone.source_detector**2)
            total = total + 2 * value * np.sqrt(np.maximum(radius**2 - missed, 0))
        return torch.from_numpy(total).float()


class Beads:
    """Balls along the upright axis, with their exact integrals along any vectors. A voxel is 1."""

    def __init__(self, height, body=True, seed=0):
        random = np.random.default_rng(seed)
        places = random.uniform(-1, 1, (10, 3)) * [10, 10, height]
        self.balls = [(*place, random.uniform(2.5, 4), 0.03) for place in places]
        self.balls += [(1, -1, z, 17, 0.01) for z in range(-40, 41, 20)] if body else []

    def volume(self, geometry):
        """The volume is centred on the origin."""
        x, y = geometry.pixel_positions()
        z = ((geometry.slices - 1) / 2 - np.arange(geometry.slices))[:, None, None] * geometry.pixel_size
        depths = ((r - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2), v) for a, b, c, r, v in self.balls)
        return torch.from_numpy(
            sum(v * np.clip(depth / geometry.pixel_size + 0.5, 0, 1) for depth, v in depths)
        ).float()

    def along(self, starts, directions):
        directions, total = directions / np.linalg.norm(directions, axis=-1, keepdims=True), 0
        for *place, radius, value in self.balls:
            missed = np.square(np.cross(place - starts, directions)).sum(-1)
            total = total + 2 * value * np.sqrt(np.maximum(radius**2 - missed, 0))
        return torch.from_numpy(total).float()

    def integrals(self, geometry):
        first, centre, cell_step, row_step = geometry.vectors().reshape(-1, 4, 1, 3).swapaxes(0, 1)
        cells, rows = (np.arange(count) - (count - 1) / 2 for count in (geometry.detectors, geometry.rows))
        ends = centre + cells[:, None] * cell_step + rows[:, None, None, None] * row_step
        return self.along(ends, first if getattr(geometry, "parallel", False) else ends - first)

    def error(self, found, geometry, slices=None):
        """The relative error in the disc, of so many `slices` in the middle."""
        first = (geometry.slices - (slices or geometry.slices)) // 2
        inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 0.47 * geometry.width)
        found, truth = (
            one[first : geometry.slices - first, inside] for one in (torch.as_tensor(found), self.volume(geometry))
        )
        return float((found - truth).norm() / truth.norm())


@pytest.fixture(scope="session")
def tower():
    return Beads(16)


@pytest.fixture(scope="session")
def board():
    return Beads(2, body=False)


@pytest.fixture(scope="session")
def balls():
    return Balls()


@pytest.fixture(scope="session")
def small_data():
    def make(level=0.02, size=16, views=24, train_size=64, **options):
        source = Ellipses(train_size, 16, 32)
        return DataModule(source, lf.ParallelGeometry(size, views), GaussianNoise(level), **options)

    return make


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder. With `fails`, check that it ends in one error line with that text."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=None):
        capsys.readouterr()
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0
            assert len(err.splitlines()) == 1 and err.startswith("error: ") and fails in err, err
        return out + err

    return run


@pytest.fixture
def fresh_triton(monkeypatch):
    """No kernel has been checked yet, and none has failed."""
    monkeypatch.setattr(guard, "_passed", set())
    monkeypatch.setattr(guard, "_failed", set())
    monkeypatch.delenv(guard.SWITCH, raising=False)


@pytest.fixture
def unchecked_triton(fresh_triton, monkeypatch):
    """For tests that check the kernels themselves. In the interpreter, the self-check would double their time."""
    monkeypatch.setattr(guard, "_check", lambda *_: None)


@pytest.fixture
def brief_learning(monkeypatch):
    monkeypatch.setattr(loop_tuning, "STEPS", 8)
    monkeypatch.setattr(
        self_supervised, "BankSettings", partial(self_supervised.BankSettings, steps=150, layers=3, hidden=12)
    )
