"""Data Exchange, with the fallbacks that the beamlines of the Advanced Photon Source rely on."""

import numpy as np

from learnfbp.scans.readers.angle_files import unit_in
from learnfbp.scans.readers.contents import Angles, Contents
from learnfbp.scans.readers.named import NamedArrays, take_angles
from learnfbp.scans.readers.stored import Stored, in_memory

DATA = "/exchange/data"
_SETTINGS = "/process/acquisition"
# The flats and the darks, each with the one value that stands in for them if none were taken.
FIELDS = {
    "/exchange/data_white": f"{_SETTINGS}/flat_fields/flat_field_value",
    "/exchange/data_dark": f"{_SETTINGS}/dark_fields/dark_field_value",
}


def _frames(arrays: NamedArrays, name: str) -> Stored:
    """Open an array with its axes in the order of projections."""
    array = arrays.open(name)
    axes = arrays.attribute(name, "axes").split(":")
    axes = ["theta" if axis.startswith("theta") else axis for axis in axes]
    if len(array.shape) == 3 and sorted(axes) == ["theta", "x", "y"]:
        return array.transposed(*(axes.index(axis) for axis in ("theta", "y", "x")))
    return array.transposed(1, 0) if axes == ["x", "theta"] else array


def _field(arrays: NamedArrays, name: str, data: Stored) -> Stored | None:
    frames = _frames(arrays, name) if name in arrays.shapes and 0 not in arrays.shapes[name] else None
    if frames is not None:
        is_single = len(frames.shape) < 3 or frames.shape[0] == 1
        if not is_single or frames.read().any():  # A single frame of zeros means that none was taken.
            return frames
    if FIELDS[name] not in arrays.shapes:
        return None
    return in_memory(arrays.path, np.broadcast_to(arrays.values(FIELDS[name])[0], (1, *data.shape[1:])))


def _planned_angles(arrays: NamedArrays) -> Angles | None:
    def setting(*words: str) -> str | None:
        return next((name for word in words if (name := f"{_SETTINGS}/rotation/{word}") in arrays.shapes), None)

    start, step, count = setting("rotation_start", "start"), setting("rotation_step", "step"), setting("num_angles")
    if step is None or count is None:
        return None
    first = arrays.values(start)[0] if start else 0.0
    values = first + arrays.values(step)[0] * np.arange(min(arrays.values(count)[0], 2**24))
    return Angles(values, unit_in(arrays.unit(step)) or "degrees", f"the start and step in {_SETTINGS}/rotation")


def read(arrays: NamedArrays) -> Contents:
    """Read the group /exchange."""
    data = _frames(arrays, DATA)
    flats, darks = (_field(arrays, name, data) for name in FIELDS)
    contents = Contents("Data Exchange", data, "projections", flats=flats, darks=darks)
    take_angles(contents, arrays, DATA, "/exchange/", data.shape[:1])
    if contents.angles is None or not np.ptp(contents.angles.values) > 0:
        contents.angles = _planned_angles(arrays) or contents.angles
    return contents
