"""Means over seeds, and paired tests between methods."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from learnfbp.checks import LearnFBPWarning
from learnfbp.evaluation.sweeps.reading import Run, is_of_the_test, is_seed

_CONFIDENCE = 0.95
DIGITS = (2, 3)  # After the point, of the PSNR and the SSIM in a table.


class Entry(NamedTuple):
    """One method under one setting of the swept keys.

    Attributes:
        name: Of its row.
        setting: The value of each swept key that concerns it.
        sources: For each seed, the run and the method's name in that.
    """

    name: str
    setting: dict[str, str]
    sources: dict[tuple[str, ...], tuple[Run, str]]

    @property
    def test(self) -> tuple[tuple[str, str], ...]:
        """What decides its test images, but for the seed."""
        return next(iter(self.sources.values()))[0].test

    def label(self, keys: Sequence[str]) -> str:
        """Return the name with the values of some keys."""
        return ", ".join([self.name, *(f"{key}={self.setting[key]}" for key in keys if key in self.setting)])

    @property
    def own_label(self) -> str:
        """The name with all that sets it apart from other methods on the same images."""
        return self.label([key for key in self.setting if not is_of_the_test(key)])

    def summary(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of each measure over the seeds, and its standard error. That of one seed is NaN."""
        values = np.stack([run.means[method] for run, method in self.sources.values()])
        with np.errstate(invalid="ignore"):  # A perfect image has an infinite PSNR.
            spread = values.std(0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)
        return values.mean(0), spread / math.sqrt(len(values))


def visible_error(error: float, digits: int) -> float:
    """Return a standard error that does not print as zero with so many digits, unless it is zero."""
    return max(error, 10.0**-digits) if error > 0 else error


def swept_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys in which the runs differ. One that differs only between models belongs to the model's name."""
    values = defaultdict(set)
    for run in runs:
        for key, value in run.settings.items():
            values[key, "" if is_of_the_test(key) else run.model].add(value)
    swept = {key for (key, _), found in values.items() if len(found) > 1}
    # A key of the test that only some runs have must still keep them apart.
    for first, second in itertools.combinations({run.test: dict(run.test) for run in runs}.values(), 2):
        swept |= set() if any(first.get(key) != second.get(key) for key in swept) else first.keys() ^ second.keys()
    return sorted(key for key in swept if not is_seed(key))


def _in_order(value: str) -> tuple[float, str]:
    try:
        return float(value), ""
    except ValueError:
        return math.inf, value


def entries_of(runs: Sequence[Run], keys: Sequence[str]) -> list[Entry]:
    """Group the methods of all runs. A baseline that several runs have scored on the same images counts once."""
    found: dict[tuple[str, str], Entry] = {}
    for run in runs:
        setting = {key: run.settings[key] for key in keys if key in run.settings}
        for method, name in run.rows.items():
            entry = found.setdefault((name, repr(setting)), Entry(name, setting, {}))
            first, own = entry.sources.setdefault(run.seeds, (run, method))
            if not np.allclose(first.means[own], run.means[method], rtol=1e-4):
                message = f"{first.folder} and {run.folder} have the same seed, and other scores for {name}."
                warnings.warn(f"{message} The first is used.", LearnFBPWarning, stacklevel=2)
    tested_first = sorted(keys, key=lambda key: not is_of_the_test(key))
    return sorted(found.values(), key=lambda entry: [_in_order(entry.setting.get(key, "")) for key in tested_first])


class Pairing(NamedTuple):
    """A paired t-test of the PSNR of two methods.

    Attributes:
        first: The better method.
        second: The other.
        images: How many images were paired, under how many `seeds`.
        seeds: See `images`.
        lead: The mean difference in dB.
        margin: Half the width of its 95% confidence interval.
        p: The two-sided p-value.
        corrected: The same after Holm's correction, for all pairs on these images.
    """

    first: Entry
    second: Entry
    images: int
    seeds: int
    lead: float
    margin: float
    p: float
    corrected: float = math.nan


def _paired(first: Entry, second: Entry) -> Pairing | str:
    """Return the test, or the reason why there is none. Each image's differences are first averaged over the seeds."""
    if not (seeds := [seed for seed in first.sources if seed in second.sources]):
        return "they have no seed in common, and so saw other images or other noise"
    scores = [
        [run.each.get(method, ()) for run, method in map(one.sources.__getitem__, seeds)] for one in (first, second)
    ]
    if len(counts := {len(one) for some in scores for one in some}) > 1 or min(counts) < 2:
        return "they do not have scores for the same two or more images"
    if not np.isfinite(scores).all():
        return "some of their scores are not finite"
    differences = np.subtract(*np.array(scores)).mean(0)
    count, lead = len(differences), abs(float(differences.mean()))
    error, law = float(differences.std(ddof=1)) / math.sqrt(count), scipy.stats.t(count - 1)
    p = 2 * float(law.sf(lead / error)) if error else float(not lead)
    ordered = (first, second) if differences.mean() >= 0 else (second, first)
    return Pairing(*ordered, count, len(seeds), lead, error * float(law.ppf((1 + _CONFIDENCE) / 2)), p)


def _with_holm(pairings: list[Pairing]) -> Iterator[Pairing]:
    order = np.argsort([pairing.p for pairing in pairings], kind="stable")
    corrected = np.maximum.accumulate([(len(order) - rank) * pairings[index].p for rank, index in enumerate(order)])
    for pairing, rank in zip(pairings, np.argsort(order), strict=True):
        yield pairing._replace(corrected=min(1.0, float(corrected[rank])))


def on_the_same_test(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group entries by the data, the geometry and the noise of their test."""
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.test].append(entry)
    return list(groups.values())


def pairings_of(entries: Sequence[Entry], keys: Sequence[str]) -> tuple[list[Pairing], list[str]]:
    """Test all pairs of methods that saw the same noisy images. Also return a sentence for each refusal."""
    tests, refusals, groups = list[Pairing](), list[str](), on_the_same_test(entries)
    if len(groups) > 1:
        differing = " or ".join(key for key in keys if is_of_the_test(key))
        refusals.append(f"Not paired: runs that differ in {differing}, since they did not see the same images.")
    for group in groups:
        found = {
            (first.own_label, second.own_label): _paired(first, second)
            for first, second in itertools.combinations(group, 2)
        }
        tests += _with_holm(own) if (own := [one for one in found.values() if not isinstance(one, str)]) else []
        refusals += [
            f"Not paired: {' and '.join(names)}, since {why}." for names, why in found.items() if isinstance(why, str)
        ]
    return tests, list(dict.fromkeys(refusals))
