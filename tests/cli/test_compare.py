"""`learnfbp compare`, on a real sweep and on runs whose scores are made up here."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import yaml

from learnfbp.evaluation import write_csv

SMALL = (
    "geometry.image_size=16",
    "geometry.angles=24",
    "data.train_size=16",
    "data.validation_size=4",
    "data.test_size=5",
)
ODD = r"=cmd|<b>&_{1}%$x^2$\input{no}~#é漢"


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def made_up(folder, scores, seed=0, model="fbp", **settings):
    """Write a run with the PSNR of each image under some methods."""
    (folder := Path(folder)).mkdir(parents=True)
    config = {"seed": seed, "model": {"kind": model}, "data": {"seed": seed}, "noise": {"level": 0.01}} | settings
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    means = {name: {"psnr": float(np.mean(each)), "ssim": 0.5, "mse": 0.1} for name, each in scores.items()}
    (folder / "metrics.json").write_text(json.dumps({"methods": means}))
    rows = [
        {"image": index, "method": name, "psnr": value} for name in scores for index, value in enumerate(scores[name])
    ]
    write_csv(rows, folder / "scores.csv")


def test_a_sweep_becomes_a_page_tables_and_figures(cli):
    sweep = ("seed=0,1", "noise.level=0.01,0.1", "compare=[hann]", "trainer.max_epochs=1", "logger=none")
    assert "fbp (adam)" in cli("train", "--multirun", *SMALL, *sweep, "output_dir=sweep")
    said = cli("compare", "sweep", "-o", "paper", "--images", 0, 2, "--zoom", 2, 3, 8)
    assert "Swept: noise.level." in said and "Not paired: runs that differ in noise.level" in said
    figures = {
        "psnr-noise-level",
        "ssim-noise-level",
        *(f"{kind}-{test}" for kind in ("filters", "image-0", "image-2") for test in (1, 2)),
    }
    assert {path.stem for path in Path("paper").glob("*.pdf")} == figures
    assert Path("paper/index.html").read_text().count("<img") == len(figures)

    rows = table("paper/results.csv")
    assert [(row["noise.level"], row["method"]) for row in rows] == [
        (level, name) for level in ("0.01", "0.1") for name in ("fbp", "hann")
    ]
    scores = [json.loads(Path(f"sweep/{job}/metrics.json").read_text())["methods"]["adam"]["psnr"] for job in (1, 3)]
    assert [float(rows[2][key]) for key in ("psnr", "psnr_standard_error")] == pytest.approx(
        [np.mean(scores), scipy.stats.sem(scores)]
    )

    cli("compare", "sweep", "-o", "paper", fails="--overwrite")
    cli("compare", "sweep", "-o", "other", "--images", 4, fails="save_images=true")
    cli("compare", "sweep", "-o", "other", "--zoom", 10, 10, 10, fails="within the 16 x 16")
    Path("paper/mine.tex").touch()
    cli("compare", "sweep/0", "-o", "paper", "--overwrite")
    assert {path.stem for path in Path("paper").glob("*.pdf")} == {"psnr", "ssim", "filters", "image-0"}
    assert Path("paper/mine.tex").exists() and sorted(path.name for path in Path().iterdir()) == ["paper", "sweep"]


def test_the_paired_test_is_scipys_and_rows_are_named_for_their_model(cli):
    scores = np.random.default_rng(0).normal(30, 3, (2, 1, 12)) + np.random.default_rng(1).normal(
        [[0.5], [0], [0.1]], 0.5, (2, 3, 12)
    )
    for seed, (bank, net, auto) in enumerate(scores):
        made_up(f"runs/bank{seed}", {"adam": bank, "auto": auto}, seed, "bank", batch_size=4)
        made_up(f"runs/net{seed}", {"adam": net, "auto": auto}, seed, batch_size=8)
    assert "Swept: nothing" in cli("compare", "runs", "runs/net0", "-o", "paper")
    assert [(row["method"], row["seeds"]) for row in table("paper/results.csv")] == [
        ("bank", "2"),
        ("auto", "2"),
        ("fbp", "2"),
    ]
    by_name, pairs = dict(zip(("bank", "fbp", "auto"), scores.mean(0), strict=True)), table("paper/pairs.csv")
    for row in pairs:
        expected = scipy.stats.ttest_rel(by_name[row["better"]], by_name[row["worse"]])
        found = [float(row[key]) for key in ("p", "lead_low_95", "lead_high_95")]
        assert expected.statistic > 0 and found == pytest.approx([expected.pvalue, *expected.confidence_interval()])
    ranked = np.array(sorted((float(row["p"]), float(row["p_holm"])) for row in pairs))
    assert ranked[:, 1] == pytest.approx(np.minimum(np.maximum.accumulate(ranked[:, 0] * [3, 2, 1]), 1))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"seed": 1}, "no seed in common"),
        ({"noise": {"level": 0.02}}, "noise.level"),
        ({"geometry": {"arc": 90}}, "geometry.arc"),
        ({"noise": {"level": 0.01, "length": 2}}, "noise.length"),
    ],
)
def test_methods_that_saw_other_images_are_not_paired(cli, other, words):
    made_up("a", {"adam": [30, 31, 33]}), made_up("b", {"adam": [29, 31, 31]}, model="bank", **other)
    said = cli("compare", "a", "b", "-o", "paper")
    assert words in said.split("Not paired")[1] and not Path("paper/pairs.csv").exists()
    assert "Not paired" in Path("paper/index.html").read_text() and len(table("paper/results.csv")) == 2


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_tiny_standard_error_does_not_print_as_none(cli):
    made_up("runs/0", {"auto": [30, 31, 32]}, seed=0)
    made_up("runs/1", {"auto": [30, 31, 32.003]}, seed=1)
    cli("compare", "runs", "-o", "paper")
    assert r"\mathbf{31.00} \pm 0.01$ & $\mathbf{0.500} \pm 0.000$" in Path("paper/table.tex").read_text()
    assert "31.00 ± 0.01" in Path("paper/index.html").read_text("utf-8")
    assert float(table("paper/results.csv")[0]["psnr_standard_error"]) == pytest.approx(0.0005)


def test_names_stay_text_and_the_table_compiles(cli):
    made_up("a", {ODD: [30, 31, 33], "[1]": [1, 2, 4], "_x": [3, 4, 5]}, data={"root": ODD})
    made_up("b", {ODD: [20, 21, 23]}, data={"root": "@b"})
    cli("compare", "a", "b", "-o", "paper")
    assert "<b>" not in Path("paper/index.html").read_text()
    assert {cell[0] for row in table("paper/results.csv") for cell in (row["method"], row["data.root"])} == set("'[_")
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("LaTeX is not installed")
    Path("a.tex").write_text(
        r"\documentclass{article}\usepackage[landscape]{geometry}\usepackage{booktabs}\begin{document}\input{paper/table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "a.tex"], check=True, capture_output=True)
    text = subprocess.run(["pdftotext", "a.pdf", "-"], check=True, capture_output=True, text=True).stdout
    assert "input{no}" in text and "[1]" in text and "31.33" in text


def test_what_is_no_finished_run_is_named(cli):
    made_up("runs/good", {"adam": [1, 2]}), made_up("runs/open", {"adam": [1, 2]}), Path("empty").mkdir()
    Path("runs/open/metrics.json").unlink(), Path("runs/good/scores.csv").unlink()
    assert "has not finished" in cli("compare", "runs", "-o", "paper")
    cli("compare", "empty", "-o", "x", fails="no finished run")
    cli("compare", "absent", "-o", "x", fails="no folder")
    Path("runs/good/metrics.json").write_text("{")
    cli("compare", "runs/good", "-o", "x", fails="Cannot read")
    assert not Path("x").exists()
