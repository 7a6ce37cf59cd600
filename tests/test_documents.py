"""The README, the manual, the notebooks and the scripts run as they are written."""

import csv
import importlib
import inspect
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import tifffile
import torch

from learnfbp import FBP, InputError, ParallelGeometry
from learnfbp.data import shepp_logan, smooth_shepp_logan
from learnfbp.metrics import relative_l2_error

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Run a script, and return the rows of each table that it wrote."""
    monkeypatch.syspath_prepend(ROOT / "scripts")

    def run(name, *words):
        name, *study = name.split()
        monkeypatch.setattr(sys, "argv", [name, *study, "-o", str(tmp_path / "out"), *map(str, words)])
        with pytest.raises(SystemExit, match=r"^0$"):
            runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")
        return {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in tmp_path.glob("out/*.csv")}

    return run


def test_the_readmes_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    exec(code, names := {})
    assert names["image"].shape == (128, 128) and Path("filter.npz").exists()


def test_the_operators_in_other_libraries():
    exec(
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/other-libraries.md").read_text(), re.DOTALL)),
        names := {},
    )
    for name in ("by_scipy", "by_deepinv"):
        assert relative_l2_error(torch.as_tensor(names[name]).float(), names["truth"]) < 0.05


def anchors(page):
    """Those that GitHub makes of the headings."""
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", text, re.M)}


@pytest.mark.quick
@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "scripts" / "README.md", ROOT / "notebooks" / "README.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    text = page.read_text()
    assert text.startswith("# ")
    for link, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (link or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{link}#{anchor}"


@pytest.mark.parametrize(
    "package",
    [
        "",
        ".operators",
        ".filters",
        ".models",
        ".data",
        ".metrics",
        ".training",
        ".evaluation",
        ".scans",
        ".measured",
        ".export",
        ".cli",
    ],
)
def test_every_public_name_is_in_the_manual(package):
    module, manual = importlib.import_module(f"learnfbp{package}"), (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in module.__all__ if f"`{name}" not in manual or not getattr(module, name).__doc__]
    for name in set(module.__all__) - {"InputError", "LearnFBPWarning"}:
        if callable(value := getattr(module, name)):
            signature = inspect.signature(value)
            assert not [
                own for own in signature.parameters if f"{own}:" not in value.__doc__ and own not in ("args", "kwargs")
            ], name
            assert inspect.isclass(value) or signature.return_annotation is None or "Returns:" in value.__doc__, name


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@pytest.mark.slow
def test_the_kabri_script(script, tmp_path):
    (tmp_path / "images").mkdir()
    np.save(tmp_path / "images" / "stack.npy", np.random.default_rng(0).random((6, 8, 8)))
    small = [
        "geometry.image_size=8",
        "geometry.angles=12",
        "data.train_size=32",
        "data.test_size=8",
        "trainer.max_epochs=2",
    ]
    tables = script("kabri.py", "--images", tmp_path / "images", "--levels", 0.02, "--sizes", 7, 8, "--", *small)
    assert {name: len(rows) for name, rows in tables.items()} == {"table1": 30, "resolutions": 4, "chest": 2}
    psnr = {row["method"]: float(row["psnr"]) for row in tables["table1"] if row["level"] == "0.0"}
    assert psnr["svd/analytic"] > psnr["exact"] + 20


@pytest.mark.slow
def test_the_beckmann_nickel_script(script):
    rows = script("beckmann_nickel.py", "--views", 60, "--noise", 0.3, "--minutes", 0)["scores"]
    errors = {row["method"]: float(row["mse"]) for row in rows if row["series"] == "smooth"}
    assert len(rows) == 36 and errors["auto"] < errors["ram-lak"] / 2


@pytest.mark.slow
def test_the_rieder_schneck_script(script):
    errors = {row["scheme"]: float(row["l2"]) for row in script("rieder_schneck.py")["rates"] if row["q"] == "100"}
    assert (
        errors["modified Shepp-Logan, linear"] < errors["Shepp-Logan, linear"] / 5 < errors["Shepp-Logan, nearest"] / 15
    )


@pytest.mark.slow
def test_auto_on_the_measured_scans(script, real_data):
    rows = script("real_data.py", "--scans", real_data / "htc2022" / "htc2022_ta_full.mat")["halves"]
    assert len(rows) == 3 and all(float(row["auto over it"]) < 1.01 for row in rows)


@pytest.mark.slow
def test_the_corrections_script(script):
    tables = script("study.py corrections", "--cells", 64)
    assert len(tables["rings"]) == 5
    assert all(float(row["ours"]) < float(row["algotom"]) for row in tables["rings"])


def test_packages_reach_each_other_only_through_their_init():
    packages = {path.parent.name for path in ROOT.glob("learnfbp/*/__init__.py")} - {
        "cli",
        "system",
    }  # Those load one module at a time.
    for path in ROOT.glob("learnfbp/**/*.py"):
        reached = set(re.findall(r"from learnfbp\.(\w+)\.\S+ import", path.read_text()))
        assert reached & packages <= {path.relative_to(ROOT).parts[1]}, path


def test_the_first_steps(cli):
    page = (ROOT / "docs" / "start.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
    printed = cli(*re.findall(r"^learnfbp (reconstruct .*)", page, re.MULTILINE)[0].split())
    assert all(words in printed for words in ("half circle", "cell 150.3", "Beam: scaled", "Rings: removed"))


@pytest.mark.slow
def test_the_learning_script(script, brief_learning, tmp_path):
    phantom = shepp_logan(0.4).image(ParallelGeometry(500, 1), 2).clamp(max=0.5)
    (tmp_path / "walnuts").mkdir()
    tifffile.imwrite(tmp_path / "walnuts" / "1.tif", phantom.numpy())
    first, *_ = script("learning.py", "--only", "walnuts", "--walnuts", tmp_path / "walnuts")["walnuts"]
    assert float(first["dB over auto"]) > 0.5 and 0.7 < float(first["auto: discs of 4"]) < 1


@pytest.mark.slow
def test_the_benchmarks_peer_computes_our_image(script):
    from benchmarks.peers import finufft_fbp

    geometry = ParallelGeometry(128, 200, 128, 1.0)
    sinogram = smooth_shepp_logan(40).sinogram(geometry)
    assert relative_l2_error(finufft_fbp(geometry)(sinogram), FBP(geometry)(sinogram)) < 0.02


@pytest.mark.slow
def test_real_volumes_gain_across_their_slices(script, real_data):
    rows = script("study.py volumes", real_data / "volumes" / "bone.tif")["volumes"]
    assert {bool(float(row["blur"])) for row in rows} == {False, True}
    assert all(float(row["across"]) > max(float(row["Gaussian"]), 0 if float(row["blur"]) else 2) for row in rows)


@pytest.mark.slow
def test_adam_reaches_the_closed_form_across_slices(cli):
    words = [
        "data=shapes",
        "model.across_slices=true",
        "geometry.image_size=32",
        "geometry.angles=48",
        "noise.level=0.05",
    ]
    words += ["data.train_size=32", "data.validation_size=4", "data.test_size=8", "batch_size=2"]
    cli("train", *words, "compare=[analytic-fov,exact]", "output_dir=across")
    cli("train", *words, "compare=[]", "model.across_slices=false", "data.slices=16", "output_dir=alone")
    across, alone = (json.loads(Path(name, "metrics.json").read_text())["methods"] for name in ("across", "alone"))
    # The closed form is an approximation, which Adam may pass. The two-sided bound holds for the true optimum.
    assert across["adam"]["psnr"] > across["analytic-fov"]["psnr"] - 0.1
    assert abs(across["adam"]["psnr"] - across["exact"]["psnr"]) < 0.1
    assert across["adam"]["psnr"] > alone["adam"]["psnr"] + 0.4


@pytest.mark.slow
def test_the_study_of_the_loop(script, real_data):
    rows = script("study.py loop", "--slices", real_data / "walnut" / "3.tif", "--only", "30 views")["slices"]
    assert float(rows[0]["loop"]) > float(rows[0]["tv"]) > 4


@pytest.mark.slow
def test_the_loop_gains_on_a_random_scan_with_no_flags(script):
    (row,) = script("study.py loop", "--random", 3000, 1, "--filters", "loop", "ram-lak")["random"]
    assert float(row["loop"]) > 1 and float(row["ram-lak"]) < 0


@pytest.mark.slow
def test_a_quick_survey_finds_no_harm_to_sound_scans(script):
    rows = script("study.py survey", "--first", 9000, "--count", 40, "--cells", 96, 160)["scans"]
    outcomes = [row["outcome"] for row in rows]
    assert all(row["outcome"] == "right" for row in rows if not row["faults"])
    # On so few cells, stripes that crowd together are mended in part, and a slight motion of a round sample is left.
    assert outcomes.count("harmed") <= 1 and outcomes.count("right") >= 35
    assert max(float(row["left in"]) for row in rows) > 6  # The faults are no trifles.


@pytest.mark.slow
def test_the_swing_of_a_foil_beside_the_axis_is_no_drift_of_stripes(script):
    (row,) = script("study.py survey", "--first", 1298, "--count", 1)["scans"]
    assert not row["faults"] and float(row["lost"]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "orbit", "fault"),
    [(1, "short arc", "drift"), (14, "offset panel", "")],
    ids=["a reversed turn", "a sample that wobbles"],
)
def test_whole_projections_refute_what_the_trial_rows_of_a_cone_suggest(script, seed, orbit, fault):
    (row,) = script("study.py cones", "--first", seed, "--count", 1)["scans"]
    assert (row["orbit"], row["fault"], row["outcome"]) == (orbit, fault, "right") and float(row["lost"]) < 0.3


def test_reconstruct_loads_nothing_slow_that_it_does_not_need():
    slow = ("scipy.signal", "scipy.stats", "matplotlib", "lightning", "astropy", "fabio", "zarr")
    code = f"import sys, learnfbp.scans; print([name for name in {slow} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.slow
def test_the_portable_path_makes_few_launches_and_no_copies(script):
    rows = script("benchmark.py", "--only", "launches")["launches"]
    assert {row["beam"] for row in rows} == {"parallel", "fan"}
    assert all(int(row["host copies"]) == 0 for row in rows)
    assert all(0 < int(row["launches"]) < 300 for row in rows if row["beam"] == "parallel")


@pytest.mark.slow
def test_the_benchmark_against_a_commit_that_is_not_there(script):
    from benchmarks.commits import in_turns

    with pytest.raises(InputError, match="no commit"):
        next(in_turns(["no-such-commit"], 1))


def run_the_code(page, block=0):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[block]
    torch.manual_seed(0)
    exec(code, names := {})
    return names


@pytest.mark.slow
def test_the_code_on_other_paths():
    assert run_the_code("paths.md")["volume"].abs().max() > 0
    names = run_the_code("geometry-gradients.md")
    assert all(names[one].grad.abs().max() > 0 for one in ("angles", "axis", "vectors"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
def test_the_code_on_cones():
    assert run_the_code("cones.md")["volume"][16:32, 16:48, 16:48].mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize("block", [0, 1], ids=["learn", "loop"])
def test_the_code_that_promises_more_than_auto(block):
    names = run_the_code("learning.md", block)
    truth, auto = shepp_logan(0.5).image(names["geometry"], 4), FBP(names["geometry"], "auto")(names["sinogram"])
    assert relative_l2_error(names["image"], truth) < 0.8 * relative_l2_error(auto, truth)


def test_the_code_with_a_prior_of_ones_own():
    names = run_the_code("teaching.md")
    truth, auto = shepp_logan(0.5).image(names["geometry"], 4), FBP(names["geometry"], "auto")(names["sinogram"])
    assert relative_l2_error(names["image"], truth) < relative_l2_error(auto, truth)


@pytest.mark.slow
def test_a_brief_training_for_helsinki_is_scored_on_a_limited_file(script, cli, real_data, tmp_path):
    from helsinki import cut

    brief = "fit.steps=60", "trainer.devices=1", "data.validation_size=1", "data.test_size=1", "logger=none"
    cli("train", "experiment=helsinki", *brief, "output_dir=run")
    cut(real_data / "htc2022/htc2022_ta_full.mat", 60, 333, tmp_path / "htc2022_04a_limited.mat")
    shutil.copy(real_data / "htc2022/htc2022_ta_full_recon_fbp_seg.png", "htc2022_04a_recon_fbp_seg.png")
    (row,) = script("helsinki.py", tmp_path, "--filter", "run/filter.npz")["scores"]
    assert (row["level"], row["disc"]) == ("4", "04a") and float(row["score"]) > 0.88


@pytest.mark.slow
def test_the_study_of_tubes(script):
    (row,) = script("study.py tubes", "--first", 1, "--count", 1)["scans"]
    assert (row["kind"], row["mended"]) == ("round", "True") and float(row["the twin loses"]) < 0.05
