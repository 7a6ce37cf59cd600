"""Zeiss and Xradia: a `.txrm` file, or an `.xrm` file of one frame. Both are OLE2 files of little-endian streams."""

import threading
import weakref
from pathlib import Path

import numpy as np
import olefile

from learnfbp.scans.readers.contents import Angles, Cone, Contents, Request
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.system.checks import InputError, require_memory

SIGNATURE = olefile.MAGIC
_TYPES: dict[int, np.dtype] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}
_CONE_BEAM = 1  # In `XrayGeometry`.
_FRAMES_A_FOLDER = 100


class _Streams:
    """The streams of one file, which stays open as long as this does."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        self._file = olefile.OleFileIO(str(path))
        weakref.finalize(self, self._file.close)

    def has(self, name: str) -> bool:
        return self._file.exists(name)

    def values(self, name: str, dtype: str | np.dtype = "<f4", count: int = 1) -> np.ndarray:
        """Return the first `count` values of a stream."""
        if not self.has(name):
            raise InputError(f"{self.path} has no stream {name}, so it is no whole Zeiss scan. Copy it again.")
        with self._lock:
            raw = self._file.openstream(name).read()
        if len(raw) < count * np.dtype(dtype).itemsize:
            raise InputError(f"{name} in {self.path} has fewer than {count} values. Copy the file again.")
        return np.frombuffer(raw, dtype, count)

    def count(self, name: str) -> int:
        return int(self.values(name, "<u4")[0])

    def length(self, name: str) -> float:
        """Return a length without its sign, as it was before float32 rounded it."""
        return abs(float(f"{self.values(name)[0]:.7g}"))

    def frames(self, names: list[str], type_name: str) -> Stored:
        """Wrap streams of one frame each as a stack."""
        height, width = self.count("ImageInfo/ImageHeight"), self.count("ImageInfo/ImageWidth")
        require_memory(16 * height * width, f"One frame of {self.path}", "Check the file.")
        code = self.count(type_name if self.has(type_name) else "ImageInfo/DataType")
        if code not in _TYPES:
            raise InputError(f"{self.path} has frames of the unknown type {code}. Export them as TIFF, and use --cone.")

        def fetch(key: Key) -> np.ndarray:
            frames = (self.values(name, _TYPES[code], height * width).reshape(height, width) for name in names[key[0]])
            return np.stack([frame[key[1:]] for frame in frames])

        return Stored(self.path, (len(names), height, width), _TYPES[code], fetch, whole_frames=True)


def _flats(streams: _Streams) -> Stored | None:
    if streams.has("ReferenceData/Image"):
        return streams.frames(["ReferenceData/Image"], "ReferenceData/DataType")
    names: list[str] = []
    while streams.has(name := f"MultiReferenceData/Image{len(names) + 1}"):
        names.append(name)
    return streams.frames(names, "MultiReferenceData/DataType") if names else None


def _cone(streams: _Streams, cells: int) -> Cone:
    centres = [name for name in ("AutoRecon/CenterShift", "ReconSettings/CenterShift") if streams.has(name)]
    return Cone(axis=(cells - 1) / 2 - float(streams.values(centres[0])[0]) if centres else None)


def _shifts(streams: _Streams, count: int) -> np.ndarray | None:
    names = ("Alignment/X-Shifts", "Alignment/Y-Shifts")
    if not all(map(streams.has, names)):
        return None
    shifts = np.stack([streams.values(name, count=count) for name in names], axis=1).astype(np.float64)
    return shifts if np.isfinite(shifts).all() and np.ptp(shifts, axis=0).any() else None


def read(path: Path, request: Request) -> Contents:
    """Read the frames in the order of their rows in the file, which Zeiss's viewer shows from the bottom up."""
    streams = _Streams(path)
    count = streams.count("ImageInfo/NoOfImages")
    if streams.has("ImageInfo/ImagesTaken"):  # A scan that was stopped has fewer.
        count = min(count, streams.count("ImageInfo/ImagesTaken") or count)
    if request.role == "data" and count < 2:
        raise InputError(f"{path} holds a single frame of a cone-beam scanner. Give the scan's .txrm file.")
    degrees = -streams.values("ImageInfo/Angles", count=count) if request.role == "data" else None
    names = [
        f"ImageData{index // _FRAMES_A_FOLDER + 1}/Image{index + 1}" for index in range(min(count, path.stat().st_size))
    ]
    contents = Contents("Zeiss", streams.frames(names, "ImageInfo/DataType"), "projections", flats=_flats(streams))
    if degrees is None or contents.data is None:
        return contents

    contents.angles, contents.values = Angles(degrees.astype(np.float64), "degrees", path.name), "intensities"
    contents.detector_spacing, contents.unit = streams.length("ImageInfo/PixelSize") / 1000, "mm"
    contents.shifts = _shifts(streams, count)
    if not streams.has("ImageInfo/XrayGeometry") or streams.count("ImageInfo/XrayGeometry") == _CONE_BEAM:
        to_axis, behind = streams.length("ImageInfo/StoRADistance"), streams.length("ImageInfo/DtoRADistance")
        if not (to_axis > 0 and contents.detector_spacing > 0):
            raise InputError(f"{path} has no distance to its source, or no pixel size. Check what wrote it.")
        contents.fan, contents.cone = (to_axis, to_axis + behind), _cone(streams, contents.data.shape[2])
        contents.detector_spacing *= (to_axis + behind) / to_axis
    return contents
