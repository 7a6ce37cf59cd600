"""Check that an output's path is free, and move the finished output there.

A run replaces the slices `asked`, and no others. Without --slices, they are `EVERYTHING`.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from learnfbp.scans.imaging.writers.formats import format_of
from learnfbp.scans.imaging.writers.unfinished import folders_of, undo_delivery
from learnfbp.scans.imaging.writers.volume import Format, Volume
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, check_not_open, check_output, name_file, name_folder, reading, written_whole
from learnfbp.system.leases import EVERYTHING, exchange_lines, leased

_OF_THE_SYSTEM = re.compile(r"\..*|lost\+found|thumbs\.db|desktop\.ini", re.IGNORECASE)


def _record(kind: type[Format], path: Path) -> dict[str, Any]:
    """Return the record of an output or of one slice. It is empty for a file of another program."""
    try:
        with reading(path, "an output"):
            record = kind.read_record(path)
            return record if len(record["slices"]) == 2 else {}
    except InputError:
        return {}


def _entries(path: PathLike) -> list[Path]:
    """Return the entries that an earlier run has left in an output folder."""
    names = format_of(path).entries
    if not (names and Path(path).is_dir()):
        return []
    return [entry for entry in Path(path).resolve().iterdir() if names.fullmatch(entry.name)]


def _slices_in(path: PathLike) -> dict[int, Path]:
    """Return the files of a shared folder, under the numbers of their slices."""
    return {int(entry.stem.removeprefix("slice_")): entry for entry in _entries(path)}


def _in_the_way(path: PathLike, asked: range) -> list[Path]:
    """Return the entries of a folder that writing the slices `asked` replaces."""
    if format_of(path).is_shared:
        return [entry for number, entry in _slices_in(path).items() if number in asked]
    return _entries(path)


def _check_no_other_slices_go(path: PathLike, asked: range) -> None:
    """Refuse to replace a one-piece output that holds slices beyond those `asked`."""
    held = range(*_record(format_of(path), Path(path)).get("slices", (EVERYTHING.start, EVERYTHING.stop)))
    if held.start < asked.start or asked.stop < held.stop:
        which = "other images" if held == EVERYTHING else f"the slices {held.start}:{held.stop}"
        raise InputError(
            f"{path} holds {which}, and this format cannot replace only those of --slices. "
            "Choose another name, delete it first, or write to a folder/ of slices."
        )


def check_image_output(path: PathLike, overwrite: bool, asked: range = EVERYTHING) -> None:
    """Refuse a path to which the slices `asked` cannot be written."""
    kind = format_of(path)
    if kind.entries and Path(path).is_dir():
        names = [entry.name for entry in Path(path).iterdir()]
        if not all(kind.entries.fullmatch(name) or _OF_THE_SYSTEM.fullmatch(name) for name in names):
            raise InputError(f"The folder {path} holds other files than slices. Give a new or an empty folder.")
        taken = _in_the_way(path, asked)
        if taken and not overwrite:
            raise InputError(f"{path} holds slices already. Choose another name, or pass --overwrite.")
    elif kind.entries and Path(path).exists():
        raise InputError(f"{path} is a file, and this name means a folder. Choose another name.")
    else:
        taken = [Path(path)] if check_output(path, overwrite).exists() else []
    if taken and not kind.is_shared:
        _check_no_other_slices_go(path, asked)
    if kind.has_record_beside and not _record(kind, Path(path)):
        check_output(f"{path}.json", overwrite)
    for entry in taken:
        check_not_open(entry)


def holds_already(path: PathLike, asked: range, command: str) -> bool:
    """Tell whether an output is whole, and its record shows the checksum of this `command`."""
    kind = format_of(path)
    if not Path(path).exists() or folders_of(Path(path).resolve(), asked):
        return False
    if kind.is_shared:
        slices = {number: entry for number, entry in _slices_in(path).items() if number in asked}
        record, held = _record(kind, slices[min(slices)]) if slices else {}, sorted(slices)
    else:
        record = _record(kind, Path(path))
        held = list(range(*record["slices"])) if record else []
    return record.get("command") == command and held == list(range(record["slice_count"])[asked.start : asked.stop])


@contextmanager
def image_output(path: PathLike, overwrite: bool, asked: range) -> Iterator[None]:
    """Lease an output for the slices `asked`. Other runs may add other slices to a shared folder meanwhile."""
    target = Path(path).resolve()
    if not folders_of(target, asked):  # An unfinished run may have moved some slices in, which are taken back below.
        check_image_output(path, overwrite, asked)
    with leased(path, asked if format_of(path).is_shared else EVERYTHING):
        for folder in folders_of(target, asked):
            undo_delivery(folder, target)
        check_image_output(path, overwrite, asked)  # Another run may have ended just before the lease.
        yield


def check_not_mixed(path: PathLike, volume: Volume, asked: range) -> None:
    """Refuse to add slices to a folder whose other slices were made differently, or are being made so."""
    kind = format_of(path)
    if not kind.is_shared:
        return
    # The running jobs are asked first. One that ends meanwhile has then left its slices in the folder.
    records = [json.loads(line) for line in exchange_lines(path, json.dumps(volume.record()))]
    if not all(kind.can_join(record, volume) for record in records):
        raise InputError(
            f"Another run is writing slices to {path} from another scan, or with other settings. "
            "Give all jobs the same flags or one --recipe, or choose another name."
        )
    others = {number: entry for number, entry in _slices_in(path).items() if number not in asked}
    for entry in (others[min(others)], others[max(others)]) if others else ():
        if not kind.can_join(_record(kind, entry), volume) and entry.exists():
            raise InputError(
                f"{path} holds other slices that were made from another scan, or with other settings. "
                "Choose another name, or replace the whole volume with --overwrite and without --slices."
            )


def _identity(entry: Path) -> tuple[int, int] | None:
    try:
        found = entry.stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_mtime_ns


def outdated_entries(path: PathLike, asked: range) -> Callable[[], list[Path]]:
    """Note the entries to replace. Return a function that lists those of them which are still unchanged."""
    identities = {entry: _identity(entry) for entry in _in_the_way(path, asked)}
    return lambda: [entry for entry, identity in identities.items() if _identity(entry) == identity]


def deliver(store: Format, target: Path, overwrite: bool, outdated: Callable[[], list[Path]]) -> None:
    """Finish the output, and give it its name. A folder loses the entries that are `outdated`."""
    if store.entries:
        name_folder(store.finish(), target.resolve(), outdated)
    elif store.has_record_beside:
        _name_with_record(store, target, overwrite)
    else:
        name_file(store.finish(), target, overwrite)


def _name_with_record(store: Format, target: Path, overwrite: bool) -> None:
    """Move the images and their JSON record into place. The old record goes first, in case the run is killed."""
    finished, record = store.finish(), Path(f"{target}.json")
    old = record.replace(finished.with_suffix(".json")) if record.exists() else None
    try:
        name_file(finished, target, overwrite)
    except OSError:
        if old:
            old.replace(record)
        raise
    with written_whole(record) as partial:
        partial.write_text(json.dumps(store.volume.record(), indent=1))
