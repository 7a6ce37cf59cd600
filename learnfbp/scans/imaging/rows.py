"""Run a model's first stage, `examine`, once on each row of a scan, and hand out rows with their neighbours."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import CPU, most_threads_on
from learnfbp.filters import Mixed
from learnfbp.models import Stages
from learnfbp.scans.imaging.streaming import on_own_threads
from learnfbp.scans.neighbourhoods import Neighbourhoods
from learnfbp.system.checks import InputError

Item = TypeVar("Item")
Read = Callable[[int, int], Tensor]
_NEAR = 8  # So many rows on each side show the widths of a filter that is no higher.
_HALF = 0.5  # A filter's width is that of the finest detail of which it keeps this share.
ACROSS, ALONG = np.linspace(0, 0.5, 51), np.linspace(0, 0.5, 201)  # The frequencies at which a filter is shown.


def each_or_its_error(read: Callable[[int, int], Sequence[Item]], start: int, stop: int) -> list[Item | InputError]:
    """Read items, with its error in place of each unreadable one. A bad slice must not fail its neighbours."""
    try:
        return list(read(start, stop))
    except InputError as error:
        if stop - start == 1:
            return [error]
    return [each_or_its_error(read, number, number + 1)[0] for number in range(start, stop)]


def readable(around: Mapping[int, Item | InputError], start: int, stop: int) -> dict[int, Item]:
    """Raise the error of any slice from `start` to `stop`. Leave out the neighbours that have one."""
    for number in range(start, stop):
        if isinstance(own := around[number], InputError):
            raise own
    return {number: one for number, one in around.items() if not isinstance(one, InputError)}


class ExaminedRows:
    """The examined rows of a scan. `read` returns some of the scan's `count` sinograms, on `device`."""

    def __init__(self, stages: Stages, read: Read, count: int, device: torch.device = CPU) -> None:
        def examined(start: int, stop: int) -> Sequence[Any]:
            return stages.examine(read(start, stop), stages.plan.part(range(start, stop)))

        def on_all_threads(start: int, stop: int) -> list[Any]:
            step = math.ceil((stop - start) / most_threads_on(device))
            firsts = range(start, stop, step)
            jobs = [partial(each_or_its_error, examined, first, min(first + step, stop)) for first in firsts]
            return jobs[0]() if len(jobs) == 1 else [one for part in on_own_threads(jobs, 1) for one in part]

        self._stages, self._around = stages, Neighbourhoods(on_all_threads, stages.row_reach, count)
        self._near = Neighbourhoods(on_all_threads, _NEAR, count) if stages.row_reach > _NEAR else self._around

    def around(self, start: int, stop: int) -> dict[int, Any]:
        """Return some rows with their neighbours. Unreadable neighbours are left out, like those beyond the scan."""
        return readable(self._around(start, stop), start, stop)

    def mixed(self, numbers: Sequence[int], only_near: bool = False) -> Mixed | None:
        """Return the model's filter across the slices, if it has one, at the first readable row of `numbers`.

        The filter for `only_near` rows is quicker to find.
        """
        for number in numbers if self._stages.mixes else ():
            with suppress(InputError):
                rows = (self._near if only_near else self._around)(number, number + 1)
                return self._stages.mixed(readable(rows, number, number + 1), range(number, number + 1))[0]
        return None

    def are_related(self, numbers: Sequence[int]) -> bool:
        """Tell whether any of some rows shares signal with its neighbours."""
        return any((mixed := self.mixed([number], True)) and len(mixed.mix.numbers) > 1 for number in numbers)

    def widths_in_words(self, numbers: Sequence[int]) -> str:
        """Return a note on the widths of the filter that `mixed` gives, if there is one."""
        mixed = self.mixed(numbers, only_near=True)
        if mixed and _widths(mixed)[1] > _NEAR:
            mixed = self.mixed(numbers)
        if not mixed:
            return ""
        widths = "{:.1f} cells wide and {:.1f} slices high".format(*_widths(mixed))
        return f"Across the slices: in slice {mixed.mix.own}, the filter is {widths}."


def _half_period(frequencies: np.ndarray, kept: np.ndarray) -> float:
    return 0.5 / max(frequencies[kept >= _HALF].max(initial=0.0), frequencies[1])


def _widths(mixed: Mixed) -> tuple[float, float]:
    """Return the filter's width and its height. The height is read at half the cut-off frequency along the cells."""
    kept = mixed.response(ACROSS, ALONG)
    along = _half_period(ALONG, kept[0])
    return along, _half_period(ACROSS, kept[:, np.searchsorted(ALONG, 0.25 / along)] / kept[0].max())
