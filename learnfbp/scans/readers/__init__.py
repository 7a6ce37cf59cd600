"""The first stage: read a file's arrays and metadata. Each format has one module, and one row in `FORMATS`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from learnfbp.scans.readers import folder, hdf5, matlab, mrc, npy, scanners, twodetect, zarr_store, zeiss
from learnfbp.scans.readers.angle_files import read_angles, take_angles_beside
from learnfbp.scans.readers.contents import Angles, Cone, Contents, Request
from learnfbp.scans.readers.frames import FRAME_FORMATS
from learnfbp.scans.readers.stored import Stored
from learnfbp.scans.readers.vector_files import read_vectors as read_vectors
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading

__all__ = ["FORMATS", "Angles", "Cone", "Contents", "Request", "open_images", "read_angles", "read_contents"]


class InputFormat(NamedTuple):
    """A kind of file: its extensions, the bytes with which it starts if those are fixed, and its reader."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[Path, Request], Contents]


def _one_frame(name: str) -> InputFormat:
    suffixes, signatures, open_array = FRAME_FORMATS[name]
    return InputFormat(suffixes, signatures, lambda path, _: Contents(name, open_array(path)))


FORMATS = {
    "HDF5": InputFormat((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), (b"\x89HDF",), hdf5.read),
    **{name: _one_frame(name) for name in FRAME_FORMATS},
    "MRC": InputFormat((".mrc", ".mrcs", ".st", ".ali"), (), mrc.read),
    "NumPy": InputFormat((".npy",), (b"\x93NUMPY",), npy.read_npy),
    "a NumPy archive": InputFormat((".npz",), (b"PK",), npy.read_npz),
    "MATLAB": InputFormat((".mat",), (b"MATLAB",), matlab.read),
    "a Zeiss scan": InputFormat((".txrm", ".xrm"), (zeiss.SIGNATURE,), zeiss.read),
}
# The first bytes of files that are named like a scan but are none, and the advice for each.
_NO_SCANS = {
    b"version https://git-lfs": "is a Git LFS pointer. Fetch the real file with `git lfs pull`",
    b"/annex/objects": "is a git-annex pointer. Fetch the real file with `git annex get`",
    b"<": "is a web page or XML. If it is a download, that failed: fetch the file itself",
    b"\x0e\x03\x13\x01": "is an HDF4 file, which is not read. Convert it with h4toh5",
    b"\x1f\x8b": "is packed with gzip. Unpack it first",
}


def _format_of(path: Path) -> str:
    """Tell the format from the first bytes if they are known, and else from the extension."""
    suffix = path.suffix.lower()
    with path.open("rb") as stream:
        start = stream.read(64)
    if not start:
        raise InputError(f"{path} is empty. Copy or save it again.")
    named = next((name for name, one in FORMATS.items() if suffix in one.suffixes), None)
    if named and not FORMATS[named].signatures:
        return named
    if signed := next((name for name, one in FORMATS.items() if start.startswith(one.signatures)), None):
        return signed
    for signature, problem in _NO_SCANS.items():
        if start.startswith(signature):
            raise InputError(f"{path} {problem}.")
    if named is None:
        suffixes = ", ".join(suffix for one in FORMATS.values() for suffix in one.suffixes)
        suffixes += ", or a scanner's " + ", ".join(scanners.MAKERS)
        raise InputError(f"Cannot tell the format of {path}. Give a folder, or one of: {suffixes}.")
    if named != "MATLAB" and not hdf5.is_hdf5(path):  # The oldest MATLAB files have no signature, and HDF5's can move.
        raise InputError(f"{path} is not {named}, whatever its name says. Check what wrote it.")
    return named


def _read_folder(path: Path, request: Request) -> Contents:
    """Read a folder. A scanner's settings are ignored with --fan, and with --cone if they cannot be used."""
    if zarr_store.recognises(path):
        return zarr_store.read(path, request)
    if twodetect.recognises(path):
        return twodetect.read(path, request)
    problem = ""
    try:
        settings = scanners.settings_in(path, request) if request.role == "data" else None
        if settings and request.beam != "fan":
            return scanners.read(settings)
    except scanners.PartsError:  # As a plain folder, the frames of all parts would count as one series.
        raise
    except InputError as error:
        if request.beam is None:
            raise
        problem = f"The scanner's settings are left aside: {str(error).split('. ')[0]}."
    contents = folder.read(path, request)
    contents.notes += filter(None, [problem])
    return contents


def read_contents(path: Path, request: Request) -> Contents:
    """Read a file or a folder, and any angle file that lies beside it."""
    with reading(path, "a scan"):
        if path.is_dir():
            return _read_folder(path, request)
        if scanners.is_settings(path):
            return scanners.read(path)
        contents = FORMATS[_format_of(path)].read(path, request)
        if contents.angles is None and request.role == "data":
            stems = (path.stem.lower(), path.name.lower())
            take_angles_beside(contents, path.parent, lambda file: file.stem.lower() in stems, tilts_only=True)
        if not contents.angle_problem:
            contents.angles = contents.angles or contents.nominal_angles
        return contents


def open_images(path: Path) -> Stored:
    """Open one image or a stack of them as (slices, rows, columns), with the values that the file has."""
    if (data := read_contents(path, Request(None)).data) is None or len(data.shape) not in (2, 3):
        raise InputError(f"{path} holds no image. Give one, or a stack with the slices first.")
    return data if len(data.shape) == 3 else data.with_axis(0)
