"""Keep decompositions on disk."""

import hashlib
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from learnfbp.system.cache import cache_folder
from learnfbp.system.files import write_arrays, written_whole

Arrays = dict[str, np.ndarray]
_CACHE_VERSION = 1


def _read(path: Path) -> Arrays | None:
    try:
        with np.load(path, allow_pickle=False) as contents:
            return dict(contents)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None  # Missing or damaged: either way it is computed again.


def cached(description: str, compute: Callable[[], Arrays]) -> Arrays:
    """Return `compute()`, or what an earlier call with the same `description` has stored."""
    folder = cache_folder("svd")
    if folder is None:
        return compute()
    key = hashlib.sha256(f"{_CACHE_VERSION} {description}".encode()).hexdigest()[:24]
    # The system releases the lock of a killed process, and a second run waits here for the first one's result.
    with ExitStack() as held:
        with suppress(OSError):  # Without a lock, both runs compute it.
            held.enter_context(FileLock(folder / f"{key}.lock"))
        arrays = _read(folder / f"{key}.npz")
        if arrays is None:
            arrays = compute()
            # A full disk costs only the cache.
            with suppress(OSError), written_whole(folder / f"{key}.npz") as partial, partial.open("wb") as stream:
                write_arrays(stream, arrays)
    return arrays
