"""Read from the names of files their series, their role, their order and their angles."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnfbp.system.files import natural_order

_NUMBER = re.compile(r"(?P<minus>-?)(?P<digits>[0-9]+(?:[.p][0-9]+)?)(?P<degrees>_?(?:deg|°))?")
_WHEN = "(before|after|pre|post|start|end|initial|final)?"
# Whole words that name flats or darks, and the parts of words that do so where no whole word does.
_WORDS = {
    "darks": re.compile(f"{_WHEN}(dark(s|fields?|current)?|dc|df|di|drk){_WHEN}"),
    "flats": re.compile(f"{_WHEN}((flat|white|bright)(s|fields?)?|ob|ff|open(beam)?|refs?|refhst){_WHEN}"),
}
_PARTS = {"darks": ("dark",), "flats": ("flat", "white")}
_LEAST_FILLED = 0.5  # A number counts the frames if this share of its range is there. A time of day is sparser.
_ANGLE_SPANS = (20, 3600)  # A number with decimals is an angle if it spans this much.


def pattern_of(path: Path) -> str:
    """Return the name without its numbers, which all files of a series share."""
    return re.sub(r"[+-]?[0-9]+([.p][0-9]+)?", "#", path.stem.lower())


def words_of(text: str) -> set[str]:
    """Split a name at whatever is no letter, and before capitals."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)}


def role_of(words: set[str], loosely: bool = False) -> str | None:
    """Return `flats` or `darks` if one of the words says so. `loosely` also looks inside the words."""
    for role, pattern in _WORDS.items():
        if any(pattern.fullmatch(word) or (loosely and any(part in word for part in _PARTS[role])) for word in words):
            return role
    return None


class Series(NamedTuple):
    """Files in the order in which they were taken, with the number and the angle in each name if there are any."""

    paths: list[Path]
    counter: np.ndarray | None
    degrees: np.ndarray | None


def _step(counter: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(np.sort(counter)).astype(np.int64))) or 1


def _field(found: tuple[re.Match[str], ...], is_angle: bool) -> np.ndarray:
    """Return one number from each name. A dash that all names have is a separator, and no minus sign."""
    is_signed = is_angle and not all(match["minus"] for match in found)
    values = np.array([float(match["digits"].replace("p", ".")) for match in found])
    return np.where([is_signed and bool(match["minus"]) for match in found], -values, values)


def arrange(paths: list[Path]) -> Series:
    """Sort a series by the number that counts its frames, or else by its angle, or else in natural order."""
    paths = sorted(paths, key=natural_order)
    counters, angles = [], []
    for found in zip(*(_NUMBER.finditer(path.stem.lower()) for path in paths), strict=False):
        is_marked = all(match["degrees"] for match in found)
        has_decimals = any(not match["digits"].isdigit() for match in found)
        has_signs = len({match["minus"] for match in found}) > 1
        values = _field(found, is_marked or has_decimals or has_signs)
        if is_marked or has_decimals or has_signs:
            if np.ptp(values) > 0 and (is_marked or _ANGLE_SPANS[0] <= np.ptp(values) <= _ANGLE_SPANS[1]):
                angles.append(values)
        elif len(set(values)) == len(values) > 1:
            counters.append(values)
    counter = min(counters, key=np.ptp) if counters else None
    degrees = angles[0] if len(angles) == 1 else None
    key = counter if counter is not None else degrees
    order = np.arange(len(paths)) if key is None else np.argsort(key, kind="stable")
    return Series(
        [paths[index] for index in order], *(None if one is None else one[order] for one in (counter, degrees))
    )


def places(counter: np.ndarray, taken: np.ndarray) -> np.ndarray | None:
    """Return each frame's place in the whole series, or None if it has no gaps.

    `taken` are the numbers of flats and darks that share the counter, and so leave no gap.
    """
    inside = np.setdiff1d(taken[(taken > counter[0]) & (taken < counter[-1])], counter)
    counter = counter - counter[0] - np.searchsorted(inside, counter)
    numbers = (counter // _step(counter)).astype(int)
    return numbers if _LEAST_FILLED * numbers[-1] <= len(numbers) <= numbers[-1] else None
