"""Corrections that blend neighbouring slices give the same result in memory and over a temporary file."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from learnfbp.scans.alignment.axis import Axis
from learnfbp.scans.corrections import operation, waiting
from learnfbp.scans.corrections.chain import reader
from learnfbp.scans.corrections.motion.along_axis import RowShifts
from learnfbp.scans.corrections.motion.recorded import RecordedShifts
from learnfbp.scans.corrections.tilt import Levelling
from learnfbp.scans.corrections.upright import Upright
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers.stored import in_memory

ROWS, VIEWS, CELLS = 30, 8, 40
SHIFTS = np.random.default_rng(0).uniform(-3, 3, (VIEWS, 2))
OPERATIONS = {
    "along the axis": [RowShifts(5, SHIFTS[:, 1])],
    "recorded": [RecordedShifts(5, SHIFTS)],
    "levelling": [Levelling(3, Axis(19.5, 14.5, 0.08, True))],
    "upright": [Upright(9, np.array([[1, -0.1, 1.5], [0.1, 1, -2], [0, 0, 1]]), SHIFTS)],
}
OPERATIONS["one after another"] = [*OPERATIONS["upright"], *OPERATIONS["along the axis"]]


def scan_of(*shape):
    return Scan(in_memory(Path(__file__), np.random.default_rng(1).random(shape, np.float32)), True)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_file_changes_no_bit(monkeypatch, name):
    scan = scan_of(ROWS, VIEWS, CELLS)
    expected = reader(scan, OPERATIONS[name], False)(0, ROWS).values
    monkeypatch.setattr(operation, "_MOST_BYTES", 0)
    read = reader(scan, OPERATIONS[name], False)
    with ThreadPoolExecutor(3) as pool:
        blocks = list(pool.map(lambda start: read(start, start + 2).values, range(0, ROWS, 2)))
    np.testing.assert_array_equal(np.concatenate(blocks), expected)


def test_far_shifts_take_little_memory_and_reuse_the_file(monkeypatch):
    scan, rows = scan_of(200, 64, 128), np.tile([-30.0, 30.0], 32)
    values, offsets, write = scan.data.read(), [], waiting.SliceFile.write
    monkeypatch.setattr(operation, "_MOST_BYTES", 0)
    monkeypatch.setattr(waiting.SliceFile, "write", lambda *given: offsets.append(write(*given)) or offsets[-1])
    read = reader(scan, [RowShifts(32, rows)], False)
    tracemalloc.start()
    try:
        first = read(40, 41).values[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(first, values[40 + rows.astype(int), np.arange(64)])
    assert peak < 20 * values[0].nbytes  # The slice has 64 neighbours.
    for number in range(50, 170, 10):
        read(number, number + 1)
    assert len(offsets) > 180 and len(set(offsets)) == 65
