"""Files with twelve numbers for each view, as a spreadsheet or NumPy saves them."""

import itertools
import math
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from learnfbp.scans.readers.angle_files import INVISIBLE, MISSING, NUMBER, cells_of, decoded, lines_of, number_in
from learnfbp.scans.readers.npy import header_of
from learnfbp.scans.readers.vector_headings import column_order, places_in, words_in
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, reading

MAX_BYTES = 2**26
_COLUMNS = 12
_MOST_CELLS = 2**23  # The limit for a table, counting its empty cells.
_WANTED = "Give 12 numbers for each view: the source, the detector's centre, and the steps to the next cell and row."
Rows = list[tuple[int, list[str]]]


def _from_text(text: str) -> Rows:
    """Take the delimiter that leaves the most numbers. A comma is none where it is the decimal mark."""
    if text.lstrip(" \r\n").startswith(("[", "array(")):  # A printed array or list, whose rows may wrap.
        text = re.sub(r"\] ?,?", "\n", re.sub(r"array\(|\)|\[|shape=.*|dtype=.*", "", " ".join(text.split())))
    text = re.sub(r"(?m)^(#N/A|#[A-Z/0]+[!?])(?=[,;\t])", r'"\1"', text)  # A spreadsheet's error is no comment.
    lines = [(number, line) for number, line in lines_of(text)[0] if not line.lower().strip('"').startswith("sep=")]

    def numbers_under(delimiter: str) -> int:
        cells = [cell for _, line in lines[-_COLUMNS:] for cell in cells_of(line, delimiter) if cell]
        return sum(1 if NUMBER.fullmatch(cell) else -1 for cell in cells)

    delimiter = max(
        ";\t| ,", key=lambda one: (one in ";\t|" and bool(lines) and one in lines[-1][1].strip(), numbers_under(one))
    )
    if delimiter == " " and all(", " in line for _, line in lines[-1:]):
        delimiter = ","
    return [
        (number, cells_of(line.replace("\t", " ") if delimiter == " " else line, delimiter)) for number, line in lines
    ]


def _comments_in(text: str) -> list[str]:
    """NumPy's `savetxt` writes the headings as a comment."""
    lines = (line.lstrip('\t "') for line in text.splitlines())
    return [line.lstrip("#%") for line in lines if line.startswith(("#", "%"))]


def _refuse_many(path: Path, cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(f"{path} spans more than {_MOST_CELLS} cells. Copy the vectors alone into a new file.")


def _from_workbook(path: Path) -> Rows:
    import openpyxl

    sheets, visited = [], 0
    with path.open("rb") as stream:
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Otherwise every row is as long as the furthest cell that has a format.
            rows = []
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                visited += len(row) + 1
                _refuse_many(path, visited)
                if any(cells := ["" if cell is None else str(cell).strip() for cell in row]):
                    rows.append((number, cells))
            sheets += [rows] if rows else []
    if len(sheets) > 1:
        raise InputError(f"{path} has several sheets. Keep only that of the vectors.")
    return _aligned(path, sheets[0]) if sheets else []


def _aligned(path: Path, rows: Rows) -> Rows:
    """Return rows of one length, without the columns that are empty."""
    used = sorted({index for _, cells in rows for index, cell in enumerate(cells) if cell})
    _refuse_many(path, len(rows) * len(used))
    return [(number, [cells[index] if index < len(cells) else "" for index in used]) for number, cells in rows]


def _is_counting(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _named_columns(rows: Rows) -> Rows:
    """If a line names all twelve columns, leave out the other columns. The headings stay above their columns."""
    for place, (_, headings) in enumerate(rows[:_COLUMNS]):
        if (found := places_in(headings)) and len(headings) == len(rows[-1][1]):
            return [
                (number, [cells[index] if index < len(cells) else "" for index in sorted(found)])
                for number, cells in rows[place:]
            ]
    return rows


def _from_rows(path: Path, rows: Rows, comments: list[str]) -> tuple[np.ndarray, list[list[str]]]:
    """Return the numbers, and each list of words that may be their headings: a line, a comment or a column."""
    headings = [cells for _, cells in rows[:_COLUMNS]] + [words_in(comment) for comment in comments]
    headings += [words_in(" ".join(cells)) for _, cells in rows[:_COLUMNS] if not any(map(NUMBER.fullmatch, cells))]
    headings += [[next(filter(None, cells), "") for _, cells in rows]]
    return _table(path, _named_columns(rows)), headings


def _table(path: Path, rows: Rows) -> np.ndarray:
    """Leave out the headings above and the labels to the left. Anything else must be a number."""

    def is_value(cell: str) -> bool:
        return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))

    rows = list(itertools.dropwhile(lambda row: 2 * sum(map(is_value, row[1])) <= sum(map(bool, row[1])), rows))
    rows = _aligned(path, rows)
    if (
        len(rows) > 1
        and not rows[0][1][0]
        and all(map(NUMBER.fullmatch, rows[0][1][1:]))
        and _is_counting(np.array([number_in(path, rows[0][0], cell) for cell in rows[0][1][1:]]))
    ):
        rows = rows[1:]  # The numbers of the columns, beside an index.
    if rows and not any(is_value(cells[0]) for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows:
        if "" in cells:
            raise InputError(f"Line {number} of {path} has fewer numbers than others. {_WANTED}")
    if all(any(mark in cell for _, cells in rows for cell in cells) for mark in ".,"):
        raise InputError(f"{path} has both points and commas in its numbers. Save it without separators of thousands.")
    table = np.array([[number_in(path, number, cell) for cell in cells] for number, cells in rows])
    return table[1:] if len(table) > 1 and table.shape[1] >= _COLUMNS and _is_counting(table[0]) else table


def _array_in(path: Path, stream: IO[bytes]) -> np.ndarray:
    shape, dtype, _ = header_of(stream)
    _refuse_large(path, math.prod(shape) * max(dtype.itemsize, 1))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _load(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            return _array_in(path, stream)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.lower() == "vectors.npy"] or archive.namelist()
        if len(names) != 1:
            raise InputError(f"{path} has {len(names)} arrays. Name that of the vectors `vectors`.")
        with archive.open(names[0]) as member:
            return _array_in(path, member)


def _from_array(path: Path) -> tuple[np.ndarray, list[list[str]]]:
    """Return the numbers, and the names of a structured array's fields as their headings."""
    loaded = _load(path)
    names = list(loaded.dtype.names or ())
    if found := places_in(names):
        names = [names[index] for index in sorted(found)]
    if names:
        loaded = np.stack([loaded[name] for name in names], axis=1)
    if loaded.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {loaded.dtype}, and not real numbers. {_WANTED}")
    return loaded.reshape(-1, _COLUMNS) if loaded.shape[1:] == (4, 3) else loaded, [names]


def _refuse_large(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds more than 64 MiB, the limit for a file of vectors. Check the path.")


def _with_views_as_rows(path: Path, table: np.ndarray) -> np.ndarray:
    for candidate in (table, table.T) if table.ndim == 2 else ():
        if candidate.shape[1] == _COLUMNS:
            return candidate
        if candidate.shape[1] == _COLUMNS + 1 and _is_counting(candidate[:, 0]):
            return candidate[:, 1:]
    raise InputError(f"{path} has a table of {' x '.join(map(str, table.shape))} numbers. {_WANTED}")


def read_vectors(path: PathLike) -> np.ndarray:
    """Return (views, 12) from a text, .csv, .xlsx, .npy or .npz file. The views may be its rows or its columns."""
    path = Path(path)
    with reading(path, "vectors"):
        suffix, size = path.suffix.lower(), path.stat().st_size
        if suffix in (".xlsx", ".npz"):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        _refuse_large(path, size)
        if suffix in (".xls", ".ods", ".numbers", ".mat"):
            raise InputError(f"Vectors cannot be read from a {suffix} file. Save {path.name} as .csv or .xlsx.")
        if suffix in (".npy", ".npz"):
            table, headings = _from_array(path)
        elif suffix == ".xlsx":
            table, headings = _from_rows(path, _from_workbook(path), [])
        else:
            text = INVISIBLE.sub("", decoded(path.read_bytes()))
            table, headings = _from_rows(path, _from_text(text), _comments_in(text))
    table = _with_views_as_rows(path, np.atleast_2d(table).astype(np.float64))
    return table[:, column_order(path, headings)]
