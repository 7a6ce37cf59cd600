"""Tell the lost chunks of a Zarr array from those that were left out because they hold only the fill value.

Zarr reads both kinds as the fill value, without a word. Beside a chunk that was left out, the data fades to that value.
Beside a lost chunk, the data breaks off.
"""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.system.checks import InputError
from learnfbp.system.progress import track

_LEAST_STORED = 1e-3  # If a smaller share of the chunks is stored, the header must give a wrong size.
# Data breaks off if its jump to the fill value is this many times its last step. A round edge reaches 2.4.
_ABRUPT = 3
_CHUNK_FILE = re.compile(r"c|(c[./])?[0-9]+([./][0-9]+)*")
_COPY_AGAIN = "If it is truncated or damaged, copy or save it again."
Place = tuple[int, ...]


def _stored_places(folder: Path) -> set[Place]:
    """Return the places of the chunks or shards that have a file. Zarr's own listing visits all the others too."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    keys = (file.relative_to(folder).as_posix() for file in files)
    return {tuple(map(int, re.findall("[0-9]+", key))) for key in keys if _CHUNK_FILE.fullmatch(key)}


def _borders(array: Any, stored: set[Place]) -> Iterator[tuple[Place, np.ndarray]]:
    """Yield each missing chunk that touches a stored one, with the last two planes of values before it."""
    steps = array.shards or array.chunks
    for place in track(sorted(stored), "Looking for lost chunks"):
        spans = [slice(index * step, (index + 1) * step) for index, step in zip(place, steps, strict=True)]
        for axis, span in enumerate(spans):
            for direction, last in ((-1, span.start), (1, span.stop - 1)):
                beside = (*place[:axis], place[axis] + direction, *place[axis + 1 :])
                if beside in stored or not 0 <= last + direction < array.shape[axis]:
                    continue
                inner = min(max(last - direction, 0), array.shape[axis] - 1)
                planes = [array[(*spans[:axis], index, *spans[axis + 1 :])] for index in (inner, last)]
                yield beside, np.array(planes, np.float64)


def _breaks_off(inner: np.ndarray, last: np.ndarray, fill: float) -> bool:
    if last.size > 1 and (last != fill).all():  # Noise or an object covers the whole border.
        return True
    return not np.abs(np.nan_to_num(last) - fill).sum() <= _ABRUPT * np.abs(np.nan_to_num(last - inner)).sum()


def refuse_lost_chunks(path: Path, name: str, array: Any) -> None:
    """Raise an `InputError` if the array `name` in the store at `path` has lost a chunk."""
    steps = array.shards or array.chunks
    expected = math.prod(-(-size // step) for size, step in zip(array.shape, steps, strict=True))
    stored, is_dark = _stored_places(path / array.path), "dark" in name.lower()
    if len(stored) >= expected or (not stored and (is_dark or array.ndim < 2)):  # These may be zero throughout.
        return
    problem = f"{name} in {path} has only {len(stored)} of its {expected} chunks"
    is_counts = array.dtype.kind != "f" and not is_dark  # Measured counts fill no chunk with one value.
    if is_counts or len(stored) < _LEAST_STORED * expected:
        raise InputError(f"{problem}. {_COPY_AGAIN}")
    for place, (inner, last) in _borders(array, stored):
        if _breaks_off(inner, last, float(array.fill_value or 0)):
            raise InputError(
                f"{problem}, and its values break off at the missing chunk {place}. {_COPY_AGAIN} "
                "If that chunk is meant to be empty, save the array with write_empty_chunks=True."
            )
