"""Read finished runs."""

import csv
import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from learnfbp.evaluation.origin import Origin, read_origin
from learnfbp.evaluation.settings import TEST_DATA, is_of_the_test, model_of, read_configuration, seeds_of, settings_of
from learnfbp.evaluation.sweeps.split_record import SplitRecord, read_split_record
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import PathLike, natural_order, reading

MEASURES = ("psnr", "ssim", "mse")
MAX_RUNS = 10_000
_DEEPEST = 3  # Levels of folders in which runs are looked for.


@dataclass(frozen=True, eq=False)
class Run:
    """One finished run.

    Attributes:
        folder: The run's output_dir.
        settings: Its configuration as text, under dotted keys, without the seeds and the keys that change no score.
        seeds: All seeds in its configuration.
        model: The kind of its model, or the class with its module.
        filter: The file that `evaluate` has scored. It is empty for a training.
        origin: Where that file comes from.
        split: The record of its test data.
        means: For each method, its `MEASURES` over the test split.
        each: For each method, its PSNR on each test image. Runs of early releases have none.
        convention: How PSNR and SSIM were taken.
    """

    folder: Path
    settings: dict[str, str]
    seeds: tuple[str, ...]
    model: str
    filter: str
    origin: Origin
    split: SplitRecord
    means: dict[str, np.ndarray]
    each: dict[str, np.ndarray]
    convention: str

    @property
    def test(self) -> tuple[tuple[str, str], ...]:
        """The settings that decide its test data."""
        return tuple(item for item in sorted(self.settings.items()) if is_of_the_test(item[0]))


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
    config = read_configuration(folder)
    with reading(folder / "metrics.json", "a run's metrics"):
        metrics = json.loads((folder / "metrics.json").read_text("utf-8-sig"))
        means = {name: np.array([one[key] for key in MEASURES], float) for name, one in metrics["methods"].items()}
        split = read_split_record(folder, config, metrics)
    if not means:
        raise InputError(f"{folder} has no scores, since its data has no ground truth. Leave it out.")
    seeds, filter_file = seeds_of(config), str(config.get("filter") or "")
    # A file of unknown origin is one model. Only under an earlier release did `seed` give it other test data.
    origin = read_origin(folder) or Origin(filter_file, () if split.whole else seeds)
    each, convention = _each_image(folder / "scores.csv", list(means)), str(metrics.get("convention", ""))
    return Run(
        folder, settings_of(config), seeds, model_of(config), filter_file, origin, split, means, each, convention
    )


def _with_the_same_keys(runs: list[Run]) -> list[Run]:
    """Give all runs of a model the same keys, so that a key which was added to only some counts as swept."""
    defaults: dict[str, dict[str, str]] = defaultdict(dict)
    for run in runs:
        defaults[run.model] |= {key: "default" for key in run.settings if not is_of_the_test(key)}
    return [replace(run, settings=defaults[run.model] | run.settings) for run in runs]


def _with_numbered_test_data(runs: list[Run]) -> list[Run]:
    """Add the setting `TEST_DATA`, which keeps runs apart that saw other test data under the same configuration."""
    groups: dict[tuple[tuple[str, str], ...], list[set[SplitRecord]]] = defaultdict(list)
    numbers = {}
    for run in sorted(runs, key=lambda run: run.split.whole is not None):  # The seeds of an earlier release join first.
        known = groups[run.test]
        group = next((some for some in known if all(map(run.split.is_comparable_to, some))), None)
        if group is None:
            known.append(group := set())
        group.add(run.split)
        numbers[run] = known.index(group) + 1
    return [replace(run, settings=run.settings | {TEST_DATA: str(numbers[run])}) for run in runs]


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
    return _with_numbered_test_data(_with_the_same_keys([read_run(folder) for folder in folders.values()]))
