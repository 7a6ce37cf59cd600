"""A researcher's network, loss and optimiser, from the manual's page on them."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import learnfbp as lf
from learnfbp.cli import configured_fitter

PAGE = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text()
SMALL = ["geometry.image_size=16", "geometry.angles=12", "data.train_size=32", "data.test_size=5", "batch_size=4"]
SMALL += ["data.validation_size=4"]
BRIEF = [*SMALL, "compare=[]", "fit.steps=16"]
MINE = ["--config-dir", "mine", "model=refined"]
ODD = """
import torch
from my_network import Refined

class Cropped(Refined):
    def forward(self, sinogram):
        return super().forward(sinogram)[..., 1:]

class Broken(Refined):
    def forward(self, sinogram):
        return self.layers(sinogram)

def root(images, truths):
    return (images - truths - 9).sqrt()
"""


@pytest.fixture
def mine(cli, monkeypatch):
    Path("mine/model").mkdir(parents=True)
    Path("my_network.py").write_text(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0])
    Path("mine/model/refined.yaml").write_text(re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[0])
    Path("odd.py").write_text(ODD)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))


def methods(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["methods"]


@pytest.mark.slow
def test_the_manuals_network_beats_exact_and_goes_everywhere(cli, mine):
    command = re.findall(r"learnfbp (train --config-dir .*?)\n```", PAGE, re.DOTALL)[0].replace("\\\n", "").split()
    small = [*SMALL, "data.train_size=512", "data.test_size=32", "fit.steps=400"]
    cli(*command, *small, "save_images=true", "output_dir=run")
    trained = methods("run")
    assert trained["adam"]["psnr"] > trained["exact"]["psnr"] + 1
    rows = [row for row in csv.DictReader(Path("run/scores.csv").read_text().splitlines()) if row["method"] == "adam"]
    image, truth = (tifffile.imread(f"run/images/{name}/00031.tif") for name in ("adam", "truth"))
    assert len(rows) == 32 and float(rows[31]["mse"]) == pytest.approx(np.mean((image - truth) ** 2), rel=1e-4)
    assert Path("run/report.html").read_text().count("<img") == 3 + 1 + len(trained)  # With its own filter's figure.
    board = EventAccumulator("run/tensorboard/network").Reload()
    assert board.Images("truth, reconstruction, error")[0].height == 256
    assert b"optimizer._target_" in board.PluginTagToContent("hparams")["_hparams_/session_start_info"]

    cli("evaluate", "filter=run/filter.npz", *small, "compare=[]", fails="Give that class again")
    cli("evaluate", "filter=run/filter.npz", *MINE, *small, "compare=[]", "output_dir=again")
    assert methods("again")["filter"]["mse"] == pytest.approx(trained["adam"]["mse"], rel=1e-5)
    sinogram = configured_fitter(small).data.batch("test", [31]).noisy[0].numpy()
    for target, name, model in (("torch", "a.pt2", "my_network.Refined"), ("onnx", "a.onnx", "run/config.yaml")):
        lines = cli("export", "run/filter.npz", "--to", target, "-o", name, "--model", model).partition("\n")[2]
        exec(lines, names := {"sinogram": sinogram})
        np.testing.assert_allclose(names["image"], image, atol=1e-3)
    np.save("scan.npy", sinogram)
    known = ["--values", "line-integrals", "--no-transpose", "--skip", "all", "--report"]
    cli(
        "reconstruct",
        "scan.npy",
        "-o",
        "out.npy",
        "--filter",
        "run/filter.npz",
        "--model",
        "my_network.Refined",
        *known,
    )
    np.testing.assert_allclose(np.load("out.npy"), image, atol=1e-4)


def test_loading_imports_nothing_that_a_file_names(cli):
    Path("trap.py").write_text("open('sprung', 'w')")
    network = lf.models.Network(lf.models.UNet, lf.ParallelGeometry(8, 8), {"levels": 1})
    file = network.as_file()
    file.options.update({"class": "trap.Net", "arguments": {"inner": {"_target_": "trap.Net"}}})
    file.write("a.npz")
    result = subprocess.run(
        [sys.executable, "-m", "learnfbp", "export", "a.npz", "--to", "torch", "-o", "a.pt2"], capture_output=True
    )
    assert b"trap.Net" in result.stderr and result.returncode == 2 and not Path("sprung").exists()


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model._target_=odd.Cropped", "shape (2, 1, 16, 15)"),
        ("model._target_=odd.Broken", "fails on a batch"),
        ("model._target_=odd.Absent", "odd.Absent"),
        ("model._target_=absent.Net", "PYTHONPATH"),
        ("+model.depth=3", "depth"),
        ("loss._target_=odd.root", "NaN"),
        ("loss.beta=1", "loss._target_"),
        ("optimizer._target_=torch.optim.SGD optimizer.speed=1", "speed"),
        ("+trainer.max_stepps=3", "max_stepps"),
        ("vary.dose=[2,1]", "vary.dose"),
    ],
)
def test_a_mistake_gets_one_line(cli, mine, word, message):
    cli("train", *MINE, *BRIEF, *word.split(), fails=message)


def test_a_module_that_takes_no_geometry_trains_on_views_that_vary(cli, mine):
    cli("train", *MINE, *BRIEF, "vary.views=[8,12]", "output_dir=run")
    cli("evaluate", *MINE, *BRIEF, "filter=run/filter.npz", "geometry.angles=9")


@pytest.mark.slow
def test_it_resumes_and_runs_in_two_processes(cli, mine, monkeypatch):
    def stop(self, trainer, *_):
        if trainer.global_step == 10:
            raise KeyboardInterrupt

    words = ["train", *MINE, *BRIEF, "optimizer._target_=torch.optim.AdamW"]
    words += ["scheduler._target_=torch.optim.lr_scheduler.OneCycleLR"]
    cli(*words, "output_dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr(lf.training.monitor.Monitor, "on_train_batch_start", stop)
        cli(*words, "output_dir=cut", fails="interrupted")
    assert "Resuming" in cli(*words, "output_dir=cut")
    assert methods("cut")["adam"]["mse"] == pytest.approx(methods("whole")["adam"]["mse"], rel=1e-5)
    subprocess.run([sys.executable, "-m", "learnfbp", *words, "trainer=ddp", "output_dir=two"], check=True, timeout=300)
    assert methods("two")["adam"]["mse"] == pytest.approx(methods("whole")["adam"]["mse"], rel=0.2)
    assert len(Path("two/scores.csv").read_text().splitlines()) == 1 + 5


def test_callbacks_the_logger_and_the_trainers_arguments(cli):
    words = ["callbacks=early-stopping", "callbacks.early_stopping.min_delta=1", "callbacks.early_stopping.patience=2"]
    words += ["callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor", "logger=csv"]
    words += ["callbacks.best._target_=lightning.pytorch.callbacks.ModelCheckpoint", "callbacks.best.dirpath=best"]
    words += ["callbacks.best.monitor=loss/validation", "+trainer.accumulate_grad_batches=2", "optimizer.lr=0.02"]
    cli("train", *SMALL, "compare=[]", *words, "+trainer.log_every_n_steps=1", "output_dir=run")
    rows = list(csv.DictReader(Path("run/csv/fbp/metrics.csv").read_text().splitlines()))
    assert [row["step"] for row in rows if row["psnr/validation"]] == ["4", "8", "12"]
    assert max(float(row["lr-Adam"] or 0) for row in rows) == pytest.approx(0.02)
    assert len(list(Path("best").iterdir())) == 1 and not Path("run/tensorboard").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unet", "primal-dual"])
def test_the_baselines_learn_with_any_views_and_export(cli, name):
    words = [*SMALL, "data.train_size=512", "fit.steps=120", "vary.views=[10,14]", "fit.learning_rate=0.003"]
    cli("train", f"model={name}", *words, "compare=[hann]", "output_dir=run")
    assert methods("run")["adam"]["psnr"] > methods("run")["hann"]["psnr"] + 1
    model, sinogram = lf.load("run/filter.npz"), torch.rand(12, 25)
    exec(
        cli("export", "run/filter.npz", "--to", "onnx", "-o", "a.onnx").partition("\n")[2],
        names := {"sinogram": sinogram},
    )
    expected = model(sinogram)
    np.testing.assert_allclose(names["image"], expected, atol=1e-3 * float(expected.abs().max()))
