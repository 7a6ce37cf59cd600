"""HDF5: Data Exchange, NXtomo, and any data set by its path."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from learnfbp.checks import InputError
from learnfbp.scans.readers.named import find_name, gather, last_part
from learnfbp.scans.stored import Contents, Key, Stored


def _text(value: Any) -> str:
    words = np.atleast_1d(value[()] if isinstance(value, h5py.Dataset) else value)
    return ":".join(word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in words).strip()


def _unit(angles: h5py.Dataset) -> str | None:
    return {"deg": "degrees", "rad": "radians"}.get(_text(angles.attrs.get("units", "")).lower()[:3])


def array_shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """Return the shape of every numeric data set. Links are followed, and dangling ones are passed over."""
    shapes = {}

    def visit(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> None:
        for name in group:
            item = group.get(name)
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and item.shape is not None:
                shapes[f"{prefix}/{name}"] = item.shape
            elif isinstance(item, h5py.Group) and item.id not in above:
                visit(item, f"{prefix}/{name}", (*above, item.id))

    visit(file, "", (file.id,))
    return shapes


def open_array(path: Path, file: h5py.File, name: str) -> Stored:
    """Wrap a data set."""

    def fetch(key: Key) -> np.ndarray:
        with h5py.File(path) as reopened:  # An open HDF5 file must not cross a fork.
            return np.asarray(reopened[name][key])

    item = file[name]
    if item.is_virtual:  # HDF5 would return the fill value for a missing part, without a word.
        for source in item.virtual_sources():
            if source.file_name != "." and not (path.parent / source.file_name).exists():
                raise InputError(f"{name} in {path} refers to the missing file {source.file_name}. Put it back.")
    is_packed = item.ndim == 3 and item.chunks is not None and item.compression is not None and item.chunks[1] > 64
    return Stored(path, item.shape, item.dtype, fetch, is_packed)


def _as_projections(array: Stored, item: h5py.Dataset) -> Stored:
    axes = ["theta" if axis.startswith("theta") else axis for axis in _text(item.attrs.get("axes", "")).split(":")]
    if len(array.shape) == 3 and sorted(axes) == ["theta", "x", "y"]:
        return array.transposed(*(axes.index(axis) for axis in ("theta", "y", "x")))
    return array.transposed(1, 0) if axes == ["x", "theta"] else array


def _data_exchange(path: Path, group: h5py.Group) -> Contents:
    def frames(name: str) -> Stored:
        return _as_projections(open_array(path, group.file, f"{group.name}/{name}"), group[name])

    flats, darks = (frames(name) if group.get(name) is not None else None for name in ("data_white", "data_dark"))
    contents = Contents("Data Exchange", frames("data"), "projections", flats=flats, darks=darks)
    if (angles := group.get("theta")) is not None:
        contents.angles, contents.angle_unit = np.ravel(angles[()]), _unit(angles)
    return contents


def _frames_with_keys(frames: Stored, file: h5py.File, shapes: dict[str, Any], entry: str) -> Contents:
    """Sort NXtomo's frames by their image key. Beamlines move the keys and the angles, so they are found by name."""

    def for_each_frame(word: str) -> h5py.Dataset | None:
        names = [name for name in shapes if last_part(name) == word and name.startswith(entry)]
        fitting = [name for name in names if shapes[name] == frames.shape[:1]]
        if names and not fitting:
            raise InputError(f"{names[0]} has shape {shapes[names[0]]}, for {frames.shape[0]} frames. Mend the file.")
        return file[fitting[0]] if fitting else None

    found, angles = for_each_frame("image_key"), for_each_frame("rotation_angle")
    keys = np.zeros(frames.shape[0]) if found is None else found[()]
    frames = frames.for_any_axis()
    data, flats, darks = (frames.frames(np.flatnonzero(keys == key)) if key in keys else None for key in (0, 1, 2))
    if data is None:
        raise InputError(f"{frames.path} has no frame with image key 0, so it has no projections.")
    contents = Contents("NXtomo", data, "projections", flats=flats, darks=darks)
    if angles is not None:
        contents.angles, contents.angle_unit = angles[()][keys == 0], _unit(angles)
    return contents


def read(path: Path, dataset: str | None) -> Contents:
    """Read the scan of a standard layout, or the data set that is named."""
    with h5py.File(path) as file:
        shapes, open_ = array_shapes(file), partial(open_array, path, file)
        standard = ["/exchange/data"]
        for name in file:
            if isinstance(group := file.get(name), h5py.Group) and _text(group.get("definition", "")) == "NXtomo":
                standard.append(f"/{name}/instrument/detector/data")
        present = [name for name in standard if name in shapes]
        if dataset is None and len(present) == 1:
            dataset = present[0]
        name = find_name(path, shapes, dataset)
        if name == "/exchange/data":
            return _data_exchange(path, file["exchange"])
        entry = f"/{name.split('/')[1]}/" if name.count("/") > 1 else "/"
        has_keys = any(last_part(other) == "image_key" and other.startswith(entry) for other in shapes)
        if len(shapes[name]) == 3 and (has_keys or name in standard):
            return _frames_with_keys(open_(name), file, shapes, entry)
        return gather("HDF5", name, shapes, open_)
