"""One module a format. A reader takes a path and the name of a data set in it, and returns `Contents`."""

from collections.abc import Callable
from pathlib import Path

from learnfbp.checks import InputError
from learnfbp.files import reading
from learnfbp.scans.readers import detect, hdf5, matlab, npy, tiff
from learnfbp.scans.stored import Contents

READERS: dict[str, Callable[[Path, str | None], Contents]] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), hdf5.read),
    **dict.fromkeys(tiff.SUFFIXES, tiff.read),
    ".npy": npy.read_npy,
    ".npz": npy.read_npz,
    ".mat": matlab.read,
}


def read_contents(path: Path, dataset: str | None) -> Contents:
    """Choose a reader by the extension, or by what a folder holds."""
    with reading(path, "a scan"):
        if path.is_dir():
            return detect.read(path, dataset) if detect.recognises(path) else tiff.read_folder(path)
        if path.suffix.lower() not in READERS:
            raise InputError(f"Cannot tell the format of {path}. Give a folder, or one of: {', '.join(READERS)}.")
        return READERS[path.suffix.lower()](path, dataset)
