"""Read finished runs. Their configuration is only text here: nothing that it names is imported."""

import csv
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.evaluation.folder import flat, with_later_keys
from learnfbp.files import PathLike, natural_order, reading

MEASURES = ("psnr", "ssim", "mse")
MAX_RUNS = 10_000
_DEEPEST = 3  # Levels of folders in which runs are looked for.
_TRAINED = ("adam", "self-supervised")
_OF_THE_TEST = ("data.", "geometry.", "noise.", "simulation_size")
_NOT_OF_THE_TEST = ("data.train_size", "data.validation_size")
# These keys change no score, or only choose the rows.
_IDLE = (
    "compare",
    "save_images",
    "logger.",
    "fit.method",
    "filter",
    "trainer.accelerator",
    "model.kind",
    "model._target_",
)


def is_seed(key: str) -> bool:
    """Tell whether runs that differ only in a key are repetitions of each other."""
    return key.rpartition(".")[2] == "seed"


def is_of_the_test(key: str) -> bool:
    """Tell whether a key decides which noisy test images a run sees."""
    return key.startswith(_OF_THE_TEST) and key not in _NOT_OF_THE_TEST


@dataclass(frozen=True, eq=False)
class Run:
    """One finished run.

    Attributes:
        folder: Where it lies.
        settings: Its configuration as text, under dotted keys, without those that change no score.
        model: The name of its model.
        rows: The name of each method's row in a table, under the method's name in the run.
        means: For each method, its `MEASURES` over the test split.
        each: For each method, its PSNR on each test image. Runs of early releases have none.
        convention: How PSNR and SSIM were taken.
    """

    folder: Path
    settings: dict[str, str]
    model: str
    rows: dict[str, str]
    means: dict[str, np.ndarray]
    each: dict[str, np.ndarray]
    convention: str

    @property
    def seeds(self) -> tuple[str, ...]:
        """All seeds in its configuration."""
        return tuple(value for key, value in sorted(self.settings.items()) if is_seed(key))

    @property
    def test(self) -> tuple[tuple[str, str], ...]:
        """All but the seeds that decides its test images."""
        return tuple(item for item in sorted(self.settings.items()) if is_of_the_test(item[0]) and not is_seed(item[0]))


def _text(key: str, value: Any) -> str:
    if key.endswith("_target_") and value:
        return str(value).removeprefix("learnfbp.").removeprefix("data.")
    return "default" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def _row_name(method: str, model: str, config: dict[str, Any]) -> str:
    """A trained model's row has the model's name. So do those of the SVD's other fits, which an FBP has too."""
    if method == "filter" and config.get("filter"):
        return "/".join(Path(str(config["filter"])).with_suffix("").parts[-2:])
    if method == "adam":
        return "loop (trained)" if model == "loop" else model
    return f"{model} ({method})" if method in _TRAINED or (model, method) == ("svd", "analytic") else method


def _each_image(path: Path, methods: Sequence[str]) -> dict[str, np.ndarray]:
    if not path.exists():
        return {}
    found: dict[str, dict[int, float]] = {method: {} for method in methods}
    with reading(path, "a run's scores"), path.open(encoding="utf-8-sig", newline="") as stream:
        for row in csv.DictReader(stream):
            method = row["method"] if row["method"] in found else row["method"].removeprefix("'")
            found[method][int(row["image"])] = float(row["psnr"])
        return {method: np.array([scores[image] for image in range(len(scores))]) for method, scores in found.items()}


def read_run(folder: Path) -> Run:
    """Read the folder of a run that has `metrics.json`."""
    with reading(folder / "config.yaml", "a run's configuration"):
        config = with_later_keys(flat(yaml.safe_load((folder / "config.yaml").read_text("utf-8-sig"))))
        model = str(config.get("model._target_") or config["model.kind"]).rpartition(".")[2]
    with reading(folder / "metrics.json", "a run's metrics"):
        metrics = json.loads((folder / "metrics.json").read_text("utf-8-sig"))
        means = {name: np.array([one[key] for key in MEASURES], float) for name, one in metrics["methods"].items()}
    if not means:
        raise InputError(f"{folder} has no scores, since its data has no ground truth. Leave it out.")
    settings = {key: _text(key, value) for key, value in config.items() if not key.startswith(_IDLE)}
    rows = {method: _row_name(method, model, config) for method in means}
    each = _each_image(folder / "scores.csv", list(means))
    return Run(folder, settings, model, rows, means, each, str(metrics.get("convention", "")))


def _finished_in(folder: Path, depth: int) -> list[Path]:
    if (folder / "metrics.json").exists():
        return [folder]
    if (folder / "config.yaml").exists():
        warnings.warn(f"The run in {folder} has not finished, and is left out.", LearnFBPWarning, stacklevel=2)
        return []
    inside = sorted((path for path in folder.iterdir() if path.is_dir()), key=natural_order) if depth else []
    return [run for path in inside for run in _finished_in(path, depth - 1)]


def read_runs(paths: Sequence[PathLike]) -> list[Run]:
    """Read runs, and all runs in sweeps or other folders. Each counts once."""
    folders: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.is_dir():
            raise InputError(f"{path} is no folder. Give the output_dir of a run or of a sweep.")
        if not (found := _finished_in(path, _DEEPEST)):
            raise InputError(f"{path} holds no finished run. Give the output_dir of `train` or `evaluate`.")
        folders |= {folder.resolve(): folder for folder in found}
    if not 0 < len(folders) <= MAX_RUNS:
        raise InputError(f"There are {len(folders)} runs. Give from 1 to {MAX_RUNS}.")
    return [read_run(folder) for folder in folders.values()]
