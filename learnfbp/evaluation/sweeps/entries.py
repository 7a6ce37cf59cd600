"""Group the methods of runs into the rows of a table. Different models stay apart, and a baseline counts once."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from learnfbp.evaluation.settings import is_of_the_test
from learnfbp.evaluation.sweeps.reading import Run

_TRAINED = ("adam", "self-supervised")
_SAME_MEANS, _SAME_DECIBELS = 1e-4, 1e-3  # Scores that differ by less are the same: relative, and on each image.

Item = TypeVar("Item")


class Scored(NamedTuple):
    """One method in one run."""

    run: Run
    method: str

    @property
    def means(self) -> np.ndarray:
        """The mean of each measure over the test split."""
        return self.run.means[self.method]

    @property
    def each(self) -> np.ndarray:
        """The PSNR of each test image, or nothing for a run of an early release."""
        return self.run.each.get(self.method, np.empty(0))

    def equals(self, other: "Scored") -> bool:
        """Tell whether both have the same scores but for rounding."""
        count = min(len(self.each), len(other.each))
        same_means = np.allclose(self.means, other.means, _SAME_MEANS, 0, equal_nan=True)
        return same_means and np.allclose(self.each[:count], other.each[:count], 0, _SAME_DECIBELS, equal_nan=True)


class Entry(NamedTuple):
    """One method under one setting of the swept keys.

    Attributes:
        name: The name of its row.
        setting: The value of each swept key that concerns the method.
        by_seed: Its scores under each seed.
    """

    name: str
    setting: dict[str, str]
    by_seed: dict[tuple[str, ...], Scored]

    @property
    def first(self) -> Scored:
        """The scores under the first seed."""
        return next(iter(self.by_seed.values()))

    @property
    def is_inverse_crime(self) -> bool:
        """Whether the sinograms were projected from the very pixels that were reconstructed."""
        return self.first.run.split.is_inverse_crime

    def label(self, keys: Sequence[str]) -> str:
        """Return the name with the values of some keys."""
        return ", ".join([self.name, *(f"{key}={self.setting[key]}" for key in keys if key in self.setting)])

    @property
    def own_label(self) -> str:
        """The name, with each swept key that tells this entry from others on the same test data."""
        return self.label([key for key in self.setting if not is_of_the_test(key)])

    def by_draw(self) -> dict[tuple[str, str], list[Scored]]:
        """Group the seeds by their test data. There is one group, unless an earlier release made the runs."""
        return {
            some[0].run.split.draw: some for some in _grouped(self.by_seed.values(), lambda one: one.run.split.draw)
        }

    def summary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of each measure over the seeds, and its standard error. One seed gives NaN."""
        values = np.stack([one.means for one in self.by_seed.values()])
        with np.errstate(invalid="ignore"):  # A perfect image has an infinite PSNR.
            offsets = values - values[0]  # So that equal scores have an error of exactly zero.
            spread = offsets.std(0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)
        return values.mean(0), spread / math.sqrt(len(values))


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def on_the_same_test(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group entries by their test data."""
    return _grouped(entries, lambda entry: entry.first.run.test)


def swept_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys in which the runs differ. A key that differs only between models does not count."""
    values = defaultdict(set)
    for run in runs:
        for key, value in run.settings.items():
            values[key, "" if is_of_the_test(key) else run.model].add(value)
    swept = {key for (key, _), found in values.items() if len(found) > 1}
    # A key of the test that only some runs have must still keep them apart.
    for first, second in itertools.combinations({run.test: dict(run.test) for run in runs}.values(), 2):
        swept |= set() if any(first.get(key) != second.get(key) for key in swept) else first.keys() ^ second.keys()
    return sorted(swept)


def _model_names(runs: Sequence[Run]) -> dict[str, str]:
    """Name each class without its module, unless two classes would then share a name."""
    namesakes = _grouped({run.model for run in runs}, lambda model: model.rpartition(".")[2])
    return {model: model if len(some) > 1 else model.rpartition(".")[2] for some in namesakes for model in some}


def _filter_names(runs: Sequence[Run]) -> dict[str, str]:
    """Name the filter files of each training, as in `plain/filter`, or `sweep/{0,1}/filter` for several seeds."""
    names = {}
    for some in _grouped((run for run in runs if run.filter), lambda run: run.origin.training):
        paths = list(dict.fromkeys(Path(run.filter).with_suffix("") for run in some))
        folders = [path.parent for path in paths]
        if len(paths) == 1:
            name = Path(*paths[0].parts[-2:])
        elif len({folder.parent for folder in folders}) == 1:
            name = Path(folders[0].parent.name, f"{{{','.join(folder.name for folder in folders)}}}", "filter")
        else:
            name = Path(f"{{{','.join(map(str, folders))}}}", "filter")
        names[some[0].origin.training] = name.as_posix()
    return names


def _row_name(method: str, model: str) -> str:
    """Return the name of a method's row. Trained models and the SVD's `analytic` are named after the model."""
    if method == "adam":
        return "loop (trained)" if model == "loop" else model
    return f"{model} ({method})" if method in _TRAINED or (model, method) == ("svd", "analytic") else method


def _over_seeds(runs: Sequence[Run], keys: Sequence[str], models: dict[str, str]) -> list[Entry]:
    """Collect each method's scores by seed. A run that repeats a seed with other scores begins a new entry."""
    filters, found = _filter_names(runs), defaultdict[Hashable, list[Entry]](list)
    for run in runs:
        setting = {key: run.settings[key] for key in keys if key in run.settings}
        for method in run.means:
            if method == "filter" and run.filter:
                name, maker, seeds = filters[run.origin.training], *run.origin
            else:
                name, maker, seeds = _row_name(method, models[run.model]), run.model, run.seeds
            scored, alike = Scored(run, method), found[name, maker, repr(setting)]
            entry = next((one for one in alike if scored.equals(one.by_seed.get(seeds, scored))), None)
            if entry is None:
                alike.append(entry := Entry(name, setting, {}))
            entry.by_seed.setdefault(seeds, scored)
    return [entry for alike in found.values() for entry in alike]


def _have_equal_scores(first: Entry, second: Entry) -> bool:
    """Compare the scores of two entries under their common seeds, or under all seeds if they have none in common."""
    common = [(one, second.by_seed[seeds]) for seeds, one in first.by_seed.items() if seeds in second.by_seed]
    pairs = common or itertools.product(first.by_seed.values(), second.by_seed.values())
    return all(ours.equals(theirs) for ours, theirs in pairs)


def _joined(copies: Sequence[Entry], namesakes: Sequence[Entry]) -> Entry:
    """Return one entry for several with equal scores. A key that changes none of the method's scores is left out."""
    setting, by_seed = {}, dict[tuple[str, ...], Scored]()
    for key in dict.fromkeys(key for entry in copies for key in entry.setting):
        values = dict.fromkeys(entry.setting.get(key) for entry in copies)
        if len(values) == 1 or values.keys() != {entry.setting.get(key) for entry in namesakes}:
            setting[key] = " or ".join(value for value in values if value is not None)
    for entry in copies:
        by_seed |= {seeds: one for seeds, one in entry.by_seed.items() if seeds not in by_seed}
    return Entry(copies[0].name, setting, by_seed)


def _without_copies(namesakes: Sequence[Entry]) -> list[Entry]:
    groups: list[list[Entry]] = []
    for entry in namesakes:
        group = next((some for some in groups if all(_have_equal_scores(entry, other) for other in some)), None)
        if group is None:
            groups.append(group := [])
        group.append(entry)
    return [_joined(copies, namesakes) for copies in groups]


def _told_apart(namesakes: list[Entry], models: dict[str, str]) -> list[Entry]:
    """Add to each name the model of the entry's run, or the run's folder if the models are the same."""
    if len(namesakes) == 1:
        return namesakes
    marks = [f"beside {models[entry.first.run.model]}" for entry in namesakes]
    if len(set(marks)) < len(marks):
        marks = [entry.first.run.folder.as_posix() for entry in namesakes]
    return [entry._replace(name=f"{entry.name} ({mark})") for entry, mark in zip(namesakes, marks, strict=True)]


def _in_order(value: str) -> tuple[float, str]:
    try:
        return float(value), ""
    except ValueError:
        return math.inf, value


def entries_of(runs: Sequence[Run], keys: Sequence[str]) -> list[Entry]:
    """Return an entry for each method under each setting of the swept keys."""
    models = _model_names(runs)
    groups = _grouped(_over_seeds(runs, keys, models), lambda entry: (entry.name, repr(entry.setting)))
    entries = [entry for namesakes in groups for entry in _told_apart(_without_copies(namesakes), models)]
    tested_first = sorted(keys, key=lambda key: not is_of_the_test(key))
    return sorted(entries, key=lambda entry: [_in_order(entry.setting.get(key, "")) for key in tested_first])


def counted_once(entries: Sequence[Entry]) -> list[Entry]:
    """Join the entries of a method that has the same scores on the same test data, whatever else was swept."""
    groups = _grouped(entries, lambda entry: (entry.name, entry.first.run.test))
    return [entry for namesakes in groups for entry in _without_copies(namesakes)]
