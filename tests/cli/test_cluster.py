"""SLURM, played by its environment variables and a stand-in for `scontrol`, and other launchers."""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from learnfbp.training import Fitter
from learnfbp.training.monitor import Monitor

pytestmark = pytest.mark.slow

SMALL = ["geometry.image_size=12", "geometry.angles=16", "data.train_size=37", "data.test_size=4", "batch_size=8"]
TRAIN = ["train", *SMALL, "data.validation_size=3", "compare=[]", "trainer.max_epochs=8"]


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/requeued\n')
    (tmp_path / "bin/scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}")
    for name, value in {"JOB_ID": 41, "JOB_NAME": "fit", "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("SLURM_NODELIST", "127.0.0.1")


def window(folder):
    return np.load(Path(folder, "filter.npz"))["window"]


def test_a_strangers_checkpoint_in_the_working_folder_is_ignored(cli, slurm):
    cli(*TRAIN, "output_dir=alone")
    shutil.copy(Path(__file__).parents[1] / "files/v1-run/checkpoints/fbp.ckpt", "hpc_ckpt_1.ckpt")
    cli(*TRAIN, "output_dir=beside")
    np.testing.assert_array_equal(window("alone"), window("beside"))


def test_a_requeued_job_resumes_its_own_run(cli, slurm, monkeypatch):
    watch = Monitor.on_train_batch_start

    def preempt(self, trainer, *arguments):
        if trainer.global_step == 13:
            signal.raise_signal(signal.SIGUSR1)
            raise KeyboardInterrupt
        watch(self, trainer, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "on_train_batch_start", preempt)
        cli(*TRAIN, fails="interrupted")
    (folder,) = Path("runs").iterdir()
    assert Path("requeued").read_text() == "requeue 41\n" and not list(Path().glob("*.ckpt"))
    assert torch.load(folder / "checkpoints/fbp.ckpt", weights_only=True)["global_step"] == 13
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    assert "Resuming" not in cli(*TRAIN)
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    assert f"Resuming in {folder}" in cli(*TRAIN)
    np.testing.assert_allclose(*map(window, Path("runs").iterdir()), atol=0.02)


def test_lightnings_hints_arrive_whole(cli, slurm, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    cli(*TRAIN, "trainer=ddp", fails="HINT: Use `--ntasks-per-node=2`")
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    cli(*TRAIN, "trainer.devices=3", fails="HINT: Set `devices=2`")


def test_ddp_under_a_launcher_like_pips_on_windows(cli):
    with zipfile.ZipFile("learnfbp.exe", "w") as launcher:
        launcher.writestr("__main__.py", "import sys\nfrom learnfbp.cli.main import main\nsys.exit(main())")
    words = [sys.executable, "learnfbp.exe", *TRAIN, "fit=analytic", "trainer=ddp", "output_dir=run"]
    result = subprocess.run(words, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0 and Path("run/filter.npz").exists(), result.stderr


def test_the_signal_to_requeue_is_answered_outside_adam(cli, slurm, monkeypatch):
    fit = Fitter.fit

    def preempted(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return fit(*arguments)

    monkeypatch.setattr(Fitter, "fit", preempted)
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "40")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    cli(*TRAIN, "fit=analytic")
    assert Path("requeued").read_text() == "requeue 40_1\n"
    assert signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL


def test_a_kill_that_meets_a_callback_from_c_is_not_lost():
    code = """
import ctypes, signal, time
from learnfbp.system.signals import stop_on_signals
stop_on_signals()
try:
    ctypes.CFUNCTYPE(None)(lambda: (signal.raise_signal(signal.SIGTERM), time.sleep(0))[1])()
    for _ in range(500):
        time.sleep(0.01)
except KeyboardInterrupt:
    print("stopped")
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("stopped\n", "")
