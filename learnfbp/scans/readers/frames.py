"""Formats that hold one image a file, and stacks that are made of such files."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnfbp.scans.readers import edf, fits, pictures, tiff
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.system.checks import InputError


class FrameFormat(NamedTuple):
    """A format of single images: its extensions, its first bytes if those are fixed, and its opener."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    open: Callable[[Path], Stored]


# The formats that detectors write come first, since files in the other formats may be only previews.
FRAME_FORMATS = {
    "TIFF": FrameFormat((".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.open_array),
    "FITS": FrameFormat((".fits", ".fit", ".fts"), (b"SIMPLE  =",), fits.open_array),
    "EDF": FrameFormat((".edf",), (), edf.open_array),
    "PNG": FrameFormat((".png",), (b"\x89PNG",), pictures.open_png),
    "JPEG": FrameFormat((".jpg", ".jpeg"), (b"\xff\xd8\xff",), pictures.open_jpeg),
}


def _open(path: Path) -> Stored:
    return next(one for one in FRAME_FORMATS.values() if path.suffix.lower() in one.suffixes).open(path)


def open_series(folder: Path, paths: list[Path]) -> Stored:
    """Wrap files of one image each as a stack."""
    first = _open(paths[0])
    if len(paths) == 1 or first.parts >= {path.resolve() for path in paths}:
        return first

    def frame(path: Path, key: Key) -> np.ndarray:
        array = _open(path)
        if array.shape != first.shape or len(array.shape) != 2:
            raise InputError(
                f"{path} has shape {array.shape}, and {paths[0].name} {first.shape}. "
                "Each file must be one image of the same size."
            )
        return array.read(*key)

    def fetch(key: Key) -> np.ndarray:
        return np.stack([frame(path, key[1:]) for path in paths[key[0]]])

    return Stored(folder, (len(paths), *first.shape[-2:]), _type_of_all(first), fetch, whole_frames=True)


def _type_of_all(first: Stored) -> np.dtype:
    """Signed counts keep their type, since they may have wrapped. float32 holds all others."""
    return first.dtype if first.dtype.kind == "i" else np.dtype(np.float32)


def open_frames(folder: Path, paths: list[Path]) -> Stored:
    """Wrap files of flats or darks as one stack. Each holds one image or several, of any type."""
    arrays: list[Stored] = []
    for path in paths:
        if not any(path.resolve() in array.parts for array in arrays[-1:]):
            arrays.append(_open(path))
    if len(arrays) == 1:
        return arrays[0]
    for array in arrays:
        if array.shape[-2:] != arrays[0].shape[-2:] or len(array.shape) > 3:
            raise InputError(
                f"{array.path} has shape {array.shape}, and {paths[0].name} {arrays[0].shape}. Remove one."
            )
    stacks = [array if len(array.shape) == 3 else array.with_axis(0) for array in arrays]
    frames = [(stack, index) for stack in stacks for index in range(stack.shape[0])]

    def fetch(key: Key) -> np.ndarray:
        return np.concatenate([stack.read(slice(index, index + 1), *key[1:]) for stack, index in frames[key[0]]])

    dtype = _type_of_all(arrays[0]) if len({array.dtype for array in arrays}) == 1 else np.dtype(np.float32)
    return Stored(folder, (len(frames), *arrays[0].shape[-2:]), dtype, fetch, whole_frames=True)
