"""Zarr, version 2 or 3: a bare array, named arrays as in HDF5, or an OME-Zarr image."""

import json
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.scans.readers import exchange, nexus
from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.named import NamedArrays, find_name, gather, take_spacing
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.scans.readers.units import length_unit

_MARKS = (".zgroup", ".zarray", "zarr.json")
_LEAST_STORED = 1e-3  # Of an array's chunks. With fewer, it is not mostly air, but its header claims a wrong size.
_CHUNK_FILE = re.compile(r"c|(c\.)?[0-9]+(\.[0-9]+)*")


def recognises(folder: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return folder.suffix.lower() == ".zarr" or any((folder / name).exists() for name in _MARKS)


def _count_files(path: Path, array: Any) -> tuple[int, int]:
    """Count the chunks or shards that an array has, and that it should have. Zarr's own count visits all of those."""
    expected = math.prod(-(-size // step) for size, step in zip(array.shape, array.shards or array.chunks, strict=True))
    names = (name for _, _, files in os.walk(path / array.path, followlinks=True) for name in files)
    return sum(1 for name in names if _CHUNK_FILE.fullmatch(name)), expected


def _check(path: Path, name: str, array: Any) -> None:
    """Refuse code, and chunks that are lost. Zarr would read those as its fill value, without a word."""
    if "pickle" in json.dumps({**array.metadata.to_dict(), "attributes": None}, default=str).lower():
        raise InputError(f"{name} in {path} is stored with pickle, which could run any code. Save it without that.")
    stored, expected = _count_files(path, array)
    if stored >= expected or "dark" in name.lower() or (array.ndim < 2 and not stored):
        return
    problem = f"{name} in {path} has only {stored} of its {expected} chunks."
    # Zarr leaves out chunks that hold only the fill value. Line integrals may have such, and measured counts do not.
    if array.dtype.kind != "f" or stored < _LEAST_STORED * expected:
        raise InputError(f"{problem} If it is truncated or damaged, copy or save it again.")
    message = f"{problem} The others count as {array.fill_value}. If they should not, copy it again."
    warnings.warn(message, LearnFBPWarning, stacklevel=2)


def _wrapped(path: Path, name: str, array: Any) -> Stored:
    _check(path, name, array)
    single = _single_axes(array.shape)

    def fetch(key: Key) -> np.ndarray:
        return np.asarray(array[(*[0] * single, *key)])

    shape, chunks = array.shape[single:], array.chunks[single:]
    return Stored(
        path, shape, array.dtype, fetch, whole_frames=len(shape) == 3 and chunks[0] < shape[0] and chunks[1] > 1
    )


def _single_axes(shape: tuple[int, ...]) -> int:
    """Count the leading axes of length one, beyond three dimensions. OME-Zarr has them for times and channels."""
    return max(count for count in range(max(len(shape) - 3, 0) + 1) if math.prod(shape[:count]) == 1)


def _finest_level(root: Any, contents_of: dict[str, Any]) -> tuple[str, float | None, str | None] | None:
    """Return the name of an OME-Zarr image's largest array, and its pixel size with the unit."""
    attributes = dict(root.attrs)
    pyramids = attributes.get("ome", attributes).get("multiscales")
    if not pyramids or (name := f"/{pyramids[0]['datasets'][0]['path']}") not in contents_of:
        return None
    steps = pyramids[0]["datasets"][0].get("coordinateTransformations", []) + pyramids[0].get(
        "coordinateTransformations", []
    )
    last = pyramids[0].get("axes", [{}])[-1]
    unit = length_unit(last.get("unit", "")) if isinstance(last, dict) else None
    return name, math.prod(step["scale"][-1] for step in steps if "scale" in step) if unit else None, unit


def read(path: Path, request: Request) -> Contents:
    """Read the scan of a standard layout, or the array that is named."""
    import zarr

    root = zarr.open(str(path), mode="r")
    members = [(path.stem, root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    found = {f"/{name}": one for name, one in members if isinstance(one, zarr.Array) and one.dtype.kind in "iuf"}
    arrays = NamedArrays(
        path,
        shapes={name: array.shape[_single_axes(array.shape) :] for name, array in found.items()},
        open=lambda name: _wrapped(path, name, found[name]),
        attribute=lambda name, key: str(found[name].attrs.get(key, "")),
    )
    level = _finest_level(root, found)
    if request.dataset is None and (level or exchange.DATA in found):
        request = request._replace(dataset=level[0] if level else exchange.DATA)
    name = find_name(arrays, request)
    if name == exchange.DATA:
        contents = exchange.read(arrays)
    elif len(arrays.shapes[name]) == 3 and nexus.has_keys(arrays, name):
        contents = nexus.read(arrays, name)
    else:
        contents = gather("Zarr", arrays, name)
    take_spacing(contents, arrays, name)
    if level and name == level[0] and level[1]:
        _, contents.detector_spacing, contents.unit = level
    return contents
