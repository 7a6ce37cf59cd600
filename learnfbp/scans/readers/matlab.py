"""MATLAB's .mat files, old and new, with arrays at the top or inside structs."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from learnfbp.checks import require_memory
from learnfbp.scans.readers import hdf5
from learnfbp.scans.readers.named import find_name, gather, last_part
from learnfbp.scans.stored import Contents, Stored, in_memory

# How the scans of the University of Helsinki describe their fan beam.
_FAN_FIELDS = ("distancesourceorigin", "distancesourcedetector", "pixelsizepost")


def _flattened(path: Path, fields: dict[str, Any], prefix: str = "") -> dict[str, Stored]:
    arrays: dict[str, Stored] = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays |= _flattened(path, value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iuf":
            arrays[prefix + name] = in_memory(path, np.atleast_1d(value))
    return arrays


def _arrays(path: Path) -> dict[str, Stored]:
    if not h5py.is_hdf5(path):  # The old format cannot be read in parts.
        require_memory(4 * path.stat().st_size, f"Reading {path}", "Save it with -v7.3, which is read in parts.")
        return _flattened(path, scipy.io.loadmat(path, simplify_cells=True))
    with h5py.File(path) as file:  # MATLAB stores the axes in reverse.
        return {
            name[1:].replace("/", "."): hdf5.open_array(path, file, name).transposed(*range(len(shape))[::-1])
            for name, shape in hdf5.array_shapes(file).items()
            if shape and not name.startswith("/#")
        }


def read(path: Path, dataset: str | None) -> Contents:
    """Read the scan, and its fan-beam geometry if the file has one."""
    arrays = _arrays(path)
    shapes = {name: array.shape for name, array in arrays.items()}
    contents = gather("MATLAB", find_name(path, shapes, dataset), shapes, arrays.__getitem__)
    fields = {last_part(name): array for name, array in arrays.items()}
    if all(name in fields for name in _FAN_FIELDS):
        # Through text, since 410.66 should not come back from float32 as 410.660004.
        to_axis, to_detector, contents.detector_spacing = (float(str(fields[f].read().flat[0])) for f in _FAN_FIELDS)
        contents.fan = to_axis, to_detector
    return contents
