"""Lock, resume or refuse the output folder of a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from learnfbp.evaluation.origin import write_origin
from learnfbp.evaluation.settings import flat, with_later_keys
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, written_whole

_JOB_FILE = ".slurm-job"

# A key whose default is now null, its former default, and a key that only the later releases write.
_FORMER_DEFAULTS = (
    ("model.filters", 8, "fit.loss"),
    ("model.hidden", 48, "fit.loss"),
    ("fit.learning_rate", 0.05, "fit.steps"),
)


def _has_configuration(folder: Path, configuration: str) -> bool:
    """Tell whether this or an earlier release wrote the folder's configuration for the same command."""
    if not (folder / "config.yaml").exists():
        return False
    try:
        stored = flat(yaml.safe_load((folder / "config.yaml").read_text("utf-8", "replace")))
    except yaml.YAMLError:
        return False
    wanted = flat(yaml.safe_load(configuration))
    for key, value, lacked in _FORMER_DEFAULTS:
        if lacked not in stored and wanted.get(key, value) is None:
            wanted[key] = value
    return with_later_keys(stored) == with_later_keys(wanted)


def requeued_folder(parent: Path, configuration: str) -> Path | None:
    """Return the unfinished run that this very SLURM job began before it was requeued, if there is one in `parent`."""
    if (job := os.environ.get("SLURM_JOB_ID")) is None:
        return None
    folders = (mark.parent for mark in sorted(parent.glob(f"*/{_JOB_FILE}")) if mark.read_text() == job)
    unfinished = (folder for folder in folders if not (folder / "metrics.json").exists())
    return next((folder for folder in unfinished if _has_configuration(folder, configuration)), None)


@contextmanager
def run_folder(path: PathLike, configuration: str) -> Iterator[Path]:
    """Hold a folder for one run, and write `config.yaml` into it, with the origin of any filter that it names.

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
            if filter_file := flat(yaml.safe_load(configuration)).get("filter"):
                write_origin(Path(str(filter_file)).expanduser(), folder)
            yield folder
        except InputError:
            if not any((folder / name).exists() for name in results[1:]):
                config.unlink()  # Nothing was made, so the corrected command may use the folder.
            raise
    finally:
        lock.release()
