"""Average the pixels of each projection, as a detector with larger ones would."""

from dataclasses import replace

import numpy as np

from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.scans.resampling import FEWEST_CELLS
from learnfbp.system.checks import InputError

_VALUES_AT_ONCE = 2**20  # Of the file, so that they stay in the cache.


def _means(frames: Stored, down: int, across: int, stand_ins: np.ndarray | None) -> Stored:
    """Return the means of `down` x `across` pixels, without incomplete bins and samples that are not finite."""
    rows, views, cells = frames.shape[0] // down, frames.shape[1], frames.shape[2] // across

    def sums(values: np.ndarray) -> np.ndarray:
        level = values.reshape(-1, down, *values.shape[1:]).sum(1)
        return np.add.reduce([level[..., first : cells * across : across] for first in range(across)])

    def mean(some_rows: range, some_views: slice) -> np.ndarray:
        values = frames.read(slice(some_rows.start * down, some_rows.stop * down), some_views)
        values = values if stand_ins is None else values[..., stand_ins]
        if np.isfinite(total := sums(values)).all():
            return total / (down * across)
        counts = sums(np.isfinite(values).astype(np.float32))
        return np.where(counts > 0, sums(np.where(np.isfinite(values), values, 0)) / np.maximum(counts, 1), np.nan)

    def fetch(key: Key) -> np.ndarray:
        wanted, count = range(rows)[key[0]], len(range(views)[key[1]])
        means = np.empty((len(wanted), count, cells), np.float32)
        step = max(1, _VALUES_AT_ONCE // max(1, down * count * frames.shape[2])) if wanted.step == 1 else 1
        for first in range(0, len(wanted), step):
            means[first : first + step] = mean(range(wanted[first], wanted[first : first + step][-1] + 1), key[1])
        return means[..., key[2]]

    return replace(frames, shape=(rows, views, cells), dtype=np.dtype(np.float32), fetch=fetch)


def _binned_cone(cone: Cone, whole: Scan, binned: Scan) -> Cone:
    size = binned.binning
    if cone.vectors is not None:
        parts = cone.vectors.reshape(-1, 4, 3).copy()
        parts[:, 1] -= (parts[:, 2] * (whole.shape[2] % size) + parts[:, 3] * (whole.shape[0] % size)) / 2
        parts[:, 2:] *= size
        return cone._replace(vectors=parts.reshape(-1, 12))
    axis, centre = (None if cell is None else binned.from_file(cell) for cell in (cone.axis, cone.centre))
    return cone._replace(middle_row=binned.from_file(whole.middle_row), axis=axis, centre=centre)


def binned_scan(scan: Scan, size: int) -> Scan:
    """Average `size` x `size` pixels. A stack of fewer slices becomes one slice."""
    rows, _, cells = scan.shape
    most = max(1, min(cells // (FEWEST_CELLS // 2), rows // 2 if scan.cone else cells))
    if size > most:
        raise InputError(f"--bin {size} leaves too little of {rows} x {cells} pixels. Give at most {most}.")
    down = min(size, rows)
    data, darks = (frames and _means(frames, down, size, scan.stand_ins) for frames in (scan.data, scan.darks))
    assert data is not None
    note = f"Binned {down} x {size} pixels, to {data.shape[0]} x {data.shape[2]}. The notes below count those bins."
    binned = replace(
        scan,
        data=data,
        flats=scan.flats and _means(scan.flats, down, size, None),
        darks=darks,
        stand_ins=None,
        detector_spacing=scan.detector_spacing and scan.detector_spacing * size,
        shifts=None if scan.shifts is None else scan.shifts / size,
        binning=size,
        notes=[*scan.notes, note],
    )
    return replace(binned, cone=scan.cone and _binned_cone(scan.cone, scan, binned))
