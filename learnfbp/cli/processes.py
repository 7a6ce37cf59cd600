"""Start the other processes of a distributed run."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch

from learnfbp.training import TrainerSettings, gathered, plain_hardware_errors, quiet_lightning


@contextmanager
def _as_module(command_line: list[str]) -> Iterator[None]:
    """Make Lightning start the other processes as `python -m learnfbp`, however this process was started."""
    main = sys.modules["__main__"]
    arguments, spec = sys.argv, getattr(main, "__spec__", None)
    sys.argv, main.__spec__ = ["learnfbp", *command_line], importlib.util.find_spec("learnfbp.__main__")
    try:
        yield
    finally:
        sys.argv, main.__spec__ = arguments, spec


@contextmanager
def processes(
    settings: TrainerSettings, lease: AbstractContextManager[Path], command_line: list[str]
) -> Iterator[tuple[Path, bool]]:
    """Lease the run's folder, and start the other processes of a distributed run before any fit begins.

    Yields the folder, and whether this is the first process.
    """
    hardware: dict[str, Any] = settings.hardware
    is_distributed = hardware["strategy"] == "ddp"
    with quiet_lightning(), plain_hardware_errors():
        fabric = lightning.Fabric(**hardware)
    with lease if fabric.is_global_zero else nullcontext() as folder:
        if is_distributed:
            with quiet_lightning(), plain_hardware_errors(), _as_module(command_line):
                fabric.launch()
        yield gathered(folder)[0], fabric.is_global_zero
    if is_distributed:
        fabric.barrier()
        torch.distributed.destroy_process_group()
