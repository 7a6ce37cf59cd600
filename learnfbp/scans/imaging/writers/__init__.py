"""Write images as they come, in bounded memory. The output gets its name only when it is whole."""

import json
import math
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from learnfbp.checks import InputError
from learnfbp.files import PathLike, check_output, folder_written_whole, written_whole
from learnfbp.scans.imaging.writers import arrays, ome_zarr, tiff
from learnfbp.scans.imaging.writers.volume import Volume

__all__ = ["Volume", "check_image_output", "write_images"]


class Writer(NamedTuple):
    """Writes one file or, if it has a pattern for the names of its `entries`, fills a folder."""

    write: Callable[[Path, Volume], None]
    entries: re.Pattern[str] | None = None
    size: float = 1.0  # Over that of the bare images.


WRITERS = {
    ".tif": Writer(tiff.write_stack),
    ".tiff": Writer(tiff.write_stack),
    ".h5": Writer(arrays.write_hdf5),
    ".hdf5": Writer(arrays.write_hdf5),
    ".npy": Writer(arrays.write_npy),
    ".zarr": Writer(ome_zarr.write_store, ome_zarr.STORE_ENTRY, 8 / 7),
}
_SLICES = Writer(tiff.write_slices, tiff.SLICE_FILE)
_OF_THE_SYSTEM = re.compile(r"\..*|lost\+found|thumbs\.db|desktop\.ini", re.IGNORECASE)


def _writer(path: PathLike) -> Writer:
    named, has_slash = WRITERS.get(Path(path).suffix.lower()), str(path).endswith(("/", "\\"))
    if named and (named.entries or not has_slash):
        return named
    if has_slash or Path(path).is_dir() or not Path(path).suffix:
        return _SLICES
    raise InputError(f"Cannot tell the format to write from {path}. End it in / or in one of: {', '.join(WRITERS)}.")


def check_image_output(path: PathLike, overwrite: bool) -> None:
    """Refuse a path to which images cannot be written."""
    entries = _writer(path).entries
    if entries and Path(path).is_dir():
        names = [entry.name for entry in Path(path).iterdir()]
        if not all(entries.fullmatch(name) or _OF_THE_SYSTEM.fullmatch(name) for name in names):
            raise InputError(f"The folder {path} holds other files than slices. Give a new or an empty folder.")
        if any(map(entries.fullmatch, names)) and not overwrite:
            raise InputError(f"{path} holds slices already. Choose another name, or pass --overwrite.")
    elif entries and Path(path).exists():
        raise InputError(f"{path} is a file, and this name means a folder. Choose another name.")
    else:
        check_output(path, overwrite)


def write_images(path: PathLike, volume: Volume) -> None:
    """Write float32 images. A .npy file has no room for their record, which goes to a .npy.json beside it."""
    writer, path = _writer(path), Path(path)
    size, free = (
        4 * writer.size * math.prod(volume.shape),
        shutil.disk_usage(path if path.is_dir() else path.parent).free,
    )
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Use --slices or --size."
        )
    with folder_written_whole(path, writer.entries) if writer.entries else written_whole(path) as partial:
        writer.write(partial, volume)
    if writer is WRITERS[".npy"]:
        with written_whole(f"{path}.json") as partial:
            partial.write_text(json.dumps(volume.record(), indent=1))
