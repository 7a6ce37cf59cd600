"""TIFF: one image, a stack, or an OME stack that is spread over several files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from learnfbp.scans.readers.stored import Key, Stored, logged_errors_raised, mapped
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[tifffile.TiffFile]:
    """Open a file strictly: tifffile only logs a broken chain of pages, and goes on with fewer."""
    with logged_errors_raised(tifffile.logger()), reading(path, "TIFF"), tifffile.TiffFile(path, **options) as file:
        yield file


def _page(path: Path, index: int) -> np.ndarray:
    with _opened(path, is_ome=False, is_mmstack=False) as file:
        return file.pages[index].asarray()


def _spread_stack(path: Path, file: tifffile.TiffFile) -> Stored | None:
    """Wrap an OME stack that goes on in other files. tifffile would read zeros for one that is missing."""
    if not file.is_ome:
        return None
    root = ElementTree.fromstring(file.ome_metadata or "")
    if (only := root.find("{*}BinaryOnly")) is not None and len(file.pages) > 1:
        whole = only.get("MetadataFile", "")
        raise InputError(f"{path} is one part of the stack that {whole} describes. Give that file, or join the parts.")
    image = root.find("{*}Image")
    names = {one.get("FileName", "") for one in image.iterfind(".//{*}UUID")} if image is not None else set()
    if len(names) < 2:
        return None
    for name in sorted(names):
        if not (path.parent / name).is_file():
            raise InputError(f"{path} goes on in the file {name}, which is missing. Put it beside {path.name}.")
    series = file.series[0]
    pages = [(Path(page.parent.filehandle.path), page.index) for page in series.pages if page and page.parent]
    if len(series.shape) != 3 or len(pages) != series.shape[0]:
        raise InputError(
            f"{path} describes a stack {series.shape}, and its files have {len(pages)} images. Check them."
        )

    def fetch(key: Key) -> np.ndarray:
        return np.stack([_page(*page)[key[1:]] for page in pages[key[0]]])

    return Stored(path, series.shape, series.dtype, fetch, True, frozenset(part.resolve() for part, _ in pages))


def _decode(path: Path, key: Key) -> np.ndarray:
    with _opened(path) as file:
        return file.asarray()[key]


def open_array(path: Path) -> Stored:
    """Wrap the image or the stack in one file."""
    with _opened(path) as file:
        if spread := _spread_stack(path, file):
            return spread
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
