import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learnfbp import InputError
from learnfbp.scans import read_angles

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("angles") / "angles.txt"

    def from_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_angles(path)

    return from_text


@given(
    st.lists(st.floats(-360, 360), min_size=4, max_size=9),
    st.sampled_from(
        [("\n", "."), ("\r\n", ","), ("\r", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ",")]
    ),
    st.sampled_from(["", "angle\n", "Scan 12, sample B\n\nWinkel (°)\n", "# theta\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_way_to_save_angles_reads_alike(read, angles, marks, header, encoding):
    text = marks[0].join(f"{angle:.3f}".replace(".", marks[1]) for angle in angles)
    np.testing.assert_allclose(read(f"{header}{text}\n", encoding)[0], angles, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "0\n0,5\n1\n",
        '"0"\n"0,5"\n"1"\n',
        "index,angle\n0,0\n1,0.5\n2,1\n",
        "theta,0,0.5,1",
        "file;theta\na;0\nb;0,5\nc;1",
        "Angles, sample B\n0,0\n0,5\n1,0",
        "0°\n5e-1°\n1°",
        "0,\n0.5,\n1,\n",
    ],
)
def test_other_layouts(read, text):
    assert read(text)[0].tolist() == [0, 0.5, 1]


def test_the_header_gives_the_unit(read):
    assert [read(f"{title}\n0\n1")[1] for title in ("theta (rad)", "angle_deg", "gradient")] == [
        "radians",
        "degrees",
        None,
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no angles"),
        ("angle\nNaN\n1", "Line 2"),
        ("n,angle\n0,\n1,5", "Line 2"),
        ("0\n1\nx\n3", "Line 3"),
        ("0 1\n2 3", "several"),
        ("0,0\n1,2\n2,4", "index"),
    ],
)
def test_doubt_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)
