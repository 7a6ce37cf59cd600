"""Stream a volume through `auto` across its slices."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError
from learnfbp.filters import Analysed, Mixed, analyse, mix_slices, reach_across
from learnfbp.models import FBP
from learnfbp.operators import run_jobs
from learnfbp.scans.neighbourhoods import Neighbourhoods

_HALF = 0.5  # A filter's width is that of the finest detail of which it keeps this share.
ACROSS, ALONG = np.linspace(0, 0.5, 51), np.linspace(0, 0.5, 201)  # The frequencies at which a filter is shown.


class Cut(NamedTuple):
    """One `row` of the image in each slice from the `first` on, as (slices, columns)."""

    values: np.ndarray
    first: int
    row: int


class VolumeStream:
    """Reconstructs any slices of a volume as `model` does those of the whole. `read` returns some of its sinograms."""

    def __init__(self, model: FBP, read: Callable[[int, int], Tensor], slices: int) -> None:
        def read_analysed(start: int, stop: int) -> list[Analysed | InputError]:
            """A slice that cannot be read is an error only where it is asked for, and not as a neighbour."""
            try:
                return [analyse(sinogram, model.geometry) for sinogram in read(start, stop)]
            except InputError as error:
                if stop - start == 1:
                    return [error]
            return [read_analysed(number, number + 1)[0] for number in range(start, stop)]

        def read_on_all_threads(start: int, stop: int) -> list[Analysed | InputError]:
            step, parts = math.ceil((stop - start) / torch.get_num_threads()), {}
            firsts = range(start, stop, step)
            run_jobs(lambda first: parts.update({first: read_analysed(first, min(first + step, stop))}), firsts)
            return [one for first in firsts for one in parts[first]]

        self._model, self._around = model, Neighbourhoods(read_on_all_threads, reach_across(model.geometry), slices)

    def mixed(self, start: int, stop: int) -> list[Mixed]:
        """Filter some slices. The filter ends before a neighbour that cannot be read, as at an end of the stack."""
        around = self._around(start, stop)
        for number in range(start, stop):
            if isinstance(own := around[number], InputError):
                raise own
        readable = {number: one for number, one in around.items() if isinstance(one, Analysed)}
        return mix_slices(readable, range(start, stop), self._model.plan)

    def note(self, numbers: list[int]) -> str:
        """Say how wide the filter is, in the first of some slices that can be read."""
        for number in numbers:
            with suppress(InputError):
                widths = _widths_in_words(self.mixed(number, number + 1)[0])
                return f"Across the slices: in slice {number}, the filter is {widths}."
        return "Across the slices: the filter is measured anew for each."

    def images(self, start: int, stop: int) -> Tensor:
        """Reconstruct some slices."""
        return self._model.from_mixed(self.mixed(start, stop))


def _half_period(frequencies: np.ndarray, kept: np.ndarray) -> float:
    return 0.5 / max(frequencies[kept >= _HALF].max(initial=0.0), frequencies[1])


def _widths_in_words(mixed: Mixed) -> str:
    """Say how wide the filter of one slice is. Across the slices, that is taken halfway to its end along the cells."""
    kept = mixed.response(ACROSS, ALONG)
    along = _half_period(ALONG, kept[0])
    across = _half_period(ACROSS, kept[:, np.searchsorted(ALONG, 0.25 / along)] / kept[0].max())
    return f"{along:.1f} cells wide and {across:.1f} slices high"
