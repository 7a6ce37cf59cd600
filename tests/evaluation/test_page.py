import csv

import pytest

from learnfbp.evaluation import Page, write_csv

pytestmark = pytest.mark.quick


def test_text_stays_text(tmp_path):
    attack, page = "<script>&", Page("<script>")
    page.heading(attack)
    page.text(attack)
    page.listing(attack, attack)
    page.table([{attack: attack}])
    page.figures([], attack)
    page.write(tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    assert "<script" not in text and text.count("&lt;script&gt;&amp;") == 7

    write_csv([{"name": "=1+1", "value": -2.5}], tmp_path / "table.csv")
    assert list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[1] == ["'=1+1", "-2.5"]
