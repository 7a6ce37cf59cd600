"""Divide samples among training, validation and test, so that similar samples stay in one split."""

from collections.abc import Sequence

import numpy as np

from learnfbp.system.checks import InputError, real_number

USUAL_SHARES = (0.64, 0.16, 0.2)


def checked_shares(split: Sequence[float]) -> np.ndarray:
    """Return three shares that sum to one."""
    if not isinstance(split, Sequence) or len(split) != 3 or not sum(real_number("A share", s, 0) for s in split):
        raise InputError(f"data.split must be three shares, such as [0.64,0.16,0.2], not {split!r}.")
    return np.array(split) / sum(split)


def _cut(items: list, shares: np.ndarray) -> list[list]:
    """Cut a list into consecutive parts by `shares`. Each part with a share gets an item first, from the last on."""
    counts = np.zeros(len(shares), int)
    counts[np.flatnonzero(shares)[::-1][: len(items)]] = 1
    while counts.sum() < len(items):
        counts[np.argmax(shares / shares.sum() * len(items) - counts)] += 1
    return [items[stop - count : stop] for count, stop in zip(counts, counts.cumsum(), strict=True)]


def divide(groups: list[list], shares: np.ndarray) -> list[list]:
    """Return the three splits. A group, such as a patient, stays in one of them if there are enough groups."""
    if len(groups) >= np.count_nonzero(shares):
        # The largest groups go first, each to the split that is furthest below its share.
        splits: list[list] = [[], [], []]
        total = sum(map(len, groups))
        for left, group in zip(range(len(groups), 0, -1), sorted(groups, key=len, reverse=True), strict=True):
            wanted = [index for index in range(3) if shares[index]]
            empty = [index for index in wanted if not splits[index]]
            chosen = max(empty if len(empty) >= left else wanted, key=lambda i: shares[i] * total - len(splits[i]))
            splits[chosen] += group
        return splits
    larger, *smaller = sorted(groups, key=len, reverse=True)
    return [*_cut(larger, shares[:2]), smaller[0]] if smaller else _cut(larger, shares)
