"""Paired tests between methods."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from learnfbp.evaluation.settings import is_of_the_test
from learnfbp.evaluation.sweeps.entries import Entry, on_the_same_test

_CONFIDENCE = 0.95
DIGITS = (2, 3)  # The decimal places of the PSNR and the SSIM in a table.


def visible_error(error: float, digits: int) -> float:
    """Return a standard error that does not print as zero with so many digits, unless it is zero."""
    return max(error, 10.0**-digits) if error > 0 else error


class Pairing(NamedTuple):
    """A paired t-test of the PSNR of two methods.

    Attributes:
        first: The better method.
        second: The other.
        images: How many images were paired.
        seeds: The number of seeds of the method that has fewer.
        lead: The mean difference in dB.
        margin: Half the width of its 95% confidence interval.
        p: The two-sided p-value.
        corrected: The p-value after Holm's correction, for all pairs on these images.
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
    """Return the test, or the reason why there is none. Each image's scores are first averaged over the seeds."""
    ours, theirs = first.by_draw(), second.by_draw()
    if not (draws := [draw for draw in ours if draw in theirs]):
        return "they have no seed in common, and so saw other images or other noise"
    scored = [one for draw in draws for one in ours[draw] + theirs[draw]]
    if len(counts := {len(one.each) for one in scored}) > 1 or min(counts) < 2:
        return "they do not have scores for the same two or more images"
    if not np.isfinite([one.each for one in scored]).all():
        return "some of their scores are not finite"
    means = [[np.mean([one.each for one in side[draw]], axis=0) for draw in draws] for side in (ours, theirs)]
    differences = np.subtract(*np.array(means))
    # Where an earlier release drew other images for each seed, each of those images is a sample of its own.
    are_the_same_images = all(one.run.split.has_the_images_of(scored[0].run.split) for one in scored)
    differences = differences.mean(0) if are_the_same_images else differences.ravel()
    seeds = min(sum(len(side[draw]) for draw in draws) for side in (ours, theirs))
    ordered = (first, second) if differences.mean() >= 0 else (second, first)
    lead = abs(float(differences.mean()))
    if not np.ptp(differences):  # With no spread, the t statistic is undefined.
        return Pairing(*ordered, len(differences), seeds, lead, 0.0, float(not lead))
    test = scipy.stats.ttest_1samp(differences, 0)
    low, high = test.confidence_interval(_CONFIDENCE)
    return Pairing(*ordered, len(differences), seeds, lead, float(high - low) / 2, float(test.pvalue))


def _with_holm(pairings: list[Pairing]) -> Iterator[Pairing]:
    order = np.argsort([pairing.p for pairing in pairings], kind="stable")
    corrected = np.maximum.accumulate([(len(order) - rank) * pairings[index].p for rank, index in enumerate(order)])
    for pairing, rank in zip(pairings, np.argsort(order), strict=True):
        yield pairing._replace(corrected=min(1.0, float(corrected[rank])))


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
