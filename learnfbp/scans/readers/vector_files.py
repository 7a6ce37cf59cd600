"""Files with twelve numbers for each view, as a spreadsheet or NumPy saves them."""

import itertools
import re
import zipfile
from pathlib import Path

import numpy as np

from learnfbp.checks import InputError
from learnfbp.files import PathLike, reading
from learnfbp.scans.readers.angle_files import MISSING, NUMBER, cells_of, decoded, lines_of, number_in

MAX_BYTES = 2**26
_COLUMNS = 12
_MOST_ROWS = 2**20  # Of a sheet.
_WANTED = "Give 12 numbers for each view: the source, the detector's centre, and the steps to the next cell and row."
# The headings that name each column, in any case and with any marks between their parts.
_PARTS = ("s|src|source|ray", "d|det|detector|centre|center", "u", "v")
_HEADINGS = [re.compile(rf"({part})[\W_]*{axis}", re.IGNORECASE) for part in _PARTS for axis in "xyz"]
Rows = list[tuple[int, list[str]]]


def _from_text(text: str) -> Rows:
    """Take the delimiter that leaves the most numbers. A comma is none where it is the decimal mark."""
    if text.lstrip("\ufeff \r\n").startswith(("[", "array(")):  # A printed array or list, whose rows may wrap.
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


def _from_workbook(path: Path) -> Rows:
    import openpyxl

    with path.open("rb") as stream:
        sheets = []
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            values = itertools.islice(sheet.iter_rows(values_only=True), _MOST_ROWS)
            rows = [[("" if cell is None else str(cell).strip()) for cell in row] for row in values]
            sheets.append([(number, row) for number, row in enumerate(rows, 1) if any(row)])
    if len(sheets := [rows for rows in sheets if rows]) > 1:
        raise InputError(f"{path} has several sheets. Keep only that of the vectors.")
    return sheets[0] if sheets else []


def _is_counting(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _by_headings(rows: Rows) -> Rows:
    """If a line names all twelve columns, return just those in their right order. Else return the rows as they are."""
    for place, (_, headings) in enumerate(rows[:_COLUMNS]):
        found = [[index for index, cell in enumerate(headings) if name.fullmatch(cell)] for name in _HEADINGS]
        if all(len(one) == 1 for one in found) and len(headings) == len(rows[-1][1]):
            filled = ((number, cells + [""] * len(headings)) for number, cells in rows[place + 1 :])
            return [(number, [cells[index] for (index,) in found]) for number, cells in filled]
    return rows


def _table(path: Path, rows: Rows) -> np.ndarray:
    """Leave out the headings above and the labels to the left. Anything else must be a number."""

    def is_value(cell: str) -> bool:
        return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))

    rows = list(itertools.dropwhile(lambda row: 2 * sum(map(is_value, row[1])) <= sum(map(bool, row[1])), rows))
    used = [
        index
        for index in range(max((len(cells) for _, cells in rows), default=0))
        if any(cells[index : index + 1] not in ([], [""]) for _, cells in rows)
    ]
    rows = [(number, [cells[index] if index < len(cells) else "" for index in used]) for number, cells in rows]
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


def _from_arrays(path: Path) -> np.ndarray:
    loaded = np.load(path, allow_pickle=False)
    if path.suffix.lower() == ".npz":
        with loaded:
            names = [name for name in loaded.files if name.lower() == "vectors"] or loaded.files
            if len(names) != 1:
                raise InputError(f"{path} has {len(names)} arrays. Name that of the vectors `vectors`.")
            loaded = loaded[names[0]]
    if loaded.dtype.names:
        loaded = np.stack([loaded[name] for name in loaded.dtype.names], axis=1)
    if loaded.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {loaded.dtype}, and not real numbers. {_WANTED}")
    return loaded.reshape(-1, _COLUMNS) if loaded.shape[1:] == (4, 3) else loaded


def read_vectors(path: PathLike) -> np.ndarray:
    """Return (views, 12) from a text, .csv, .xlsx, .npy or .npz file. The views may be its rows or its columns."""
    path = Path(path)
    with reading(path, "vectors"):
        suffix, size = path.suffix.lower(), path.stat().st_size
        if suffix in (".xlsx", ".npz"):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            raise InputError(f"{path} holds more than 64 MiB, the limit for a file of vectors. Check the path.")
        if suffix in (".xls", ".ods", ".numbers", ".mat"):
            raise InputError(f"Vectors cannot be read from a {suffix} file. Save {path.name} as .csv or .xlsx.")
        if suffix in (".npy", ".npz"):
            table = _from_arrays(path)
        else:
            rows = _from_workbook(path) if suffix == ".xlsx" else _from_text(decoded(path.read_bytes()))
            table = _table(path, _by_headings(rows))
    table = np.atleast_2d(table).astype(np.float64)
    for candidate in (table, table.T) if table.ndim == 2 else ():
        if candidate.shape[1] == _COLUMNS:
            return candidate
        if candidate.shape[1] == _COLUMNS + 1 and _is_counting(candidate[:, 0]):
            return candidate[:, 1:]
    raise InputError(f"{path} has a table of {' x '.join(map(str, table.shape))} numbers. {_WANTED}")
