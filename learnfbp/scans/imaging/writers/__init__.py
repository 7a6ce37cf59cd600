"""Write images as they come, in bounded memory. The output gets its name only when it is whole."""

import json
import math
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.claims import EVERYTHING, claimed
from learnfbp.files import PathLike, check_not_open, check_output, folder_written_whole, written_whole
from learnfbp.scans.imaging.writers import arrays, ome_zarr, tiff
from learnfbp.scans.imaging.writers.volume import Volume

__all__ = ["Volume", "image_output", "write_images"]


class Writer(NamedTuple):
    """Writes one file or, if it has a pattern for the names of its `entries`, fills a folder."""

    write: Callable[[Path, Volume], None]
    entries: re.Pattern[str] | None = None
    size: float = 1.0  # Over that of the bare images.
    number_of: Callable[[Path], int] | None = None  # If each entry is one slice, runs can share the folder.

    def is_in_the_way(self, entry: Path, numbers: range) -> bool:
        """Tell whether an old entry must go if the slices `numbers` are written."""
        return self.number_of is None or self.number_of(entry) in numbers


WRITERS = {
    ".tif": Writer(tiff.write_stack),
    ".tiff": Writer(tiff.write_stack),
    ".h5": Writer(arrays.write_hdf5),
    ".hdf5": Writer(arrays.write_hdf5),
    ".npy": Writer(arrays.write_npy),
    ".zarr": Writer(ome_zarr.write_store, ome_zarr.STORE_ENTRY, 8 / 7),
}
_SLICES = Writer(tiff.write_slices, tiff.SLICE_FILE, number_of=tiff.slice_number)
_OF_THE_SYSTEM = re.compile(r"\..*|lost\+found|thumbs\.db|desktop\.ini", re.IGNORECASE)


def _writer(path: PathLike) -> Writer:
    named, has_slash = WRITERS.get(Path(path).suffix.lower()), str(path).endswith(("/", "\\"))
    if named and (named.entries or not has_slash):
        return named
    if has_slash or Path(path).is_dir() or not Path(path).suffix:
        return _SLICES
    raise InputError(f"Cannot tell the format to write from {path}. End it in / or in one of: {', '.join(WRITERS)}.")


def _entries(path: PathLike) -> list[Path]:
    """Return what an earlier run has left in a folder."""
    names = _writer(path).entries
    return (
        [entry for entry in Path(path).iterdir() if names.fullmatch(entry.name)]
        if names and Path(path).is_dir()
        else []
    )


def check_image_output(path: PathLike, overwrite: bool, numbers: range = EVERYTHING) -> None:
    """Refuse a path to which the slices `numbers` cannot be written."""
    writer = _writer(path)
    if writer.entries and Path(path).is_dir():
        names = [entry.name for entry in Path(path).iterdir()]
        if not all(writer.entries.fullmatch(name) or _OF_THE_SYSTEM.fullmatch(name) for name in names):
            raise InputError(f"The folder {path} holds other files than slices. Give a new or an empty folder.")
        taken = [entry for entry in _entries(path) if writer.is_in_the_way(entry, numbers)]
        if taken and not overwrite:
            raise InputError(f"{path} holds slices already. Choose another name, or pass --overwrite.")
        for entry in taken:
            check_not_open(entry)
    elif writer.entries and Path(path).exists():
        raise InputError(f"{path} is a file, and this name means a folder. Choose another name.")
    else:
        check_not_open(check_output(path, overwrite))


@contextmanager
def image_output(path: PathLike, overwrite: bool, numbers: range) -> Iterator[None]:
    """Hold an output for the slices `numbers`. Other runs may add other slices to a folder of them meanwhile."""
    check_image_output(path, overwrite, numbers)
    with claimed(path, numbers if _writer(path).number_of else EVERYTHING):
        check_image_output(path, overwrite, numbers)  # Another run may have ended just before the claim.
        yield


def _identity(entry: Path) -> tuple[int, int] | None:
    try:
        found = entry.stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_mtime_ns


def _outdated(path: PathLike, volume: Volume, overwrite: bool) -> Callable[[], list[Path]]:
    """Decide what a folder is to lose. Slices that other runs write meanwhile are never among that."""
    writer, old = _writer(path), _entries(path)
    others = [entry for entry in old if not writer.is_in_the_way(entry, volume.numbers)]
    if others and len(others) == len(old) and tiff.can_join(others[0], volume):
        return list
    if others and not overwrite:
        raise InputError(f"{path} holds slices with another geometry. Choose another name, or pass --overwrite.")
    if others:
        own = f"{volume.numbers.start}:{volume.numbers.stop}"
        message = f"--overwrite replaces the whole volume in {path}, so its {len(others)} slices outside {own} will go."
        warnings.warn(
            f"{message} To keep them, stop now, and delete only those in {own}.", LearnFBPWarning, stacklevel=2
        )
    identities = {Path(path).resolve() / entry.name: _identity(entry) for entry in old if overwrite}
    return lambda: [entry for entry, identity in identities.items() if _identity(entry) == identity]


def write_images(path: PathLike, volume: Volume, overwrite: bool = True) -> None:
    """Write float32 images. A .npy file has no room for their record, which goes to a .npy.json beside it."""
    writer, target = _writer(path), Path(path)
    size = 4 * writer.size * math.prod(volume.shape)
    free = shutil.disk_usage(target if target.is_dir() else target.parent).free
    if size > free:
        raise InputError(
            f"{target} would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Use --slices or --size."
        )
    if writer.entries:
        whole = folder_written_whole(target, _outdated(path, volume, overwrite))
    else:
        whole = written_whole(target, overwrite)
    with whole as partial:
        writer.write(partial, volume)
    if writer is WRITERS[".npy"]:
        with written_whole(f"{target}.json") as partial:
            partial.write_text(json.dumps(volume.record(), indent=1))
