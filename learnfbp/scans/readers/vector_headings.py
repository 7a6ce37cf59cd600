"""The headings that name the twelve columns of a table of vectors, and so give their order."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from learnfbp.system.checks import InputError

_PARTS = ("s|src|source|ray", "d|det|detector|centre|center", "u", "v")
_UNIT = r"(\s*[(\[/].*|[\W_]+[a-zµμ]?m)?"
# In any case, with any marks between the part and the axis, and with any unit after them.
_HEADINGS = [re.compile(rf"[\W_]*({part})[\W_]*{axis}{_UNIT}\W*", re.IGNORECASE) for part in _PARTS for axis in "xyz"]


def words_in(line: str) -> list[str]:
    """Split a line of headings whose delimiter is not known. A space before an axis is part of a heading."""
    return re.split(r"[,;:|\t]| (?![xyzXYZ]\b)", line)


def _matches(words: Sequence[str]) -> list[list[int]]:
    return [[index for index, word in enumerate(words) if heading.fullmatch(word)] for heading in _HEADINGS]


def places_in(words: Sequence[str]) -> list[int]:
    """Return the place of each of the twelve headings among `words`, or nothing unless each is there once."""
    matches = _matches(words)
    return [places[0] for places in matches] if all(len(places) == 1 for places in matches) else []


def column_order(path: Path, candidates: Iterable[Sequence[str]]) -> np.ndarray:
    """Return the index that sorts the twelve columns, given each list of words that may be their headings."""
    is_ambiguous = False
    for words in candidates:
        if places := places_in(words):
            return np.argsort(np.argsort(places))
        known = [places[0] for places in _matches(words) if len(places) == 1]
        is_ambiguous |= known != sorted(known)
    if is_ambiguous:
        raise InputError(
            f"The headings in {path} are out of the usual order, and only some of them are known. "
            "Name the columns sx, sy, sz, dx, dy, dz, ux, uy, uz, vx, vy, vz."
        )
    return np.arange(len(_HEADINGS))
