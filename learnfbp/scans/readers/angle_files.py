"""Angle files, as people save them."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import charset_normalizer
import numpy as np

from learnfbp.scans.readers.contents import Angles, Contents
from learnfbp.scans.readers.series import words_of
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, reading

MAX_BYTES = 2**24
_TILT_SUFFIXES = (".tlt", ".rawtlt")  # The angles after alignment, and those that the microscope recorded.
# With all encodings to choose from, a micro or a degree sign would be read as Chinese. The likeliest come first.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_ANY_MESS = 10.0  # A table of numbers is no prose, so no reading is refused for looking unlike a language.
# Invisible characters that editors leave. A run of several NULs is damage, and stays to be refused.
INVISIBLE = re.compile("[\ufeff\u200b\x1a]|(?<!\0)\0(?!\0)")
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
Lines = list[tuple[int, str]]


def decoded(raw: bytes) -> str:
    """Return the text of a file in any of the usual encodings."""
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=_ANY_MESS)
    return str(min(readings, key=lambda reading: _ENCODINGS.index(reading.encoding), default=""))


def text_in(path: Path) -> str:
    """Return the text of an angle file."""
    with reading(path, "angles"):
        _check_size(path)
        return decoded(path.read_bytes())


def _check_size(path: Path) -> None:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than 16 MiB, the limit for an angle file. Check the path.")


def cells_of(line: str, delimiter: str) -> list[str]:
    """Split a line, without quotes and brackets."""
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'[]").strip() for cell in cells]


def number_in(path: Path, line: int, cell: str) -> float:
    """Read a number with a decimal point or comma."""
    if not NUMBER.fullmatch(cell):
        raise InputError(f"Line {line} of {path} has {cell!r}, which is not a number. Mend or remove it.")
    return float(cell.replace(",", "."))


def _named_column(path: Path, lines: Lines) -> tuple[list[float], str] | None:
    """Return the angles and their heading, if this is a table of several columns and one is named for them."""
    for (start, (_, title)), delimiter in itertools.product(enumerate(lines[:20]), ";\t|, "):
        header, body = cells_of(title, delimiter), lines[start + 1 :]
        named = [index for index, name in enumerate(header) if re.search(r"angle|theta|\b(deg|rad)", name.lower())]
        if sum(map(bool, header)) < 2 or len(named) != 1 or not body:
            continue
        if ", " in title and all(NUMBER.fullmatch(line) for _, line in body):  # A sentence above decimal commas.
            continue
        rows = [(number, cells_of(line, delimiter)) for number, line in body]
        if all(len(cells) == len(header) for _, cells in rows):
            return [number_in(path, number, cells[named[0]]) for number, cells in rows], header[named[0]]
    return None


def _delimiter(path: Path, lines: list[str]) -> str:
    """Choose the delimiter of one row or one column. The hard case is a comma, which may be the decimal mark."""
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)] or lines[-1:]
    text = "\n".join(numeric)
    for delimiter in ";\t|":
        if delimiter in text:
            return delimiter
    if re.search(r'[0-9"] +["0-9+-]', text):
        return " "
    if len(numeric) < 2 or not all(NUMBER.fullmatch(line.strip('"')) for line in numeric):
        return ","
    if all(re.fullmatch(r"[0-9]+,(0|[1-9][0-9]*)", line) for line in numeric):
        steps = np.diff(np.array([line.split(",") for line in numeric], dtype=float), axis=0)
        if (steps[:, 0] == 1).all() and abs(np.sign(steps[:, 1]).sum()) == len(steps):
            raise InputError(
                f"{numeric[1]!r} in {path} may be an index and an angle. If so, add the header index,angle."
            )
    return ";"


def _row_or_column(path: Path, lines: Lines) -> tuple[list[float], str]:
    """Return the angles and the last line above them."""
    delimiter, title = _delimiter(path, [line for _, line in lines]), ""
    rows: list[list[float]] = []
    for number, line in lines:
        cells = [cell for cell in cells_of(line, delimiter) if cell]
        words = [cell for cell in cells if not (NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))]
        if not rows and len(words) == 1 and words == cells[:1] and len(cells) > 3 and number == lines[-1][0]:
            title, cells = words[0], cells[1:]  # One row, after its label.
        elif not rows and words:
            title = line
            continue
        rows.append([number_in(path, number, cell) for cell in cells])
    if not any(rows) or title.lower() == "index":
        raise InputError(f"{path} has no angles. Give one number for each view, in one row or one column.")
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise InputError(f"{path} has several rows and columns. Keep only the angles, or name their column `angle`.")
    return [value for row in rows for value in row], title


def lines_of(text: str) -> tuple[Lines, str]:
    """Return the lines that hold anything, with their numbers, and the comments."""
    text = unicodedata.normalize("NFKC", re.sub("[°º]", "", INVISIBLE.sub("", text).replace("\u2212", "-")))
    lines, comments = [], ""
    for number, line in enumerate((line.strip(" ") for line in text.splitlines()), 1):
        if line.startswith(("#", "%")) and not MISSING.fullmatch(line):
            comments += line
        elif line.strip(',;\t" '):
            lines.append((number, line))
    return lines, comments


def _parse(path: Path, text: str) -> tuple[list[float], str]:
    """Return the angles, and the text that describes them."""
    lines, comments = lines_of(text)
    values, title = _named_column(path, lines) or _row_or_column(path, lines)
    return values, title or comments


def read_angles(path: PathLike) -> tuple[np.ndarray, str | None]:
    """Return the numbers in a text or .npy file, and `degrees` or `radians` if its header says which.

    Args:
        path: A file with one angle for each view.

    Returns:
        The numbers as the file has them, with shape (views,), and their unit or None.
    """
    path = Path(path)
    with reading(path, "angles"):
        if path.suffix.lower() == ".npy":
            _check_size(path)
            # Mapping checks the size in the header against the file, before any memory is taken.
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False), np.float64).ravel(), None
        values, title = _parse(path, text_in(path))
    return np.array(values), unit_in(title) or ("degrees" if path.suffix.lower() in _TILT_SUFFIXES else None)


def unit_in(text: str) -> str | None:
    """Return `degrees` or `radians`, if a heading, a name or a unit says which."""
    words = words_of(text)
    if words & {"rad", "rads", "radian", "radians"}:
        return "radians"
    return "degrees" if words & {"deg", "degs", "degree", "degrees"} or "°" in text else None


def take_angles_beside(
    contents: Contents, folder: Path, belongs: Callable[[Path], bool], tilts_only: bool = False
) -> None:
    """Take the angles of a tilt file in `folder`, or of a text file that is named for them."""
    files = sorted(path for path in folder.iterdir() if belongs(path) and not path.name.startswith("."))
    choices = [[path for path in files if path.suffix.lower() == suffix] for suffix in _TILT_SUFFIXES]
    if not tilts_only:
        texts = [path for path in files if path.suffix.lower() in (".txt", ".csv")]
        choices.append([path for path in texts if words_of(path.stem) & {"angle", "angles", "theta", "thetas"}])
    found = next(filter(None, choices), [])
    if len(found) > 1:
        contents.angle_problem = f"Both {found[0]} and {found[1].name} could be the angles."
    elif found:
        try:
            contents.angles = Angles(*read_angles(found[0]), str(found[0]), is_log=True)
        except InputError as error:
            contents.angle_problem = str(error)
