"""The file of `--vectors`, however it was saved."""

import numpy as np
import openpyxl
import pytest

import learnfbp as lf
from learnfbp.scans.readers import read_angles, read_vectors

TABLE = lf.ConeGeometry(8, 5, 9, 4, 1200.0, 2000.0, 1.0).leaned(0.3).vectors().round(4) + 0.0
NAMES = [f"{part}_{axis}" for part in ("source", "centre", "u", "v") for axis in "xyz"]


def text(delimiter, rows=TABLE, cell=str, end="\n"):
    return "".join(delimiter.join(cell(one) for one in row) + end for row in rows)


INDEXED = [[number, *row] for number, row in enumerate(TABLE)]
TURNED, TURNED_NAMES = np.roll(TABLE, 3, axis=1), NAMES[-3:] + NAMES[:-3]
TEXTS = {
    "savetxt": "# a comment\n" + text(" ", cell="{:.18e}".format),
    "aligned": text(" ", cell="{:12.4f}".format),
    "csv": text(",", [NAMES, *TABLE], end="\r\n"),
    "spaced": text(", "),
    "german": "sep=;\n" + text(";", cell=lambda one: str(one).replace(".", ",")),
    "quoted commas": text(",", cell=lambda one: f'"{one}"'.replace(".", ",")),
    "spaces and commas": text(" ", cell=lambda one: str(one).replace(".", ",")),
    "tabs": text("\t", end="\t\n") + "\t\t\n",
    "pandas": text(",", [["", *range(12)], *INDEXED]),
    "numbered columns": text(",", [range(12), *TABLE]),
    "indexed": "The path\n" + text(",", [["view", *NAMES], *INDEXED]),
    "reordered": text(",", [[*NAMES[::-1], "note"], *([*row[::-1], "checked"] for row in TABLE)]),
    "headings in a comment": "# a path\n# " + text(",", [TURNED_NAMES, *TURNED]),
    "comment with other marks": "# columns: " + text(", ", [TURNED_NAMES]) + text(" ", TURNED),
    "headings with units": text(";", [[f"{name} [mm]" for name in TURNED_NAMES], *TURNED]),
    "no heading for the index": text(" ", [TURNED_NAMES, *([number, *row] for number, row in enumerate(TURNED))]),
    "reordered rows": text(",", [[name, *row] for name, row in zip(TURNED_NAMES, TURNED.T, strict=True)]),
    "labelled": text(",", [[f"frame{number}.tif", *row] for number, row in enumerate(TABLE)]),
    "columns": text(",", [[name, *row] for name, row in zip(NAMES, TABLE.T, strict=True)]),
    "printed": np.array2string(TABLE, suppress_small=True),
    "repr": np.array_repr(TABLE, suppress_small=True),
    "list": str(TABLE.tolist()),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name, encoding):
    (tmp_path / "path.csv").write_bytes(TEXTS[name].encode(encoding))
    np.testing.assert_array_equal(read_vectors(tmp_path / "path.csv"), TABLE)


def test_arrays_and_workbooks(tmp_path):
    np.save(tmp_path / "a.npy", TABLE.reshape(-1, 4, 3).astype(">f8"))
    np.save(tmp_path / "b.npy", TABLE.T)
    np.savez(tmp_path / "c.npz", vectors=TABLE, angles=np.ones(5))
    book = openpyxl.Workbook()
    for row in ([], [None, *NAMES], *([None, *row] for row in TABLE)):
        book.active.append(row)
    book.active["XFD100000"].number_format = "0.00"
    np.save(tmp_path / "e.npy", np.rec.fromarrays([*TURNED.T, np.ones(5)], names=[*TURNED_NAMES, "time"]))
    book.save(tmp_path / "d.xlsx")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_vectors(path), TABLE)


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "12 numbers"),
        (text(",", TABLE[:, :11]), "5 x 11"),
        (text(",") + "1,2,3\n", "Line 6"),
        (text(",").replace("0.0", "#N/A", 1), "not a number"),
        (text(",", cell='"{:,}"'.format), "thousands"),
        (text(";", [[*row[:11], "1,200"] for row in TABLE]), "thousands"),
        (text(",", [[7.5, *row] for row in TABLE]), "5 x 13"),
        (text(",", [["a", *TURNED_NAMES[1:]], *TURNED]), "out of the usual order"),
        ("1," * 4000 + "\n" + text(",") * 500, "cells"),
    ],
    ids=["empty", "narrow", "cut short", "missing", "thousands", "mixed marks", "one more column", "unknown", "ragged"],
)
def test_doubtful_files_are_refused(tmp_path, contents, words):
    (tmp_path / "path.csv").write_text(contents)
    with pytest.raises(lf.InputError, match=words):
        read_vectors(tmp_path / "path.csv")


def test_a_header_that_claims_a_huge_size(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**10, 12)})
    for read in (read_vectors, read_angles):
        with pytest.raises(lf.InputError, match=r"a\.npy"):
            read(tmp_path / "a.npy")
