"""The folder of a run. No run ever takes another's."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from learnfbp.checks import InputError
from learnfbp.files import PathLike, written_whole

_JOB_FILE = ".slurm-job"


# As (group, key, value): keys that the first release lacked, and defaults that it had where there is now a null.
_ADDED_KEYS: tuple[tuple[str, str, Any], ...] = (("fit", "loss", "mse"), ("model", "layers", None))
_FORMER_DEFAULTS = (("model", "filters", 8), ("model", "hidden", 48))


def _as_formerly(values: Any) -> Any:
    """Return the configuration that the first release made of the same command."""
    for group, key, default in _ADDED_KEYS:
        if values.get(group, {}).get(key) == default:
            values.get(group, {}).pop(key, None)
    for group, key, default in _FORMER_DEFAULTS:
        if values.get(group, {}).get(key, default) is None:
            values[group][key] = default
    return values


def _has_configuration(folder: Path, configuration: str) -> bool:
    if not (folder / "config.yaml").exists():
        return False
    stored = (folder / "config.yaml").read_text("utf-8", "replace")
    try:
        return stored == configuration or yaml.safe_load(stored) == _as_formerly(yaml.safe_load(configuration))
    except yaml.YAMLError:
        return False


def requeued_folder(parent: Path, configuration: str) -> Path | None:
    """Return the unfinished run that this very SLURM job began before it was requeued, if there is one in `parent`."""
    if (job := os.environ.get("SLURM_JOB_ID")) is None:
        return None
    folders = (mark.parent for mark in sorted(parent.glob(f"*/{_JOB_FILE}")) if mark.read_text() == job)
    unfinished = (folder for folder in folders if not (folder / "metrics.json").exists())
    return next((folder for folder in unfinished if _has_configuration(folder, configuration)), None)


@contextmanager
def run_folder(path: PathLike, configuration: str) -> Iterator[Path]:
    """Hold a folder for one run, and write `config.yaml` into it.

    A folder that has an unfinished run of the same configuration is taken again, so that training resumes.
    `metrics.json` marks a run as finished.
    """
    folder = Path(path).expanduser()
    if folder.is_file():
        raise InputError(f"{folder} is a file. Set output_dir to a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    config, lock = folder / "config.yaml", FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is working in {folder}. Choose another output_dir.") from None
    try:
        is_ours = _has_configuration(folder, configuration)
        results = ("config.yaml", "filter.npz", "report.html", "checkpoints")
        if (folder / "metrics.json").exists() or (not is_ours and any((folder / name).exists() for name in results)):
            raise InputError(f"{folder} holds the results of another run. Choose another output_dir, or delete it.")
        with written_whole(config) as partial:
            partial.write_text(configuration, "utf-8")
        if job := os.environ.get("SLURM_JOB_ID"):
            (folder / _JOB_FILE).write_text(job)
        try:
            yield folder
        except InputError:
            if not any((folder / name).exists() for name in results[1:]):
                config.unlink()  # Nothing was made, so the corrected command may use the folder.
            raise
    finally:
        lock.release()
