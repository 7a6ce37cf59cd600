"""The place of an output: whether it is free, and how the finished work gets there."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.claims import EVERYTHING, claimed
from learnfbp.files import PathLike, check_not_open, check_output, name_file, name_folder, written_whole
from learnfbp.scans.imaging.writers.formats import format_of
from learnfbp.scans.imaging.writers.volume import Format, Volume

_OF_THE_SYSTEM = re.compile(r"\..*|lost\+found|thumbs\.db|desktop\.ini", re.IGNORECASE)


def _is_in_the_way(kind: type[Format], entry: Path, numbers: range) -> bool:
    """Tell whether an old entry must go if the slices `numbers` are written."""
    found = kind.entries.fullmatch(entry.name) if kind.entries and kind.is_shared else None
    return found is None or int(found[1]) in numbers


def _entries(path: PathLike) -> list[Path]:
    """Return what an earlier run has left in a folder."""
    names = format_of(path).entries
    return (
        [entry for entry in Path(path).iterdir() if names.fullmatch(entry.name)]
        if names and Path(path).is_dir()
        else []
    )


def check_image_output(path: PathLike, overwrite: bool, numbers: range = EVERYTHING) -> None:
    """Refuse a path to which the slices `numbers` cannot be written."""
    kind = format_of(path)
    if kind.entries and Path(path).is_dir():
        names = [entry.name for entry in Path(path).iterdir()]
        if not all(kind.entries.fullmatch(name) or _OF_THE_SYSTEM.fullmatch(name) for name in names):
            raise InputError(f"The folder {path} holds other files than slices. Give a new or an empty folder.")
        taken = [entry for entry in _entries(path) if _is_in_the_way(kind, entry, numbers)]
        if taken and not overwrite:
            raise InputError(f"{path} holds slices already. Choose another name, or pass --overwrite.")
        for entry in taken:
            check_not_open(entry)
    elif kind.entries and Path(path).exists():
        raise InputError(f"{path} is a file, and this name means a folder. Choose another name.")
    else:
        check_not_open(check_output(path, overwrite))


@contextmanager
def image_output(path: PathLike, overwrite: bool, numbers: range) -> Iterator[None]:
    """Hold an output for the slices `numbers`. Other runs may add other slices to a folder of them meanwhile."""
    check_image_output(path, overwrite, numbers)
    with claimed(path, numbers if format_of(path).is_shared else EVERYTHING):
        check_image_output(path, overwrite, numbers)  # Another run may have ended just before the claim.
        yield


def _identity(entry: Path) -> tuple[int, int] | None:
    try:
        found = entry.stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_mtime_ns


def outdated_entries(path: PathLike, volume: Volume, overwrite: bool) -> Callable[[], list[Path]]:
    """Decide what a folder is to lose. Slices that other runs write meanwhile are never among that."""
    kind, old = format_of(path), _entries(path)
    others = [entry for entry in old if not _is_in_the_way(kind, entry, volume.numbers)]
    if others and len(others) == len(old) and kind.can_join(others[0], volume):
        return list
    if others and not overwrite:
        raise InputError(
            f"{path} holds slices with another geometry or window. Choose another name, or pass --overwrite."
        )
    if others:
        own = f"{volume.numbers.start}:{volume.numbers.stop}"
        message = f"--overwrite replaces the whole volume in {path}, so its {len(others)} slices outside {own} will go."
        warnings.warn(
            f"{message} To keep them, stop now, and delete only those in {own}.", LearnFBPWarning, stacklevel=2
        )
    identities = {Path(path).resolve() / entry.name: _identity(entry) for entry in old if overwrite}
    return lambda: [entry for entry, identity in identities.items() if _identity(entry) == identity]


def deliver(store: Format, target: Path, overwrite: bool, outdated: Callable[[], list[Path]]) -> None:
    """Finish the output, and give it its name. A folder loses the entries that are `outdated`."""
    if store.entries:
        name_folder(store.finish(), target.resolve(), outdated)
    else:
        name_file(store.finish(), target, overwrite)
    if store.has_record_beside:
        with written_whole(f"{target}.json") as partial:
            partial.write_text(json.dumps(store.volume.record(), indent=1))
