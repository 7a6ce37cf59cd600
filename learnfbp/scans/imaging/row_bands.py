"""Compute the rows of a scan in bands, and read back any rows of any views.

A filter on whole projections, and a cone's slab, need more rows at once than the memory may hold. So large bands lie
in temporary files, and only those near the rows that are in use are kept.
"""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from learnfbp.scans.imaging.streaming import on_own_threads
from learnfbp.scans.neighbourhoods import Neighbourhoods
from learnfbp.system.cache import ScratchFile

_IN_MEMORY = 2**25  # Bytes of one band.
_VALUE = np.dtype(np.float32)


class Band:
    """The float32 values of some rows, (rows, views, cells). Several threads may read and write at once."""

    def __init__(self, rows: range, views: int, cells: int) -> None:
        self.rows, self.views, self.cells, self._lock = rows, views, cells, threading.Lock()
        self._file = ScratchFile(self._place(rows.stop, 0), "Keeping the scan's rows", _IN_MEMORY)

    def _place(self, row: int, view: int) -> int:
        return ((row - self.rows.start) * self.views + view) * self.cells * _VALUE.itemsize

    def write(self, row: int, view: int, values: np.ndarray) -> None:
        """Store some views (views, cells) of one row, from `view` on."""
        values = np.ascontiguousarray(values, _VALUE)
        with self._lock:
            self._file.seek(self._place(row, view))
            self._file.write(values.data)

    def read_into(self, row: int, view: int, values: np.ndarray) -> None:
        """Fill (views, cells) with the views of one row, from `view` on."""
        with self._lock:
            self._file.seek(self._place(row, view))
            self._file.read_into(values.data)


def cut(bands: dict[int, Band], *runs: range) -> np.ndarray:
    """Return (rows, views, cells) of some runs of views, from the bands that `RowBands.holding` gives."""
    stops = np.cumsum([len(views) for views in runs])
    values = np.empty((len(bands), stops[-1], next(iter(bands.values())).cells), _VALUE)
    for (row, band), place in zip(bands.items(), values, strict=True):
        for views, stop in zip(runs, stops, strict=True):
            band.read_into(row, views.start, place[stop - len(views) : stop])
    return values


class RowBands:
    """Calls `make` for each band of `height` rows when it is needed, on all threads.

    The bands lie at fixed rows, so a row is the same whichever others are asked for.
    """

    def __init__(self, make: Callable[[range], Band], rows: int, height: int) -> None:
        threads = torch.get_num_threads()

        def made(start: int, stop: int) -> list[Band]:
            spans = [range(index * height, min((index + 1) * height, rows)) for index in range(start, stop)]
            return [on_own_threads([partial(make, span)], threads)[0] for span in spans]

        self._height, self._bands = height, Neighbourhoods(made, 0, -(-rows // height), spare=1)

    def holding(self, rows: range) -> dict[int, Band]:
        """Return the band of each of some rows."""
        bands = self._bands(rows[0] // self._height, rows[-1] // self._height + 1)
        return {row: bands[row // self._height] for row in rows}
