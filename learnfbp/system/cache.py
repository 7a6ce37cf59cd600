"""The cache folder, for files that can be computed again, and temporary files in that folder."""

import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import platformdirs

from learnfbp.system.checks import InputError
from learnfbp.system.files import ExplainedError, PathLike

_FIX = "Make space there, or set LEARNFBP_CACHE to a folder on a larger disk."


def cache_folder(name: str) -> Path | None:
    """Return a folder under `LEARNFBP_CACHE` or the user's cache, or None if it cannot be written."""
    folder = Path(os.environ.get("LEARNFBP_CACHE") or platformdirs.user_cache_dir("learnfbp")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextmanager
def blaming_the_cache(folder: PathLike) -> Iterator[None]:
    """Name the cache, and not the scan or the output, in the error of a temporary file."""
    try:
        yield
    except OSError as error:
        raise ExplainedError(f"Cannot use temporary files in {folder} ({error.strerror or error}). {_FIX}") from error


class ScratchFile:
    """A temporary file, which vanishes with this object or with the process. Its errors name the cache.

    Args:
        size: The bytes that the file will hold.
        work: The name of the task, for the error if the disk is too full.
        in_memory: Up to this size, no file is made.
    """

    def __init__(self, size: int, work: str, in_memory: int = -1) -> None:
        self._folder = cache_folder("unpacked") or tempfile.gettempdir()
        self._file: IO[bytes] = io.BytesIO()
        if size > in_memory:
            with blaming_the_cache(self._folder):
                if size > shutil.disk_usage(self._folder).free:
                    raise InputError(f"{work} takes {size / 1e9:.1f} GB in {self._folder}. {_FIX}")
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def write(self, data: bytes | memoryview) -> None:
        """Write all of `data` at the present place."""
        rest = memoryview(data).cast("B")
        with blaming_the_cache(self._folder):
            while len(rest):
                rest = rest[self._file.write(rest) :]

    def read_into(self, data: memoryview) -> None:
        """Fill `data` from the present place."""
        rest = data.cast("B")
        with blaming_the_cache(self._folder):
            while len(rest) and (count := self._file.readinto(rest)):  # type: ignore[attr-defined]
                rest = rest[count:]

    def __getattr__(self, name: str) -> Any:
        """Pass all other methods on to the open file."""
        return getattr(self._file, name)
