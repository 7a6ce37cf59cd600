"""Unsigned counts that were stored as signed: those in the upper half of the range have wrapped to negative values."""

from dataclasses import replace

import numpy as np

from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers.stored import Stored


def _unsigned(frames: Stored) -> Stored:
    if frames.dtype.kind != "i":
        return frames
    dtype = np.dtype(f"u{frames.dtype.itemsize}")
    return replace(
        frames, dtype=dtype, fetch=lambda key: np.asarray(frames.fetch(key)).astype(frames.dtype).astype(dtype)
    )


def _roughness(values: np.ndarray) -> float:
    return float(np.abs(np.diff(values.astype(np.float64))).sum())


def unwrap(scan: Scan, raw: np.ndarray) -> bool:
    """Read a scan as unsigned if it has wrapped, and tell whether it has. `raw` has some of its slices.

    A wrap is a jump over the whole range from one cell to the next. Truly signed values make that jump if they are
    read as unsigned. So the reading with the smaller steps is the right one. And no flat has negative counts.
    """
    if scan.data.dtype.kind != "i":
        return False
    span, middle = 2.0 ** (8 * scan.data.dtype.itemsize), scan.shape[0] // 2
    flats = scan.flats.read(slice(middle, middle + 1)) if scan.flats else np.zeros((1, 1, 1))
    darks = scan.darks.read(slice(middle, middle + 1)) if scan.darks else np.zeros((1, 1, 1))
    gain = sum(_roughness(values) - _roughness(values % span) for values in (raw, flats))
    has_negative_flats = np.median(flats) < 0 <= np.median(darks)
    if gain < (-span / 2 if has_negative_flats else span / 2):
        return False
    scan.data = _unsigned(scan.data)
    scan.flats, scan.darks = (_unsigned(frames) if frames else None for frames in (scan.flats, scan.darks))
    scan.notes.append("The counts are stored as signed, and have wrapped. They are read as unsigned.")
    return True
