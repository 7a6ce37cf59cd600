"""The ESRF's data format: a header of text, and the raw values. A file may hold several frames."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.readers.stored import Key, Stored, logged_errors_raised
from learnfbp.system.files import reading


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file strictly: fabio only logs one that is cut, and fills it up with zeros."""
    from fabio.edfimage import EdfImage

    with reading(path, "EDF"), logged_errors_raised(logging.getLogger("fabio.edfimage")), EdfImage() as file:
        file.read(str(path))
        if file.incomplete_file or not file.nframes:
            raise EOFError("it ends within a frame")
        yield file


def open_array(path: Path) -> Stored:
    """Wrap the frame or the frames in one file."""
    with _opened(path) as file:
        count, shape = file.nframes, tuple(file.shape)

    def fetch(key: Key) -> np.ndarray:
        with _opened(path) as file:
            if count == 1:
                return np.asarray(file.data)[key]
            return np.stack([file.getframe(index).data[key[1:]] for index in range(count)[key[0]]])

    return Stored(path, shape if count == 1 else (count, *shape), np.dtype(np.float32), fetch, count > 1)
