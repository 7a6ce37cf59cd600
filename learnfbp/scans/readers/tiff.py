"""TIFF: one sinogram, a stack, or a folder with one image a file."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from learnfbp.checks import InputError
from learnfbp.files import natural_order, reading
from learnfbp.scans.stored import Contents, Key, Stored, in_memory, mapped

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
            return in_memory(path, series.asarray())
        if any(other.shape[-2:] != page.shape for other in file.series):
            raise InputError(f"The pages of {path} differ in size. Remove those that are not part of the scan.")

    def fetch(key: Key) -> np.ndarray:
        with _opened(path) as file:
            return np.stack([file.pages[index].asarray()[key[1:]] for index in range(count)[key[0]]])

    return Stored(path, (count, *page.shape), dtype, fetch, whole_frames=True)


def read(path: Path, dataset: str | None) -> Contents:
    """Read one file."""
    return Contents("TIFF", open_array(path))


def _stack(folder: Path, paths: list[Path]) -> Stored:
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


def read_folder(folder: Path) -> Contents:
    """Read the files in natural order. Those named like `flat`, `white` or `dark` are not projections."""
    paths = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")]
    paths.sort(key=natural_order)
    series: dict[str, list[Path]] = {}
    for path in paths:
        series.setdefault(re.sub(r"[0-9]+(\.[0-9]+)?", "#", path.stem.lower()), []).append(path)
    words = {"flats": ("flat", "white"), "darks": ("dark",)}
    # A word that all files share, as in `white_tooth_001`, names the sample.
    roles = {
        role: [name for name in series if any(w in name and not all(w in other for other in series) for w in marks)]
        for role, marks in words.items()
    }
    main = [name for name in series if name not in roles["flats"] + roles["darks"]]
    if len(main) != 1:
        found = f"several series of TIFF files ({', '.join(main[:5])})" if main else "no TIFF files"
        raise InputError(f"{folder} has {found}. It should hold one numbered series, and any flats and darks.")
    flats, darks = ([path for name in roles[role] for path in series[name]] for role in words)
    contents = Contents(
        "TIFF folder", _stack(folder, series[main[0]]), "sinograms" if "sino" in main[0] else "projections"
    )
    contents.flats, contents.darks = (_stack(folder, some) if some else None for some in (flats, darks))
    return contents
