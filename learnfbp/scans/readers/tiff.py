"""TIFF: one sinogram, a stack, or a series with one image a file."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from learnfbp.checks import InputError
from learnfbp.files import reading
from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.stored import Key, Stored, mapped

SUFFIXES = (".tif", ".tiff")


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file strictly: tifffile only logs a broken chain of pages, and goes on with fewer."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise ValueError(re.sub(r"<.*?> ", "", record.getMessage()))
        return False

    tifffile.logger().addFilter(refuse)
    try:
        with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
            yield file
    finally:
        tifffile.logger().removeFilter(refuse)


def _decode(path: Path, key: Key) -> np.ndarray:
    with _opened(path) as file:
        return file.asarray()[key]


def open_array(path: Path) -> Stored:
    """Wrap the image or the stack in one file."""
    with _opened(path) as file:
        page, series, count = file.pages.first, file.series[0], len(file.pages)
        if page.samplesperpixel > 1 and page.planarconfig == 1 or page.colormap is not None:  # noqa: RUF021
            raise InputError(f"{path} is a colour picture. Save the scan with one value for each pixel.")
        dtype = np.dtype(series.dtype).newbyteorder("<" if file.byteorder == "<" else ">")
        if len(file.series) == 1 and series.dataoffset is not None:
            return mapped(path, path, series.shape, dtype, series.dataoffset)
        if count == 1:
            return Stored(path, series.shape, dtype, partial(_decode, path), whole_frames=True)
        if any(other.shape[-2:] != page.shape for other in file.series):
            raise InputError(f"The pages of {path} differ in size. Remove those that are not part of the scan.")

    def fetch(key: Key) -> np.ndarray:
        with _opened(path) as file:
            return np.stack([file.pages[index].asarray()[key[1:]] for index in range(count)[key[0]]])

    return Stored(path, (count, *page.shape), dtype, fetch, whole_frames=True)


def read(path: Path, request: Request) -> Contents:
    """Read one file."""
    return Contents("TIFF", open_array(path))


def open_series(folder: Path, paths: list[Path]) -> Stored:
    """Wrap files of one image each as a stack."""
    first = open_array(paths[0])
    if len(paths) == 1:
        return first

    def frame(path: Path, key: Key) -> np.ndarray:
        array = open_array(path)
        if array.shape != first.shape or len(array.shape) != 2:
            raise InputError(
                f"{path} has shape {array.shape}, and {paths[0].name} {first.shape}. "
                "Each file must be one image of the same size."
            )
        return array.read(*key)

    def fetch(key: Key) -> np.ndarray:
        return np.stack([frame(path, key[1:]) for path in paths[key[0]]])

    return Stored(folder, (len(paths), *first.shape[-2:]), np.dtype(np.float32), fetch, whole_frames=True)


def open_frames(folder: Path, paths: list[Path]) -> Stored:
    """Wrap files of flats or darks as one stack. Each holds one image or several, of any type."""
    arrays = [open_array(path) for path in paths]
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

    return Stored(folder, (len(frames), *arrays[0].shape[-2:]), np.dtype(np.float32), fetch, whole_frames=True)
