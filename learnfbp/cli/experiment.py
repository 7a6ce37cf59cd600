"""`learnfbp train` and `learnfbp evaluate`, configured by Hydra."""

import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from learnfbp.cli.config import CONFIG_FOLDER, make_fitter, offer_choices, opened, plain_errors
from learnfbp.cli.main import plain_warnings
from learnfbp.system.checks import InputError

_FLAGS_WITH_A_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn", "--package", "-p")


class SweepGuard(Callback):
    """Refuses a folder that holds another sweep, whose settings Hydra would overwrite."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(str(config.hydra.sweep.dir))
        if (folder / "multirun.yaml").exists():
            raise SystemExit(InputError(f"{folder} holds another sweep. Choose another output_dir, or delete it."))


def _job(command: str, command_line: list[str], config: DictConfig) -> None:
    """Run one configuration. A sweep's launcher may call this in another process."""
    is_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    try:
        with plain_warnings():
            fitter = make_fitter(config, HydraConfig.get().overrides.task)
        if is_sweep and fitter.trainer.hardware["strategy"] == "ddp" and "SLURM_NTASKS" not in os.environ:
            raise InputError("DDP starts this command again for each process, and so the whole sweep. Use one of them.")
        from learnfbp.cli.job import run_job

        with plain_warnings():
            folder = HydraConfig.get().runtime.output_dir if is_sweep else str(config.output_dir)
            run_job(command, config, fitter, Path(folder), command_line)
    except (InputError, OSError) as error:
        if is_sweep:  # Hydra then adds a line that names the job.
            raise
        raise SystemExit(error) from error


@contextmanager
def _for_hydra(command_line: list[str]) -> Iterator[None]:
    """Set `sys.argv`, from which Hydra reads, and make Hydra raise its errors.

    The whole environment is restored afterwards, since Lightning leaves variables of its own behind.
    """
    arguments, environment = sys.argv, os.environ.copy()
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = command_line, "1"
    try:
        yield
    finally:
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(environment)


def _overrides_first(arguments: Sequence[str]) -> list[str]:
    """Move the overrides before the flags, since Hydra's parser allows no flag between two overrides."""
    overrides: list[str] = []
    flags: list[str] = []
    for previous, word in itertools.pairwise(["", *arguments]):
        is_value = previous in _FLAGS_WITH_A_VALUE or ("=" not in word and previous.startswith("-") and word[:1] != "~")
        (flags if word.startswith("-") or is_value else overrides).append(word)
    return overrides + flags


def run(name: str, arguments: Sequence[str]) -> None:
    """Hand the arguments to Hydra."""
    arguments = opened(_overrides_first(arguments))
    job = partial(_job, name, [name, *arguments])

    @hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")
    def learnfbp(config: DictConfig) -> None:
        job(config)

    with plain_errors(), _for_hydra([f"learnfbp {name}", *arguments]):
        offer_choices(arguments)
        try:
            learnfbp()
        except SystemExit as stop:  # The one exception that Hydra passes on without a word.
            if isinstance(stop.code, Exception):
                raise stop.code from None
            raise
