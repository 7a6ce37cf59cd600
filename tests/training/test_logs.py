"""Checkpoints and logs last, and Lightning's arguments mean what they do in Lightning."""

import csv
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.training import FitSettings, Fitter, TrainerSettings

RUN = Path("run")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(steps=12, **trainer):
    """An epoch has three batches."""
    data = DataModule(Ellipses(train_size=6, validation_size=2), lf.ParallelGeometry(8, 6), GaussianNoise(0.02), 2)
    fitter = Fitter(data, fit=FitSettings(steps=steps), trainer=TrainerSettings(**{"logger": None} | trainer))
    fitter.fit("adam")
    return fitter.histories["adam"]


def logged_steps(folder):
    rows = csv.DictReader(Path(folder, "csv/fbp/metrics.csv").read_text().splitlines())
    return [int(row["step"]) for row in rows if row["loss/train"]]


@pytest.mark.parametrize(("folder", "place"), [(RUN, "run/lightning"), (None, "lightning_logs")])
def test_a_users_checkpoints_last_without_a_logger(folder, place):
    best = partial(ModelCheckpoint, filename="best", monitor="loss/validation")
    history = fitted(folder=folder, callbacks=[best, ModelCheckpoint])
    steps = {path.stem: torch.load(path)["global_step"] for path in Path(place, "fbp/checkpoints").iterdir()}
    at_epochs = [pair for pair in history.validation if pair[0] % 3 == 0]
    assert steps == {"best": min(at_epochs, key=lambda pair: pair[1])[0], "epoch=3-step=12": 12}


def test_without_a_folder_only_a_users_own_logger_writes():
    fitted(logger=TrainerSettings.logger)
    assert not list(Path().iterdir())
    fitted(logger=CSVLogger)
    assert logged_steps("lightning_logs") == [*range(1, 13)]


def test_the_table_of_losses_survives_a_kill_and_resuming():
    on_disk = []

    class Stop(lightning.Callback):
        def on_train_epoch_start(self, trainer, _):
            if trainer.current_epoch == 2:
                on_disk.extend(logged_steps(RUN))  # All that a kill would leave.
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fitted(folder=RUN, logger=CSVLogger, callbacks=[Stop])
    assert on_disk == [*range(1, 7)]
    for _ in range(2):  # The second time, the stage has finished already.
        fitted(folder=RUN, logger=CSVLogger)
        assert logged_steps(RUN) == [*range(1, 13)]


def test_a_checkpoint_that_only_some_machines_see_is_refused(monkeypatch):
    monkeypatch.setattr("learnfbp.training.adam.gathered", lambda value: [not value, value])
    with pytest.raises(lf.InputError, match="Only some machines"):
        fitted(folder=RUN)


@pytest.mark.parametrize(("limit", "batches"), [(1, 1), (2, 2), (0.7, 2), (1.0, 3)])
def test_a_limit_on_the_batches_holds_in_each_epoch(limit, batches):
    ends = []

    class Watch(lightning.Callback):
        def on_train_epoch_end(self, trainer, _):
            ends.append((trainer.global_step, trainer.optimizers[0].param_groups[0]["lr"]))

    history = fitted(steps=24, callbacks=[Watch], arguments={"limit_train_batches": limit})
    assert [step for step, _ in ends] == [*range(batches, 25, batches)]
    assert {step for step, _ in ends} <= {step for step, _ in history.validation}
    assert ends[-1][1] == pytest.approx(0, abs=1e-12)  # The cosine has come to its end.
