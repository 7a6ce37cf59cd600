"""NumPy's .npy and .npz files. Nothing in them is unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.named import NamedArrays, find_name, gather
from learnfbp.scans.readers.stored import Stored, mapped, unpacked


def header_of(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, str]:
    """Read the shape, the type and the order at the start of a .npy file."""
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read(stream)
    return shape, dtype, "F" if is_fortran else "C"


def read_npy(path: Path, request: Request) -> Contents:
    """Read one array."""
    with path.open("rb") as stream:
        shape, dtype, order = header_of(stream)
        return Contents("NumPy", mapped(path, path, shape, dtype, stream.tell(), order), likely_layout="sinograms")


def read_npz(path: Path, request: Request) -> Contents:
    """Read an archive of named arrays."""
    with zipfile.ZipFile(path) as archive:

        def open_(name: str) -> Stored:
            with archive.open(f"{name}.npy") as stream:
                shape, dtype, order = header_of(stream)
                return unpacked(path, shape, dtype, iter(partial(stream.read, 2**22), b""), order)

        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    shapes[member.removesuffix(".npy")] = header_of(stream)[0]
        arrays = NamedArrays(path, shapes, open_)
        contents = gather("NumPy", arrays, find_name(arrays, request))
    contents.likely_layout = "sinograms"
    return contents
