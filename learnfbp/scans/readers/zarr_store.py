"""Zarr, version 2 or 3: a bare array, named arrays as in HDF5, or an OME-Zarr image."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.readers import exchange, nexus
from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.named import NamedArrays, find_name, gather, take_spacing
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.scans.readers.units import length_unit
from learnfbp.scans.readers.zarr_chunks import refuse_lost_chunks
from learnfbp.system.checks import InputError

_MARKS = (".zgroup", ".zarray", "zarr.json")


def recognises(folder: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return folder.suffix.lower() == ".zarr" or any((folder / name).exists() for name in _MARKS)


def _check(path: Path, name: str, array: Any) -> None:
    """Refuse code, and chunks that are lost."""
    if "pickle" in json.dumps({**array.metadata.to_dict(), "attributes": None}, default=str).lower():
        raise InputError(f"{name} in {path} is stored with pickle, which could run any code. Save it without that.")
    refuse_lost_chunks(path, name, array)


def _wrapped(path: Path, name: str, array: Any) -> Stored:
    _check(path, name, array)
    single = _single_axes(array.shape)

    def fetch(key: Key) -> np.ndarray:
        return np.asarray(array[(*[0] * single, *key)])

    shape, chunks = array.shape[single:], array.chunks[single:]
    whole_frames = len(shape) == 3 and chunks[0] < shape[0] and chunks[1] > 1
    return Stored(path, shape, array.dtype, fetch, whole_frames)


def _single_axes(shape: tuple[int, ...]) -> int:
    """Count the leading axes of length one, beyond three dimensions. OME-Zarr has them for times and channels."""
    return max(count for count in range(max(len(shape) - 3, 0) + 1) if math.prod(shape[:count]) == 1)


def _finest_level(root: Any, contents_of: dict[str, Any]) -> tuple[str, float | None, str | None] | None:
    """Return the name of an OME-Zarr image's largest array, and its pixel size with the unit."""
    attributes = dict(root.attrs)
    pyramids = attributes.get("ome", attributes).get("multiscales")
    if not pyramids or (name := f"/{pyramids[0]['datasets'][0]['path']}") not in contents_of:
        return None
    steps = pyramids[0]["datasets"][0].get("coordinateTransformations", [])
    steps = steps + pyramids[0].get("coordinateTransformations", [])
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
