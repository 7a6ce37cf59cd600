"""Angle files, as people save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from learnfbp.checks import InputError
from learnfbp.files import PathLike, reading

MAX_BYTES = 2**24
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")  # Digits are the same in every code page.


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell for cell in (cell.strip().strip("'[]").strip() for cell in cells) if cell]


def _delimiter(path: Path, lines: list[str]) -> str:
    """Choose the delimiter. The hard case is a comma, which may also be the decimal mark."""
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)] or lines
    text = "\n".join(numeric)
    for delimiter in ";\t|":
        if delimiter in text:
            return delimiter
    if re.search(r'[0-9"] +["0-9+-]', text):
        return " "
    has_columns = any(len(_cells(line, ",")) > 1 for line in lines[: lines.index(numeric[0])][-1:])
    is_column = len(numeric) > 1 and all(_NUMBER.fullmatch(line.strip('"')) for line in numeric)
    if not is_column or (has_columns and all("," in line for line in numeric)):
        return ","
    pairs = [line.split(",") for line in numeric]
    if all(len(pair) == 2 and re.fullmatch(r"[0-9]+,(0|[1-9][0-9]*)", ",".join(pair)) for pair in pairs):
        steps = np.diff(np.array(pairs, dtype=float), axis=0)
        if (steps[:, 0] == 1).all() and abs(np.sign(steps[:, 1]).sum()) == len(steps):
            raise InputError(
                f"{numeric[1]!r} in {path} may be an index and an angle, or one number. Add a header line."
            )
    return ";"


def _parse(path: Path, text: str) -> tuple[list[float], str]:
    """Return the angles, and the text that describes them."""
    text = re.sub("[\ufeff\u200b\x1a°º]", "", text.replace("\u2212", "-"))
    numbered = [
        (number, line.strip()) for number, line in enumerate(unicodedata.normalize("NFKC", text).splitlines(), 1)
    ]
    comments = " ".join(line for _, line in numbered if line.startswith(("#", "%")))
    numbered = [(number, line) for number, line in numbered if line.strip(',;\t"') and not line.startswith(("#", "%"))]
    delimiter = _delimiter(path, [line for _, line in numbered]) if numbered else ","
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in numbered:
        cells = _cells(line, delimiter)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if not rows and words == cells[:1] and len(cells) > 3:  # One row, after its label.
            header, cells, words = words, cells[1:], []
        if words and rows:
            raise InputError(f"Line {number} of {path} has {words[0]!r}, which is not a number. Mend or remove it.")
        if words:
            header = cells
        elif cells:
            rows.append([float(cell.replace(",", ".")) for cell in cells])
    if not rows:
        raise InputError(f"{path} has no numbers. Give one angle for each view, in one row or one column.")
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        return [value for row in rows for value in row], " ".join(header) or comments
    named = [index for index, name in enumerate(header) if re.search("angle|theta|deg|rad", name.lower())]
    if len(named) != 1 or any(len(row) != len(header) for row in rows):
        raise InputError(f"{path} has several rows and columns. Keep only the angles, or name their column `angle`.")
    return [row[named[0]] for row in rows], header[named[0]]


def read_angles(path: PathLike) -> tuple[np.ndarray, str | None]:
    """Return the numbers in a text or .npy file, and `degrees` or `radians` if its header says which."""
    path = Path(path)
    with reading(path, "angles"):
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than 16 MiB, the limit for an angle file. Check the path.")
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False).astype(np.float64).ravel(), None
        values, title = _parse(path, _decoded(path.read_bytes()))
    words = set(re.findall("[a-z]+", title.lower()))
    unit = (
        "radians"
        if words & {"rad", "radian", "radians"}
        else "degrees"
        if words & {"deg", "degree", "degrees"}
        else None
    )
    return np.array(values), unit
