"""Check output paths, write files and folders atomically, and explain the errors of readers."""

import errno
import glob
import itertools
import json
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from learnfbp.system.checks import InputError

PathLike = str | os.PathLike[str]
RESUMABLE = ".slabs.partial"  # The suffix of a hidden folder from which a later run can resume, at any age.
_ABANDONED_SECONDS = 24 * 3600  # An unfinished file of another machine is given up if it has not changed for so long.
_STEM_BYTES = 100  # The most bytes of an output's name in the names of its hidden files. Disks allow 255 in all.


class ExplainedError(OSError):
    """A disk error whose message already names the path and the fix, so callers must not reword it."""


def cannot_write(target: Path, error: OSError) -> OSError:
    """Return the error with the output's name and a fix."""
    is_forbidden = isinstance(error, PermissionError | FileNotFoundError) or error.errno == errno.EROFS
    fix = "Write elsewhere." if is_forbidden else "If the disk is full, make space on it."
    return type(error)(f"Cannot write {target} ({error.strerror or error}). {fix}")


def natural_order(path: Path) -> list[str | int]:
    """Return a key that sorts `slice2` before `slice10`."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Return `path`, if a file may be written there. Called before the work, so that none is wasted."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or write elsewhere.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    return path


def check_not_open(path: Path) -> None:
    """Refuse to replace a file that another program has open. Only Windows forbids that."""
    if platform.system() == "Windows" and path.is_file():
        try:
            path.open("r+b").close()
        except PermissionError:
            raise InputError(
                f"{path} is open in another program, or read-only. Close it, or choose another name."
            ) from None


def check_distinct(*others: Path | None, output: Path) -> None:
    """Refuse to write over another file of the same command, even with --overwrite."""
    if any(other and other.resolve() == output.resolve() for other in others):
        raise InputError(f"{output} is used twice in this command. Give the output a name of its own.")


def _this_machine() -> str:
    """Return a short name for this host or container, within which process numbers are unique."""
    container = Path("/proc/self/ns/pid")
    place = platform.node() + (str(container.readlink()) if container.is_symlink() else "")
    return f"{zlib.crc32(place.encode()):08x}"


def hidden_stem(name: str) -> str:
    """Return the prefix of an output's hidden files. A long name is cut short, and gets a checksum."""
    whole = os.fsencode(name)
    if len(whole) <= _STEM_BYTES:
        return f".{name}."
    return f".{whole[:_STEM_BYTES].decode(errors='ignore')}-{zlib.crc32(whole):08x}."


def owner_mark() -> str:
    """Return a unique part of a file name, which identifies this machine and process."""
    return f"{_this_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def owner_has_ended(hidden: Path) -> bool:
    """Tell whether a file has the `owner_mark` of a process on this machine that no longer runs."""
    owner = re.search(r"\.([0-9a-f]{8})-([0-9]{1,9})-[0-9a-f]{8}$", hidden.stem)
    return bool(owner and owner[1] == _this_machine() and not psutil.pid_exists(int(owner[2])))


def _is_abandoned(partial: Path) -> bool:
    if owner_has_ended(partial):
        return True
    parts = partial.rglob("*") if partial.is_dir() else ()
    return all(time.time() - part.stat().st_mtime > _ABANDONED_SECONDS for part in (partial, *parts))


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_abandoned(folder: Path, target: Path) -> None:
    """Remove the partial files that killed runs have left for `target`, except the resumable ones."""
    for old in folder.glob(f"{glob.escape(hidden_stem(target.name))}*.partial"):
        with suppress(OSError):  # Another run may be tidying up too.
            if not old.name.endswith(RESUMABLE) and _is_abandoned(old):
                _remove(old)


@contextmanager
def _partial(folder: Path, target: Path) -> Iterator[Path]:
    """Yield a hidden path in `folder`, and remove it afterwards."""
    remove_abandoned(folder, target)
    partial = folder / f"{hidden_stem(target.name)}{owner_mark()}.partial"
    try:
        yield partial
    except ExplainedError:
        raise
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        with suppress(OSError):
            _remove(partial)


def _keep_aside(finished: Path, target: Path, error: OSError) -> ExplainedError:
    """Rename `finished` to a free name beside `target`, which cannot be replaced. Return the error that says so."""
    names = (f"{target.stem}-{number}{target.suffix}" for number in itertools.count(1))
    kept = target.with_name(next(name for name in names if not target.with_name(name).exists()))
    try:
        finished.rename(kept)
    except OSError:  # The target is a folder on a disk of its own.
        kept = finished.rename(target / f"{target.stem}-{uuid.uuid4().hex[:8]}{target.suffix}")
    return ExplainedError(
        f"Cannot replace {target} ({error.strerror or error}), so the result is kept as {kept}. "
        "To use the first name, close any program that has it open, and rename the result."
    )


def _appeared() -> FileExistsError:
    return FileExistsError("it appeared while this run was working")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename all, or none."""
    done: list[tuple[Path, Path]] = []

    def go_on() -> None:
        for source, target in moves[len(done) :]:
            try:
                source.replace(target)
            except FileNotFoundError:
                if source.exists():  # If not, an interrupt came just after this move, or another run has made it.
                    raise
            done.append((source, target))

    try:
        go_on()
    except KeyboardInterrupt:  # Stopping here would mix new files with old ones.
        go_on()
        raise
    except OSError:
        for source, target in reversed(done):
            with suppress(FileNotFoundError):
                target.replace(source)
        raise


def _trash_and_journal(finished: Path) -> tuple[Path, Path]:
    """Return the folder that holds the replaced entries during a move, and the file that lists the new entries."""
    return finished.with_suffix(".old.partial"), finished.with_suffix(".moves.partial")


def _move_into(folder: Path, finished: Path, outdated: Callable[[], list[Path]]) -> None:
    """Move the entries of `finished` into `folder`, and the outdated ones out of it."""
    new, old = sorted(finished.iterdir()), outdated()
    if any((folder / entry.name).exists() for entry in set(new) - {finished / entry.name for entry in old}):
        raise _appeared()
    trash, journal = _trash_and_journal(finished)
    trash.mkdir()
    (trash / journal.name).write_text(json.dumps([entry.name for entry in new]))
    (trash / journal.name).replace(journal)
    try:
        _move_all([(entry, trash / entry.name) for entry in old] + [(entry, folder / entry.name) for entry in new])
    finally:
        with suppress(OSError):  # This succeeds only if all entries have moved, and `take_back` then does nothing.
            finished.rmdir()
        _remove(journal)
        _remove(trash)


def take_back(finished: Path, folder: Path) -> None:
    """Undo the moves of a `name_folder` that was killed halfway, so that both folders are whole again."""
    trash, journal = _trash_and_journal(finished)
    if finished.is_dir() and journal.exists():
        names = [name for name in json.loads(journal.read_text()) if Path(name).name == name]
        _move_all([(folder / name, finished / name) for name in names if not (finished / name).exists()])
        _move_all([(entry, folder / entry.name) for entry in trash.iterdir()])
    _remove(journal)
    _remove(trash)


def name_folder(finished: Path, path: Path, outdated: Callable[[], list[Path]]) -> None:
    """Move the entries of a `finished` folder into the folder `path`.

    An existing `path` is never replaced, since it may be a mount point, a working folder, or another run's output.
    Only the entries that `outdated` returns are removed from it.
    """
    if not path.exists():
        with suppress(OSError):  # Another run has just made the folder.
            finished.rename(path)
            return
    try:
        _move_into(path, finished, outdated)
    except OSError as error:
        raise _keep_aside(finished, path, error) from error


def name_file(finished: Path, path: Path, overwrite: bool) -> None:
    """Rename a `finished` file to `path`. If that fails, keep the file under another name, and raise an error."""
    try:
        if not overwrite and path.exists():
            raise _appeared()
        finished.replace(path)
    except OSError as error:
        raise _keep_aside(finished, path, error) from error


@contextmanager
def written_whole(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the name `path` only if the block succeeds."""
    path = check_output(path, overwrite)
    with _partial(path.parent, path) as partial:
        yield partial
        name_file(partial, path, overwrite)


def write_arrays(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write a .npz archive with no pickle. `savez` knows `allow_pickle` only from numpy 2.2 on."""
    import numpy as np  # The command line imports this module before it needs numpy.

    if any(array.dtype.hasobject for array in arrays.values()):
        raise InputError("A file cannot hold Python objects. Give arrays of numbers.")
    np.savez(stream, **arrays)


def _advice(error: Exception) -> str:
    """Say what to do about a reader's error. Damage is the likely cause only if nothing else is."""
    text = str(error).lower()
    if isinstance(error, PermissionError) or "permission denied" in text:
        return "Ask for the permission to read it."
    if isinstance(error, IsADirectoryError):
        return "Give a file, not a folder."
    if isinstance(error, BlockingIOError) or re.search(r"unable to lock|already open for write", text):
        return "Another program has it open. Wait until that has closed it."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EMFILE, errno.EIO, errno.ESTALE):
        return "The fault lies with the disk or the system, and not with the file."
    if isinstance(error, NotImplementedError | ImportError) or re.search(
        r"not supported|unsupported|requires the", text
    ):
        return "It uses a feature that cannot be read here. Save it in a plainer form."
    return "If it is truncated or damaged, copy or save it again."


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises into one `InputError`."""
    if not Path(path).exists():
        link = f" It is a link to {Path(path).readlink()}." if Path(path).is_symlink() else ""
        raise InputError(f"{path} does not exist.{link} Check the path.")
    try:
        yield
    except (InputError, ExplainedError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"Cannot read {path} as {kind} ({cause}). {_advice(error)}") from error
