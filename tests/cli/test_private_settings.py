"""What a run reads from the environment, and the arguments of a user's network."""

import json
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import learnfbp as lf
from learnfbp.cli import configured_fitter
from learnfbp.cli.building import network_of
from learnfbp.training.fits.network import untrained

TINY = ["geometry.image_size=8", "geometry.angles=6", "data.train_size=8", "data.validation_size=2"]
TINY += ["data.test_size=2", "batch_size=4", "compare=[]", "fit.steps=4"]
SECRET = "open-sesame-4711"
CODE = """
from dataclasses import dataclass
import lightning, torch, learnfbp as lf

class Net(torch.nn.Module):
    def __init__(self, geometry, act=None, gain=1.0, kind="a", model=None, token=None, pad_edges=True):
        super().__init__()
        self.fbp, self.act, self.gain = lf.FBP(geometry, "hann", learnable=True), act or torch.nn.ReLU(), gain
        self.got = dict(kind=kind, model=model, token=token, pad_edges=pad_edges)

    def forward(self, sinogram):
        return self.gain * self.act(self.fbp(sinogram) - 0.2)

class Open(torch.nn.Module):
    def __init__(self, geometry, **others):
        super().__init__()
        self.got = others

class Logger(lightning.pytorch.loggers.TensorBoardLogger):
    def __init__(self, save_dir, name, version, key):
        super().__init__(save_dir, name, version)

class Stop(lightning.Callback):
    def on_train_epoch_start(self, trainer, _):
        if trainer.current_epoch == 1 and not trainer.ckpt_path:
            raise KeyboardInterrupt

class Noted(lf.data.Ellipses):
    def __init__(self, place, **sizes):
        super().__init__(**sizes)
        self.place = place

    def notes(self):
        return [f"Read {self.place}/0.npy."]

@dataclass(frozen=True)
class Noise(lf.data.GaussianNoise):
    source: str = ""
"""
NET = ["--config-dir", "mine", "model=net"]


@pytest.fixture(autouse=True)
def mine(cli, monkeypatch):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/net.yaml").write_text("_target_: with_arguments.Net\ngain: 1.0")
    Path("with_arguments.py").write_text(CODE)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("KEY", SECRET)


def holders(folder):
    """The files that hold the secret, also packed, or as numpy stores text."""

    def contents(path):
        if not zipfile.is_zipfile(path):
            return path.read_bytes()
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()))

    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    assert files
    return [path for path in files if any(SECRET.encode(code) in contents(path) for code in ("utf-8", "utf-32-le"))]


def mse(folder, method):
    return json.loads(Path(folder, "metrics.json").read_text())["methods"][method]["mse"]


def test_no_file_holds_a_value_from_the_environment(cli, monkeypatch):
    words = [*TINY, *NET, "logger._target_=with_arguments.Logger", "logger.key=${oc.env:KEY}"]
    words += ["+model.token=['Bearer ${logger.key}']", "noise._target_=with_arguments.Noise"]
    words += ["+noise.source='https://${oc.env:KEY}@example.invalid'", "noise.level=0.01"]
    words += ["data._target_=with_arguments.Noted", "+data.place=${oc.env:KEY}/scans"]
    cli("train", "--multirun", *words, "output_dir=${oc.env:KEY}")
    Path(SECRET).rename("sweep")
    cli("evaluate", "filter=sweep/0/filter.npz", *words, "output_dir=again")
    assert holders("sweep") == holders("again") == []
    assert mse("again", "filter") == pytest.approx(mse("sweep/0", "adam"))
    assert "Read ${oc.env:KEY}/scans/0.npy." in Path("again/report.html").read_text()
    cli("compare", "sweep", "-o", "table")

    network = lf.load("sweep/0/filter.npz", model=network_of("sweep/0/config.yaml"))
    assert network.module.got["token"] == [f"Bearer {SECRET}"]
    with pytest.raises(lf.InputError, match="`token`"):
        lf.load("sweep/0/filter.npz", model=network_of("with_arguments.Net"))
    monkeypatch.setenv("KEY", "another")
    with pytest.raises(lf.InputError, match="another value"):
        network_of("sweep/0/config.yaml")


def test_a_run_resumes_only_with_the_same_settings_from_the_environment(cli, monkeypatch):
    words = ["train", *TINY, "callbacks.stop._target_=with_arguments.Stop", "output_dir=run"]
    words += ["logger._target_=with_arguments.Logger", "logger.key=${oc.env:KEY}"]
    words += ["fit.loss=${oc.env:LOSS}", "seed='${oc.decode:${oc.env:SEED}}'"]
    monkeypatch.setenv("LOSS", "l1")
    monkeypatch.setenv("SEED", "3")
    cli(*words, fails="interrupted")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    assert stored["fit"]["loss"] == "${oc.env:LOSS}" and stored["seed"] == 3
    for name, value in (("LOSS", "mse"), ("SEED", "4")):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            cli(*words, fails="another run")

    # An earlier release wrote the values themselves.
    del stored["fit.loss fingerprint"]
    stored["fit"]["loss"], stored["logger"]["key"] = "l1", SECRET
    Path("run/config.yaml").write_text(yaml.safe_dump(stored))
    with monkeypatch.context() as patch:
        patch.setattr("learnfbp.cli.job.compare", lambda *_: exec("raise KeyboardInterrupt"))
        cli(*words, fails="interrupted")
    assert holders("run") == []

    monkeypatch.setenv("KEY", "a-renewed-key")
    assert "Resuming" in cli(*words)


def test_a_network_is_opened_only_with_the_arguments_of_its_training(cli):
    leaky = ["+model.act._target_=torch.nn.LeakyReLU", "+model.act.negative_slope=0.5"]
    cli("train", *TINY, *NET, *leaky, "model.gain=2.0", "logger=none", "output_dir=run")
    evaluate = ["evaluate", "filter=run/filter.npz", *TINY, *NET]
    cli(*evaluate, "model.gain=2.0", fails="`act`")
    cli(*evaluate, *leaky, fails="gain=2.0, and is now given 1.0")
    Path("other.yaml").write_text("_target_: with_arguments.Net\nact: {_target_: torch.nn.LeakyReLU}")
    with pytest.raises(lf.InputError, match=r"act\.negative_slope=0\.5"):
        lf.load("run/filter.npz", model=network_of("other.yaml"))

    network = lf.load("run/filter.npz", model=network_of("run/config.yaml"))
    sinogram = configured_fitter(TINY).data.batch("train", [0]).noisy
    shifted = network.module.fbp(sinogram).numpy() - 0.2
    np.testing.assert_allclose(network(sinogram), 2 * np.maximum(shifted, shifted / 2), atol=1e-6)
    on_purpose = configured_fitter(
        [*TINY, "model._target_=with_arguments.Net", "model.kind=a", *leaky, "+model.gain=3"]
    )
    assert lf.load("run/filter.npz", model=on_purpose.model.network).module.gain == 3


def test_the_keywords_of_a_partial_are_stored_or_asked_for():
    from with_arguments import Net

    lf.models.Network(partial(Net, gain=4.0), lf.ParallelGeometry(8, 6)).save("plain.npz")
    assert lf.load("plain.npz", model=Net).module.gain == 4
    lf.models.Network(partial(Net, act=torch.tanh), lf.ParallelGeometry(8, 6)).save("built.npz")
    with pytest.raises(lf.InputError, match="`act`"):
        lf.load("built.npz", model=Net)


def test_arguments_with_our_names_reach_the_class(cli):
    def got(name, *words):
        return untrained(configured_fitter([*TINY, f"model._target_=with_arguments.{name}", *words])).module.got

    expected = {"kind": "loop", "model": "small", "token": None, "pad_edges": False}
    assert got("Net", "model.kind=loop", "+model.model=small") == expected
    assert got("Open") == {}
    assert got("Open", "model.kind=b", "model.interpolation=cubic") == {"kind": "b", "interpolation": "cubic"}
    with pytest.raises(lf.InputError, match="rename the argument"):
        got("Net")
    Path("own.yaml").write_text("_target_: with_arguments.Net\nmodel: small\nkind: b")
    assert network_of("own.yaml").keywords == {"model": "small", "kind": "b"}


@pytest.mark.parametrize("convert", ["none", "all"])
def test_nested_settings_stay_unbuilt_as_under_hydra(convert):
    import hydra

    settings = {"_target_": "with_arguments.Open", "_recursive_": False, "_convert_": convert}
    settings["block"] = {"_target_": "torch.nn.Conv2d", "kernel_size": 3}
    Path("lazy.yaml").write_text(yaml.safe_dump(settings))
    network = lf.models.Network(network_of("lazy.yaml"), lf.ParallelGeometry(8, 6))
    found, expected = network.module.got["block"], hydra.utils.instantiate(settings, geometry=None).got["block"]
    assert found == expected and type(found) is type(expected)
    assert network.as_file().options["arguments"] == {}  # The class would import a name from the file.
