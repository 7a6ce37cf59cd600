"""Where files go, and how they get there whole."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import platformdirs

from learnfbp.checks import InputError

PathLike = str | os.PathLike[str]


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


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def folder_written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a temporary folder, which replaces the folder `path` only if the block succeeds."""
    path = Path(path).resolve()
    partial, old = _hidden_beside(path), _hidden_beside(path)
    partial.mkdir()
    try:
        yield partial
        if path.exists():
            path.rename(old)
        partial.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the name `path` only if the block succeeds."""
    path = check_output(path, overwrite=True)
    partial = _hidden_beside(path)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
