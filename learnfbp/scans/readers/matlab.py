"""MATLAB's .mat files, old and new, with arrays at the top or inside structs."""

import struct
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # It loads each of its parts on first use.

from learnfbp.scans.readers import hdf5_arrays
from learnfbp.scans.readers.contents import Cone, Contents, Request
from learnfbp.scans.readers.named import NamedArrays, find_name, gather, last_part
from learnfbp.scans.readers.stored import Stored, in_memory
from learnfbp.system.checks import require_memory

# How the scans of the University of Helsinki describe their beam, in mm.
_DISTANCES = ("distancesourceorigin", "distancesourcedetector")
_SPACINGS = ("pixelsizepost", "pixelsize")  # After binning, and as the detector was read.
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED = 128, 8, 15  # From v5 to v7, each variable has a tag with its type and size.
_PACKED_TAG_BYTES = 1024  # So many compressed bytes hold the tag of the variable within.


def _flattened(path: Path, fields: dict[str, Any], prefix: str = "") -> dict[str, Stored]:
    arrays: dict[str, Stored] = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays |= _flattened(path, value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iuf":
            arrays[prefix + name] = in_memory(path, np.atleast_1d(value))
    return arrays


def _unpacked_size(path: Path) -> int:
    """Return the bytes of a file older than v7.3, with its variables unpacked."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER_BYTES)[-2:])
        while order and len(tag := stream.read(_TAG_BYTES)) == _TAG_BYTES:
            kind, length = struct.unpack(f"{order}II", tag)
            end = stream.tell() + length
            if kind == _COMPRESSED:
                inner_tag = zlib.decompressobj().decompress(stream.read(_PACKED_TAG_BYTES), _TAG_BYTES)
                size += struct.unpack(f"{order}II", inner_tag)[1] - length
            stream.seek(end)
    return size


def _arrays(path: Path) -> dict[str, Stored]:
    if not h5py.is_hdf5(path):  # The old format cannot be read in parts.
        require_memory(4 * _unpacked_size(path), f"Reading {path}", "Save it with -v7.3, which is read in parts.")
        return _flattened(path, scipy.io.loadmat(path, simplify_cells=True, appendmat=False))
    with hdf5_arrays.open_file(path) as file:  # MATLAB stores the axes in reverse.
        return {
            name[1:].replace("/", "."): hdf5_arrays.open_array(path, file, name).transposed(*range(len(shape))[::-1])
            for name, shape in hdf5_arrays.survey(file)[0].items()
            if shape and not name.startswith("/#")
        }


def _take_helsinki_beam(contents: Contents, arrays: NamedArrays) -> None:
    # Through text, since 410.66 should not come back from float32 as 410.660004.
    wanted = [name for name in arrays.shapes if last_part(name) in (*_DISTANCES, *_SPACINGS, "binningpost")]
    fields = {last_part(name): float(f"{arrays.values(name)[0]:.7g}") for name in wanted}
    if not (all(name in fields for name in _DISTANCES) and any(name in fields for name in _SPACINGS)):
        return
    contents.fan, contents.unit = (fields[_DISTANCES[0]], fields[_DISTANCES[1]]), "mm"
    contents.detector_spacing = fields.get(_SPACINGS[0]) or fields[_SPACINGS[1]] * fields.get("binningpost", 1)
    if contents.data and len(contents.data.shape) == 3:  # Helsinki's stacks are (cells, views, slices).
        contents.data, contents.layout = contents.data.transposed(1, 2, 0), "projections"
        contents.cone = Cone()


def read(path: Path, request: Request) -> Contents:
    """Read the scan, and its fan or cone if the file has one."""
    found = _arrays(path)
    arrays = NamedArrays(path, {name: array.shape for name, array in found.items()}, found.__getitem__)
    contents = gather("MATLAB", arrays, find_name(arrays, request))
    _take_helsinki_beam(contents, arrays)
    return contents
