"""Stream a volume through `auto` across its slices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from learnfbp.filters import REACH, Analysed, Mixed, analyse, mix
from learnfbp.models import FBP
from learnfbp.scans.neighbourhoods import Neighbourhoods

_HALF = 0.5  # A filter's width is that of the finest detail of which it keeps this share.


class Cut(NamedTuple):
    """One `row` of the image in each slice from the `first` on, as (slices, columns)."""

    values: np.ndarray
    first: int
    row: int


class VolumeStream:
    """Reconstructs any slices of a volume as `model` does those of the whole. `read` returns some of its sinograms."""

    def __init__(self, model: FBP, read: Callable[[int, int], Tensor], slices: int) -> None:
        def read_analysed(start: int, stop: int) -> list[Analysed]:
            return [analyse(sinogram, model.geometry) for sinogram in read(start, stop)]

        self._model, self._around = model, Neighbourhoods(read_analysed, REACH, slices)

    def mixed(self, start: int, stop: int) -> list[Mixed]:
        """Filter some slices."""
        around, results = self._around(start, stop), []
        for number in range(start, stop):
            near = [other for other in around if abs(other - number) <= REACH]
            results.append(mix([around[other] for other in near], near.index(number), self._model.plan))
        return results

    def images(self, start: int, stop: int) -> Tensor:
        """Reconstruct some slices."""
        return self._model.from_mixed(self.mixed(start, stop))


def response(mixed: Mixed, rises: np.ndarray) -> np.ndarray:
    """Return the share that the filter keeps at some frequencies across the slices, and at its own along the cells."""
    distances = np.arange(len(mixed.weights)) - mixed.weights[:, 0].argmax()
    return np.cos(2 * np.pi * rises[:, None] * distances) @ mixed.weights


def _half_period(frequencies: np.ndarray, kept: np.ndarray) -> float:
    return 0.5 / max(frequencies[kept >= _HALF].max(initial=0.0), frequencies[1])


def widths_in_words(mixed: Mixed) -> str:
    """Say how wide the filter of one slice is. Across the slices, that is taken halfway to its end along the cells."""
    rises = np.linspace(0, 0.5, 51)
    kept = response(mixed, rises)
    along = _half_period(mixed.frequencies, kept[0])
    across = _half_period(rises, kept[:, np.searchsorted(mixed.frequencies, 0.25 / along)] / kept[0].max())
    return f"{along:.1f} cells wide and {across:.1f} slices high"
