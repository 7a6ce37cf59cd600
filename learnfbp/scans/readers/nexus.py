"""NXtomo: one stack of frames, sorted by their image key. Beamlines move things, so they are found by name."""

from collections.abc import Iterator

import h5py
import numpy as np

from learnfbp.scans.readers.contents import Contents
from learnfbp.scans.readers.hdf5_arrays import text_of
from learnfbp.scans.readers.named import NamedArrays, last_part, nearest_first, take_angles
from learnfbp.system.checks import InputError

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_KEYS = ("image_key_control", "image_key")  # The first also marks the frames for alignment, with -1.


def _groups(group: h5py.Group, prefix: str) -> Iterator[tuple[str, h5py.Group]]:
    for name in group:
        if isinstance(child := group.get(name), h5py.Group):
            yield f"{prefix}/{name}", child


def standard_names(file: h5py.File) -> list[str]:
    """Return the names that the frames have in each entry or subentry that is NXtomo."""
    entries = dict(_groups(file, ""))
    for name, entry in list(entries.items()):
        entries |= dict(_groups(entry, name))
    tomography = [name for name, entry in entries.items() if text_of(entry.get("definition", "")) == "NXtomo"]
    return [f"{name}/instrument/detector/data" for name in tomography]


def _entry(name: str) -> str:
    return f"/{name.split('/')[1]}/" if name.count("/") > 1 else "/"


def _key_names(arrays: NamedArrays, name: str) -> list[str]:
    """Return the names of the entry's image keys. Keys in the same group as the frames, or a link to them, lead."""
    keys = [other for word in _KEYS for other in arrays.shapes if last_part(other) == word]
    keys = nearest_first([key for key in keys if key.startswith(_entry(name))], name)
    aliases = [other for other in arrays.images() if arrays.identity(other) == arrays.identity(name)]
    homes = {alias.rpartition("/")[0] for alias in aliases}
    return sorted(keys, key=lambda key: key.rpartition("/")[0] not in homes)


def has_keys(arrays: NamedArrays, name: str) -> bool:
    """Tell whether the entry of the array `name` has image keys."""
    return bool(_key_names(arrays, name))


def read(arrays: NamedArrays, name: str) -> Contents:
    """Sort the frames in the array `name`."""
    count, names = arrays.shapes[name][0], _key_names(arrays, name)
    fitting = [other for other in names if arrays.shapes[other] == (count,)]
    if names and not fitting:
        raise InputError(f"{names[0]} has shape {arrays.shapes[names[0]]}, for {count} frames. Mend the file.")
    keys = arrays.values(fitting[0]) if fitting else np.zeros(count)
    frames, is_view = arrays.open(name).for_any_axis(), keys == _PROJECTION
    data, flats, darks = (
        frames.frames(np.flatnonzero(keys == key)) if key in keys else None for key in (_PROJECTION, _FLAT, _DARK)
    )
    contents = Contents("NXtomo", data, "projections", flats=flats, darks=darks)
    contents.flat_times = np.cumsum(is_view)[keys == _FLAT]
    if others := int((~np.isin(keys, (_PROJECTION, _FLAT, _DARK))).sum()):
        contents.notes.append(f"Left out {others} frames that are marked as invalid or as taken for alignment.")
    take_angles(contents, arrays, name, _entry(name), (count, int(is_view.sum())))
    if contents.angles and len(contents.angles.values) == count:
        contents.angles = contents.angles._replace(values=contents.angles.values[is_view])
    return contents
