"""Stream a volume through a model that reads across its slices. Any slices come out as they do in the whole."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError
from learnfbp.devices import CPU, most_threads_on
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Analysed, Mixed, analyse, mirrored, mix_slices, reach_across, stacked, windowed
from learnfbp.models import Reconstructor, VolumeBank
from learnfbp.scans.imaging.streaming import on_own_threads
from learnfbp.scans.neighbourhoods import Neighbourhoods

Item = TypeVar("Item")
Read = Callable[[int, int], Tensor]
_HALF = 0.5  # A filter's width is that of the finest detail of which it keeps this share.
ACROSS, ALONG = np.linspace(0, 0.5, 51), np.linspace(0, 0.5, 201)  # The frequencies at which a filter is shown.


class Stream(Protocol):
    """Reconstructs the slices from a start to a stop."""

    def images(self, start: int, stop: int) -> Tensor: ...


def _each_or_its_error(read: Callable[[int, int], Sequence[Item]], start: int, stop: int) -> list[Item | InputError]:
    """A slice that cannot be read is an error only where it is asked for, and not as a neighbour."""
    try:
        return list(read(start, stop))
    except InputError as error:
        if stop - start == 1:
            return [error]
    return [_each_or_its_error(read, number, number + 1)[0] for number in range(start, stop)]


def _readable(around: Mapping[int, Item | InputError], start: int, stop: int) -> dict[int, Item]:
    for number in range(start, stop):
        if isinstance(own := around[number], InputError):
            raise own
    return {number: one for number, one in around.items() if not isinstance(one, InputError)}


class AutoStream:
    """`auto` across the slices. `read` returns some of the volume's sinograms, on `device`."""

    def __init__(self, plan: FBPPlan, read: Read, slices: int, device: torch.device = CPU) -> None:
        def analysed(start: int, stop: int) -> list[Analysed]:
            return [analyse(sinogram, plan.geometry) for sinogram in read(start, stop)]

        def on_all_threads(start: int, stop: int) -> list[Analysed | InputError]:
            step = math.ceil((stop - start) / most_threads_on(device))
            jobs = [
                partial(_each_or_its_error, analysed, first, min(first + step, stop))
                for first in range(start, stop, step)
            ]
            return jobs[0]() if len(jobs) == 1 else [one for part in on_own_threads(jobs, 1) for one in part]

        self._plan, self._around = plan, Neighbourhoods(on_all_threads, reach_across(plan.geometry), slices)

    def mixed(self, start: int, stop: int) -> list[Mixed]:
        """Filter some slices. The filter ends before a neighbour that cannot be read, as at an end of the stack."""
        return mix_slices(_readable(self._around(start, stop), start, stop), range(start, stop), self._plan)

    def mixes_any(self, numbers: list[int]) -> bool:
        """Tell whether any of some slices shares signal with its neighbours."""
        tried = (_each_or_its_error(self.mixed, number, number + 1)[0] for number in numbers)
        return any(isinstance(one, Mixed) and len(one.mix.numbers) > 1 for one in tried)

    def note(self, numbers: list[int]) -> str:
        """Say how wide the filter is, in the first of some slices that can be read."""
        for number in numbers:
            with suppress(InputError):
                widths = _widths_in_words(self.mixed(number, number + 1)[0])
                return f"Across the slices: in slice {number}, the filter is {widths}."
        return "Across the slices: the filter is measured anew for each."

    def images(self, start: int, stop: int) -> Tensor:
        return self._plan.with_constant(*stacked(self.mixed(start, stop)))


class WindowStream:
    """A fixed window in both frequencies."""

    def __init__(self, plan: FBPPlan, window: Tensor, read: Read, slices: int) -> None:
        self._plan, self._window, self._slices = plan, window, slices

        def spectra(start: int, stop: int) -> Sequence[Tensor]:
            return plan.part(range(start, stop)).spectra(read(start, stop)).unbind()

        self._around = Neighbourhoods(spectra, len(window) - 1, slices)

    def images(self, start: int, stop: int) -> Tensor:
        return self._plan.back_project(self.filtered(start, stop))

    def filtered(self, start: int, stop: int) -> Tensor:
        """Return the filtered views of some slices."""
        around = self._around(start, stop)

        def shifted(number: int, distance: int) -> Tensor:
            return around[int(mirrored(np.array(number + distance), self._slices))]

        spectra = [windowed(partial(shifted, number), self._window) for number in range(start, stop)]
        return self._plan.from_spectra(torch.stack(spectra))


class BankStream:
    """A bank that sees the slices around each."""

    def __init__(self, bank: VolumeBank, auto: AutoStream, slices: int) -> None:
        def pairs(start: int, stop: int) -> Sequence[Tensor]:
            return bank.pairs(auto.mixed(start, stop), bank.plan).unbind()

        self._bank, self._around = bank, Neighbourhoods(partial(_each_or_its_error, pairs), bank.reach, slices)

    def images(self, start: int, stop: int) -> Tensor:
        pairs = _readable(self._around(start, stop), start, stop)
        return torch.stack([self._bank.combined(pairs, number) for number in range(start, stop)])


class SliceStream(NamedTuple):
    """A model that takes each slice alone."""

    model: Reconstructor
    read: Read

    def images(self, start: int, stop: int) -> Tensor:
        return self.model(self.read(start, stop))


def _half_period(frequencies: np.ndarray, kept: np.ndarray) -> float:
    return 0.5 / max(frequencies[kept >= _HALF].max(initial=0.0), frequencies[1])


def _widths_in_words(mixed: Mixed) -> str:
    """Say how wide the filter of one slice is. Across the slices, that is taken halfway to its end along the cells."""
    kept = mixed.response(ACROSS, ALONG)
    along = _half_period(ALONG, kept[0])
    across = _half_period(ACROSS, kept[:, np.searchsorted(ALONG, 0.25 / along)] / kept[0].max())
    return f"{along:.1f} cells wide and {across:.1f} slices high"
