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
from learnfbp.evaluation.sweeps import figures as drawing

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
    assert float(rows[1]["psnr_standard_error"]) == 0 < float(rows[0]["psnr_standard_error"])
    assert {(row["images"], row["seeds"]) for row in table("paper/pairs.csv")} == {("5", "2")}
    Path("paper/mine.tex").touch(), Path("paper/image-setup.pdf").touch(), Path("paper/image-7.pdf").touch()
    cli("compare", "sweep/0", "-o", "paper", "--overwrite")
    assert {path.stem for path in Path("paper").glob("*.pdf")} == {
        "psnr",
        "ssim",
        "filters",
        "image-0",
        "image-setup",
        "image-7",
    }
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


@pytest.fixture
def undrawn(monkeypatch):
    """Figures take most of the time of a comparison."""
    monkeypatch.setattr("learnfbp.evaluation.sweeps.summary._figures", lambda *_: [])
    monkeypatch.setattr("learnfbp.cli.job.write_report", lambda *_: None)


def rows_of(cli, *runs, columns=("method", "seeds")):
    cli("compare", *runs, "-o", "paper", "--overwrite")
    return [tuple(row[column] for column in columns) for row in table("paper/results.csv")]


def as_of_an_earlier_release(folder):
    metrics = json.loads((path := Path(folder, "metrics.json")).read_text())
    added = ("test_fingerprint", "test_seed", "inverse_crime")
    path.write_text(json.dumps({key: value for key, value in metrics.items() if key not in added}))
    config = yaml.safe_load((path := Path(folder, "config.yaml")).read_text())
    path.write_text(yaml.safe_dump({key: value for key, value in config.items() if key not in added}))


@pytest.mark.parametrize("name", ["index.html", "results.csv", "table.tex", "pairs.csv"])
def test_a_users_file_is_never_replaced(cli, undrawn, name):
    made_up("run", {"adam": [30, 31, 33], "auto": [1, 2, 4]}), Path("paper").mkdir()
    Path("paper", name).write_text("mine")
    cli("compare", "run", "-o", "paper", "--overwrite", fails=f"{name} is not from an earlier comparison")
    assert {path.name: path.read_text() for path in Path("paper").iterdir()} == {name: "mine"}


def test_different_models_are_never_seeds_of_one(cli, undrawn):
    for seed, module in enumerate(("first", "second")):
        made_up(f"classes/{seed}", {"adam": [seed, 2]}, seed)
        config = yaml.safe_load((path := Path(f"classes/{seed}/config.yaml")).read_text())
        path.write_text(yaml.safe_dump(config | {"model": {"_target_": f"{module}.Net"}}))
    assert rows_of(cli, "classes") == [("first.Net", "1"), ("second.Net", "1")]

    made_up("added/0", {"adam": [1, 2]}, 0), made_up("added/1", {"adam": [3, 4]}, 1, trainer={"clip": 1})
    assert rows_of(cli, "added", columns=("trainer.clip", "psnr")) == [("1", "3.5"), ("default", "1.5")]

    for number, folder in enumerate(("a/0", "a/1", "b/0", "b/1")):  # As after a change of the model's code.
        made_up(folder, {"adam": [number, number]}, number % 2)
    assert rows_of(cli, "a", "b", columns=("method", "psnr")) == [("fbp (a/0)", "0.5"), ("fbp (b/0)", "2.5")]


def test_a_baseline_counts_once_for_each_setting_that_changes_it(cli, undrawn):
    ram_lak, *others = np.random.default_rng(0).normal(30, 1, (7, 6))
    for number, (size, rate) in enumerate([(8, 1), (8, 2), (16, 1), (16, 2)]):
        scores = {"adam": others[number], "analytic": others[4 + number // 2], "ram-lak": ram_lak}
        made_up(f"runs/{number}", scores, data={"train_size": size}, fit={"learning_rate": rate})
    rows = rows_of(cli, "runs", columns=("method", "data.train_size", "fit.learning_rate"))
    assert rows[4:] == [("analytic", "8", ""), ("analytic", "16", ""), ("ram-lak", "", "")]
    best = min(pairs := table("paper/pairs.csv"), key=lambda row: float(row["p"]))
    assert len(pairs) == 21 and float(best["p_holm"]) == pytest.approx(min(1, 21 * float(best["p"])))


def test_runs_are_paired_only_if_all_their_test_images_agree(cli, undrawn):
    images = np.random.default_rng(0).random((25, 16, 16), np.float32)
    words = ["train", *SMALL, "data=images", "data.root=own", "noise.level=0.01", "compare=[]"]
    Path("own").mkdir(), np.save("own/all.npy", images)
    cli(*words, "fit=analytic", "output_dir=a")
    np.save("own/all.npy", np.nextafter(images, 2))  # As another CPU would round them.
    cli(*words, "fit=analytic-fov", "seed=1", "batch_size=2", "output_dir=b")
    images[-1, 3, 4] += 0.1
    np.save("own/all.npy", images)
    cli(*words, "fit=analytic", "seed=1", "output_dir=c")
    rows = rows_of(cli, "a", "b", "c", columns=("test_data", "method", "seeds"))
    assert rows == [("1", "analytic-fov", "1"), ("1", "analytic", "1"), ("2", "analytic", "1")]
    assert [row["test_data"] for row in table("paper/pairs.csv")] == ["1"]


def test_images_are_not_paired_with_volumes(cli, undrawn):
    for across in (False, True):
        made_up(folder := f"runs/{across}", {"auto": [1, 2 + across]}, data={"slices": None})
        config = yaml.safe_load((path := Path(folder, "config.yaml")).read_text())
        path.write_text(yaml.safe_dump(config | {"model": {"kind": "fbp", "across_slices": across}}))
    assert "Not paired: runs that differ in data.slices" in cli("compare", "runs", "-o", "paper")
    assert not Path("paper/pairs.csv").exists()


def test_an_earlier_releases_seeds_share_a_row_and_their_images_are_not_averaged(cli, undrawn):
    words = ["train", *SMALL, "compare=[hann]"]
    for seed in (0, 1):
        cli(*words, "fit=analytic", f"seed={seed}", f"test_seed={seed}", f"output_dir=old/{seed}")
        as_of_an_earlier_release(f"old/{seed}")
    rows = rows_of(cli, "old", columns=("method", "seeds", "inverse_crime"))
    assert rows == [("analytic", "2", "True"), ("hann", "2", "True")]
    scores = table("old/0/scores.csv") + table("old/1/scores.csv")
    each = [[float(row["psnr"]) for row in scores if row["method"] == name] for name in ("analytic", "hann")]
    (pair,) = table("paper/pairs.csv")
    assert pair["images"] == "10" and float(pair["p"]) == pytest.approx(scipy.stats.ttest_rel(*each).pvalue)

    cli(*words, "fit=analytic-fov", "seed=5", "output_dir=new")
    assert len(rows_of(cli, "old/0", "new")) == len(table("paper/pairs.csv")) == 3
    assert "Not paired" in cli("compare", "old/1", "new", "-o", "other")


def test_the_filters_of_one_trainings_seeds_share_a_row(cli, undrawn):
    sweep = ["train", "--multirun", *SMALL, "fit=analytic", "compare=[]", "noise.level=0.01,0.1", "seed=0,1"]
    cli(*sweep, "output_dir=sweep")
    files = ",".join(f"sweep/{job}/filter.npz" for job in range(3))
    cli("evaluate", "--multirun", *SMALL, f"filter={files}", "compare=[hann]", "output_dir=scored")
    shutil.rmtree("sweep")
    assert rows_of(cli, "scored") == [("sweep/{0,1}/filter", "2"), ("hann", "1"), ("2/filter", "1")]
    scores = [json.loads(Path(f"scored/{job}/metrics.json").read_text())["methods"]["filter"]["psnr"] for job in (0, 1)]
    assert float(table("paper/results.csv")[0]["psnr_standard_error"]) == pytest.approx(scipy.stats.sem(scores))


def test_tv_gets_no_filter_and_an_inverse_crime_is_named(cli, monkeypatch):
    words, drawn = ["train", *SMALL, "fit=analytic"], []
    monkeypatch.setattr(
        "learnfbp.evaluation.report.plot_filters", lambda named, _: drawn.extend(named) or drawing.Figure()
    )
    assert "inverse crime" in cli(*words, "compare=[tv]", "output_dir=runs/own")
    assert drawn == ["analytic"] and "inverse crime" in Path("runs/own/report.html").read_text()
    assert "inverse crime" not in cli(*words, "compare=[]", "simulation_size=40", "output_dir=runs/fine")
    assert "inverse crime" not in Path("runs/fine/report.html").read_text()

    legends = []
    monkeypatch.setattr(drawing, "_legend", lambda axes, lines: legends.append((axes.get_ylabel()[:6], *lines)))
    rows = rows_of(cli, "runs", columns=("simulation_size", "method", "inverse_crime"))
    assert rows == [("40", "analytic", "False"), ("default", "analytic", "True"), ("default", "tv", "True")]
    assert [legend for legend in legends if legend[0] == "filter"] == [("filter", "analytic")] * 2
    marked = [line for line in Path("paper/table.tex").read_text().splitlines() if "dagger" in line]
    assert len(marked) == 3 and "very pixels" in marked[-1]
