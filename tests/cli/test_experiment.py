import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import learnfbp as lf
from learnfbp.training import FITS
from learnfbp.training.task import Result

SMALL = [
    "geometry.image_size=12",
    "geometry.angles=16",
    "data.train_size=37",
    "data.test_size=11",
    "data.validation_size=3",
    "batch_size=8",
]
QUICK = [*SMALL, "fit=analytic", "compare=[]"]
COMMAND = [str(Path(sys.executable).with_name("learnfbp"))]


def methods(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["methods"]


def run(*words):
    result = subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.quick
def test_train_then_evaluate(cli):
    output = cli("train", *SMALL, "trainer.max_epochs=4", "output_dir=run")
    trained = methods("run")
    assert list(trained) == ["adam", "ram-lak", "tuned-window", "auto", "analytic-fov", "analytic", "exact"]
    assert f"{trained['adam']['psnr']:.2f}" in output and "warning" not in output
    report = Path("run/report.html").read_text()
    assert report.count("data:image/png") == 10 and "http" not in report.replace("base64", " ").split("<img")[0]
    tags = EventAccumulator("run/tensorboard/fbp").Reload().Tags()
    assert set(tags["scalars"]) == {"loss/train", "loss/validation", "psnr/validation", "ssim/validation"}
    assert len(tags["images"]) == 2
    assert torch.load("run/checkpoints/fbp.ckpt", weights_only=True)["global_step"] == 20

    cli(
        "evaluate",
        "filter=run/filter.npz",
        *SMALL,
        "compare=[hann:0.5,optimized-oracle,svd/analytic]",
        "output_dir=again",
    )
    assert methods("again")["filter"]["mse"] == pytest.approx(trained["adam"]["mse"], rel=1e-5)
    assert "extrapolated" in cli(
        "evaluate", "filter=run/filter.npz", *SMALL, "geometry.image_size=20", "noise=correlated"
    )
    cli("train", *SMALL, "output_dir=run", fails="results of another run")
    assert methods("run") == trained


@pytest.mark.parametrize(
    "words", [["model=svd", "noise=uniform"], ["model=bank", "fit.pixel_steps=20", "noise=poisson"]]
)
def test_the_other_models(cli, words):
    cli("train", *SMALL, *words, "trainer.max_epochs=2", "output_dir=run")
    assert f"model={lf.load('run/filter.npz').kind}" in words
    cli("evaluate", "filter=run/filter.npz", *SMALL, words[-1], "output_dir=again")
    assert methods("again")["filter"]["mse"] == pytest.approx(methods("run")["adam"]["mse"], rel=1e-5)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("noise.levle=1", "Unknown key 'noise.levle'"),
        ("+colour=red", "Unknown key 'colour'"),
        ("+model.depth=3", "depth"),
        ("noise=gausian", "gaussian, poisson"),
        ("noise.level=much", "noise.level must be"),
        ("model.per_angle=flase", "true or false"),
        ("compare=[ramlak]", "ram-lak"),
        ("geometry.image_size=1000000", "image_size"),
        ("data.train_size=0", "data.train_size"),
        ("data=images", "data.root"),
        ("data=lodopab", "zenodo"),
        ("model=bank", "does not apply"),
        ("seed=a b=", "Cannot read"),
        ("filter=x.npz", "evaluate"),
        ("data=null", "data"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, word, message):
    cli("train", *QUICK, word, fails=message)
    assert not list(Path().iterdir())


def test_the_official_observations(cli, lodopab_root):
    lf.FBP(lf.data.lodopab_geometry(), "hann:0.641").save("hann.npz")
    cli(
        "evaluate",
        "filter=hann.npz",
        "data=lodopab",
        f"data.root={lodopab_root}",
        "geometry=lodopab",
        "output_dir=run",
    )
    assert methods("run")["filter"]["psnr"] == pytest.approx(28.6, abs=0.1)


def test_help_and_cfg(cli):
    assert "noise: correlated, file, gaussian, poisson, tube, uniform" in run("train", "--help").stdout
    assert "train_size: 20480" in cli("train", "experiment=kabri", "--cfg", "job")
    assert run("--version").stdout.strip() == f"learnfbp {lf.__version__}"
    cli("trian", fails="train")


def test_a_users_own_config_folder(cli, monkeypatch):
    Path("mine/data").mkdir(parents=True)
    Path("mine/data/ones.yaml").write_text("_target_: my_source.Ones")
    Path("my_source.py").write_text(
        "import torch, learnfbp.data\n"
        "class Ones(learnfbp.data.Source):\n"
        "    def available(self, split): return 3\n"
        "    def images(self, split, indices, size): return torch.ones(len(indices), size, size)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    assert "3 test images" in cli("train", "data=ones", "--config-dir", "mine", "fit=analytic", "compare=[]")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_sweeps(cli, launcher):
    options = {"joblib": ["hydra.launcher.n_jobs=2"]}.get(launcher, [])
    words = [
        "train",
        "--multirun",
        f"hydra/launcher={launcher}",
        *options,
        *QUICK,
        "noise.level=0.01,0.1",
        "output_dir=sweep",
    ]
    run(*words)
    assert methods("sweep/0")["analytic"]["psnr"] > methods("sweep/1")["analytic"]["psnr"] + 1
    cli(*words, fails="another sweep")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_filter(cli):
    words = ["train", *SMALL, "compare=[]", "trainer.max_epochs=80"]
    with subprocess.Popen([*COMMAND, *words, "output_dir=killed"], stdout=subprocess.DEVNULL) as process:
        while not Path("killed/checkpoints/fbp.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert 0 < torch.load("killed/checkpoints/fbp.ckpt", weights_only=True)["global_step"] < 400
    cli(*words, "noise.level=1", "output_dir=killed", fails="another run")
    assert "Resuming" in cli(*words, "output_dir=killed")
    cli(*words, "output_dir=whole")
    np.testing.assert_allclose(*(np.load(f"{name}/filter.npz")["window"] for name in ("killed", "whole")), atol=1e-5)


def test_a_checkpoint_of_version_1_still_resumes(cli):
    """The stored run was killed half way. Never write it again."""
    shutil.copytree(Path(__file__).parents[1] / "files" / "v1-run", "run")
    assert "Resuming" in cli("train", *SMALL, "compare=[exact]", "trainer.max_epochs=80", "output_dir=run")
    assert methods("run")["adam"]["psnr"] == pytest.approx(methods("run")["exact"]["psnr"], abs=0.05)
    assert EventAccumulator("run/tensorboard/fbp").Reload().Scalars("loss/train")[0].step > 10
    assert lf.load("run/filter.npz").plan.interpolation == "exact"  # That of its checkpoint.


@pytest.mark.slow
def test_two_processes_equal_one(cli):
    words = [
        "train",
        *SMALL,
        "fit=exact",
        "compare=[analytic,svd/analytic,tuned-window,adam,bank/adam]",
        "fit.pixel_steps=20",
        "trainer.max_epochs=40",
    ]
    cli(*words, "output_dir=one")
    assert run(*words, "trainer=ddp", "output_dir=two").stdout.count("PSNR (dB)") == 1
    for name, row in methods("one").items():
        tolerance = {"adam": 0.02, "bank/adam": 0.1}.get(name, 1e-6)
        for metric in ("mse", "ssim"):
            assert methods("two")[name][metric] == pytest.approx(row[metric], rel=tolerance)
    np.testing.assert_allclose(*(np.load(f"{name}/filter.npz")["window"] for name in ("one", "two")), atol=1e-4)
    assert sorted(path.name for path in Path().iterdir()) == ["one", "two"]


def test_a_new_way_to_fit_is_one_function_and_one_row(cli, monkeypatch):
    monkeypatch.setitem(FITS["fbp"], "smooth", lambda task: Result(lf.FBP(task.data.geometry, "hann")))
    cli("train", *SMALL, "fit=smooth", "compare=[hann]", "output_dir=run")
    assert methods("run")["smooth"]["mse"] > 0 and lf.load("run/filter.npz").method == "smooth"


def test_an_unfinished_bank_of_version_1_still_resumes(cli):
    """The stored run was killed in its first stage. Never write it again."""
    shutil.copytree(Path(__file__).parents[1] / "files" / "v1-bank-run", "run")
    words = ["model=bank", "fit.pixel_steps=200", "compare=[exact]", "trainer.max_epochs=20", "output_dir=run"]
    assert "Resuming" in cli("train", *SMALL, *words)
    bank = lf.load("run/filter.npz")
    assert (bank.layers, bank.hidden, len(bank.windows)) == (0, 48, 8)
    assert methods("run")["adam"]["psnr"] > methods("run")["exact"]["psnr"] - 0.1


def test_a_bank_that_never_saw_the_truth_stands_beside_one_that_did(cli):
    words = [
        "geometry.image_size=32",
        "geometry.angles=48",
        "noise.level=0.03",
        "fit.pixel_steps=200",
        "model.hidden=8",
    ]
    cli("train", *SMALL, *words, "model=bank", "fit=self-supervised", "output_dir=run")
    psnr = {name: scores["psnr"] for name, scores in methods("run").items()}
    assert min(psnr["adam"], psnr["self-supervised"], psnr["tv"]) > psnr["auto"] + 0.5


@pytest.mark.slow
def test_every_fit_of_a_filter_works_on_the_clinical_fan(cli):
    sizes = ["geometry.image_size=24", "geometry.angles=60", "geometry.detectors=36", "trainer.max_epochs=30"]
    sizes.append("model.interpolation=exact")  # Under `linear`, Ram-Lak is nearly the best filter here.
    cli("train", *SMALL[2:], "geometry=fan", *sizes, "noise=poisson", "noise.photons=30", "output_dir=run")
    psnr = {name: scores["psnr"] for name, scores in methods("run").items()}
    assert psnr["adam"] == pytest.approx(psnr["exact"], abs=0.1) and psnr["exact"] > psnr["ram-lak"] + 0.5
    assert min(psnr["analytic-fov"], psnr["auto"], psnr["tuned-window"]) > psnr["exact"] - 0.7
    assert lf.load("run/filter.npz").geometry.curved


def test_a_wedge_is_given_in_degrees(cli):
    words = ["train", *SMALL[2:], "geometry.image_size=12", "fit=analytic-fov", "compare=[]"]
    printed = cli(*words, "geometry.angles=18", "geometry.arc=90", "output_dir=arc")
    assert "Arc: 90 degrees" in printed and "radians" not in printed
    assert "radians" not in cli(*words, f"geometry.angles={np.radians(range(0, 90, 5)).tolist()}", "output_dir=list")
    assert methods("arc")["analytic-fov"]["mse"] == pytest.approx(methods("list")["analytic-fov"]["mse"], rel=1e-5)
    assert "looks like degrees" in cli(*words, f"geometry.angles={[*range(0, 90, 5)]}")
    cli(*words, "geometry.angles=[0,1]", "geometry.arc=90", fails="count")
