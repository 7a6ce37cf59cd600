import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.imaging import streaming
from learnfbp.scans.readers.slabs import Slabs

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("interpolation", ["linear", "fourier"])
def test_a_volume_has_the_same_bits_on_any_number_of_threads(scanner, tmp_path, monkeypatch, interpolation):
    monkeypatch.setattr(streaming, "_MOST_SLICES", 1)
    plan, before = Reconstruction(read_scan(scanner.exchange()), interpolation=interpolation), torch.get_num_threads()
    try:
        for threads in (1, 4):
            torch.set_num_threads(threads)
            plan.write(tmp_path / f"{threads}.npy")
    finally:
        torch.set_num_threads(before)
    assert np.array_equal(np.load(tmp_path / "1.npy"), np.load(tmp_path / "4.npy"))
    np.testing.assert_allclose(np.load(tmp_path / "4.npy"), plan.images(), atol=1e-6)


def test_the_interpolation_can_be_chosen(cli, scanner):
    path = scanner.exchange()
    for name in ("linear", "fourier"):
        assert f"Interpolation: {name}." in cli("reconstruct", path, "-o", f"{name}.npy", "--interpolation", name)
    linear, fourier = np.load("linear.npy"), np.load("fourier.npy")
    assert 0 < np.linalg.norm(linear - fourier) < 0.03 * np.linalg.norm(linear)
    cli("reconstruct", path, "-o", "x.npy", "--interpolation", "spline", fails="fourier")


@given(st.lists(st.tuples(*[st.slices(11)] * 3), max_size=6), st.tuples(*[st.integers(1, 5)] * 3))
def test_slabs_read_like_the_array(keys, chunks):
    array = np.arange(9 * 11 * 7).reshape(9, 11, 7)
    slabs = Slabs(array.__getitem__, array.shape, chunks, 8)
    for key in keys:
        key = tuple(slice(part.start, part.stop) for part in key)
        assert np.array_equal(slabs(key), array[key])


def test_a_compressed_chunk_is_decoded_once(scanner, monkeypatch):
    path, rows = scanner.exchange(), []
    with h5py.File(path, "a") as file:
        counts = file["exchange"].pop("data")[:]
        file.create_dataset("exchange/data", data=counts, chunks=(10, 3, 96), compression="gzip")
    read = h5py.Dataset.__getitem__

    def spy(self, key, **options):
        rows.extend(range(6)[key[1]] if self.name == "/exchange/data" else [])
        return read(self, key, **options)

    scan = read_scan(path)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", spy)
    assert np.array_equal(np.concatenate([scan.block(row, row + 1).values for row in range(6)]), counts.swapaxes(0, 1))
    assert len(rows) == len(set(rows))


def test_neighbours_are_read_once_by_any_number_of_threads():
    counts = Counter()

    def read(start, stop):
        counts.update(range(start, stop))
        time.sleep(0.002)
        return Block(np.arange(start, stop), np.arange(1), np.arange(start, stop, dtype=float).reshape(-1, 1, 1))

    class Summing(Blending):
        def blend(self, around, number):
            return sum(around.get(number + offset, 0) for offset in (-2, 0, 2))

    reader = Summing(2).after(read, SimpleNamespace(shape=(60, 1, 1)))
    with ThreadPoolExecutor(3) as pool:
        blocks = list(pool.map(lambda start: reader(start, start + 3), range(0, 60, 3)))
    expected = np.convolve(np.arange(60), [1, 0, 1, 0, 1], "same")
    assert np.array_equal(np.concatenate([block.values.ravel() for block in blocks]), expected)
    assert counts.total() < 1.3 * 60  # A slice is read again if all who needed it have finished.


@pytest.mark.parametrize("size", [512, 2048, 4096])
@given(threads=st.integers(1, 128), gigabytes=st.floats(0.05, 2000), wants_batches=st.booleans())
def test_workers_fill_the_cores_and_fit_the_memory(size, threads, gigabytes, wants_batches):
    values, memory = int(1.73 * size**2), int(gigabytes * 2**30)
    workers = streaming.plan_workers(4096, values, wants_batches, threads, memory)
    assert threads / 2 < workers.at_once * workers.threads <= threads
    assert workers.at_once * workers.slices * values * 32 <= memory or workers.at_once == workers.slices == 1
    assert workers.slices == streaming.plan_workers(4096, values, wants_batches, 1, memory).slices
    assert streaming.plan_workers(4096, values, wants_batches, threads, 2**40).at_once == threads


def test_a_jobs_memory_limit_holds_the_workers_back(scanner, tmp_path, monkeypatch):
    plan, given = Reconstruction(read_scan(scanner.exchange())), []
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(psutil.Process().memory_info().rss // 2**20 + 100))
    monkeypatch.setattr(streaming, "plan_workers", lambda *all: given.append(all[-1]) or streaming.Workers(3, 1, 1))
    plan.write(tmp_path / "a.npy")
    assert 50 * 2**20 < given[0] < 150 * 2**20
