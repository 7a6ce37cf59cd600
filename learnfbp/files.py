"""Where files go, and how they get there whole."""

import errno
import glob
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import platformdirs
import psutil

from learnfbp.checks import InputError

PathLike = str | os.PathLike[str]
_ABANDONED_SECONDS = 24 * 3600  # An unfinished file of another machine is given up if it has not changed for so long.


def cache_folder(name: str) -> Path | None:
    """Return a folder under `LEARNFBP_CACHE` or the user's cache, or None if it cannot be written."""
    folder = Path(os.environ.get("LEARNFBP_CACHE") or platformdirs.user_cache_dir("learnfbp")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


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


def check_distinct(*others: Path | None, output: Path) -> None:
    """Refuse to write over another file of the same command, even with --overwrite."""
    if any(other and other.resolve() == output.resolve() for other in others):
        raise InputError(f"{output} is used twice in this command. Give the output a name of its own.")


def _this_machine() -> str:
    """Return a short name for the place in which a process number means something: a host, or a container."""
    container = Path("/proc/self/ns/pid")
    place = platform.node() + (str(container.readlink()) if container.is_symlink() else "")
    return f"{zlib.crc32(place.encode()):08x}"


def _is_abandoned(partial: Path) -> bool:
    owner = re.search(r"\.([0-9a-f]{8})-([0-9]{1,9})-[0-9a-f]{8}\.partial$", partial.name)
    if owner and owner[1] == _this_machine() and not psutil.pid_exists(int(owner[2])):
        return True
    parts = partial.rglob("*") if partial.is_dir() else ()
    return all(time.time() - part.stat().st_mtime > _ABANDONED_SECONDS for part in (partial, *parts))


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _partial(folder: Path, name: str, target: Path) -> Iterator[Path]:
    """Yield a hidden path in `folder`, and remove it afterwards. So are those that a killed run has left there."""
    stem = f".{name[:100]}."
    for old in folder.glob(f"{glob.escape(stem)}*.partial"):
        with suppress(OSError):  # Another run may be tidying up too.
            if _is_abandoned(old):
                _remove(old)
    partial = folder / f"{stem}{_this_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}.partial"
    try:
        yield partial
    except OSError as error:
        fix = "Write elsewhere." if isinstance(error, PermissionError) else "If the disk is full, make space on it."
        raise type(error)(f"Cannot write {target} ({error.strerror or error}). {fix}") from error
    finally:
        with suppress(OSError):
            _remove(partial)


def _move_into(folder: Path, partial: Path, replaced: re.Pattern[str]) -> None:
    """Move all entries of `partial` into `folder`, where they take the place of all with names like theirs."""
    new = {entry.name for entry in partial.iterdir()}
    old = [entry for entry in folder.iterdir() if replaced.fullmatch(entry.name)]

    def move() -> None:
        for entry in list(partial.iterdir()):
            if entry.is_dir():
                _remove(folder / entry.name)
            entry.replace(folder / entry.name)
        for entry in old:
            if entry.name not in new:
                _remove(entry)

    try:
        move()
    except KeyboardInterrupt:  # The work is done, and stopping here would mix it with the old.
        move()
        raise


@contextmanager
def folder_written_whole(path: PathLike, replaced: re.Pattern[str]) -> Iterator[Path]:
    """Yield a temporary folder, whose entries get into the folder `path` only if the block succeeds.

    A folder that exists stays itself, since it may be a mount point, or someone's working folder. It loses only those
    old entries whose names are like `replaced`.
    """
    path = Path(path).resolve()
    with _partial(path if path.is_dir() else path.parent, path.name, path) as partial:
        partial.mkdir()
        yield partial
        if path.is_dir():
            _move_into(path, partial, replaced)
        else:
            partial.rename(path)


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the name `path` only if the block succeeds."""
    path = check_output(path, overwrite=True)
    with _partial(path.parent, path.name, path) as partial:
        yield partial
        partial.replace(path)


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
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"Cannot read {path} as {kind} ({cause}). {_advice(error)}") from error
