"""`learnfbp train` and `learnfbp evaluate`, configured by Hydra."""

import logging
import os
import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from learnfbp.checks import InputError
from learnfbp.cli.config import CONFIG_FOLDER, make_fitter
from learnfbp.cli.main import plain_warnings


def _job(command: str, command_line: list[str], config: DictConfig) -> None:
    """Run one configuration. A sweep's launcher may call this in another process."""
    from learnfbp.cli.job import run_job

    fitter = make_fitter(config)
    is_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    if is_sweep and fitter.trainer.hardware["strategy"] == "ddp" and "SLURM_NTASKS" not in os.environ:
        raise InputError("DDP starts this command once for each process, which a sweep would repeat. Use one of them.")
    with plain_warnings(), mock.patch.object(sys, "argv", command_line):
        run_job(
            command, config, fitter, Path(HydraConfig.get().runtime.output_dir if is_sweep else str(config.output_dir))
        )


def _one_line(error: Exception) -> str:
    """Shorten Hydra's messages, which run over many lines and advise on things that do not apply."""
    text = str(error).split("Config search path")[0].split("See https")[0].strip()
    if found := re.match(r"Could not override '(.+?)'\.", text):
        return f"Unknown key {found[1]!r}. `--cfg job` lists the keys, and `--help` the groups."
    if found := re.search(r"Could not find '(.+?)'\s+Available options in '.+?':(.*)", text, re.DOTALL):
        return f"Unknown choice {found[1]!r}. Choose from: {', '.join(found[2].split())}."
    return f"Cannot read the configuration: {text}. Overrides are KEY=VALUE; quote odd paths as \"KEY='VALUE'\"."


def run(name: str, arguments: Sequence[str]) -> None:
    """Hand the arguments to Hydra."""
    # DDP starts its other processes with sys.argv, so the job needs that back with the subcommand in it.
    job = partial(_job, name, [sys.argv[0], name, *arguments])

    @hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")
    def learnfbp(config: DictConfig) -> None:
        job(config)

    logging.getLogger("hydra.utils").disabled = True  # It logs a failed import, and raises it too.
    try:
        with mock.patch.object(sys, "argv", [f"learnfbp {name}", *arguments]), mock.patch.dict(os.environ):
            os.environ["HYDRA_FULL_ERROR"] = "1"  # Raise errors, in place of printing them.
            learnfbp()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_one_line(error)) from error
