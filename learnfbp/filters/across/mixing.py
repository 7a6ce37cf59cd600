"""`auto` on a volume: filter each slice with its neighbours, within a bounded reach."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters.across.analysis import Analysed, are_related, measure_bands
from learnfbp.filters.across.weights import MixSolver, noise_costs
from learnfbp.filters.auto import auto_window
from learnfbp.filters.closed_forms import clean_window
from learnfbp.geometry import Geometry

_REACHES = (5, 32)  # The least and the most slices on each side. The most gains about 0.4 dB over the least.
_NEIGHBOURS_VALUES = 2**25  # Within these limits, the neighbours hold this many values.
_GROUPS_IN_REACH = 3  # Slices are measured in groups, of which this many fit in the reach.
_FEWEST_RELATED = 1 / 4  # A slice that shares signal in a smaller share of the bands is filtered alone.
_VIEWS_AT_ONCE = 32  # So many stay in the cache while the slices are summed.


def reach_across(geometry: Geometry) -> int:
    """Return how many slices on each side `auto` may read."""
    return int(np.clip(_NEIGHBOURS_VALUES // (2 * geometry.views * geometry.detectors), *_REACHES))


class Mix(NamedTuple):
    """The weights with which a slice and its neighbours are summed.

    Attributes:
        own: The index of the slice.
        numbers: The indices of the slices that are summed.
        frequencies: Along the cells, in cycles per cell.
        weights: (slices, frequencies).
    """

    own: int
    numbers: range
    frequencies: np.ndarray
    weights: np.ndarray

    def _at(self, frequencies: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(frequencies, self.frequencies, row) for row in self.weights])

    def applied(self, spectra: Mapping[int, Tensor], cells: int) -> Tensor:
        """Return the mixed sinogram, from the `mirrored_spectra` of the slices."""
        pairs = [torch.view_as_real(spectra[number]).flatten(1) for number in self.numbers]
        weights = torch.from_numpy(self._at(np.linspace(0, 0.5, spectra[self.own].shape[-1])))
        factors, parts = weights.repeat_interleave(2, dim=-1).to(pairs[0]), []
        for views in zip(*(one.split(_VIEWS_AT_ONCE) for one in pairs), strict=True):
            total = views[0] * factors[0]
            for other, factor in zip(views[1:], factors[1:], strict=True):
                total.addcmul_(other, factor)
            parts.append(torch.fft.irfft(torch.view_as_complex(total.unflatten(1, (-1, 2))))[:, :cells])
        return torch.cat(parts)

    def response(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the frequency response (across, along), in cycles per slice and per cell."""
        distances = np.array(self.numbers) - self.own
        return np.cos(2 * np.pi * across[:, None] * distances) @ self._at(along)


class Mixed(NamedTuple):
    """One slice after the filter across the slices.

    Attributes:
        sinogram: The weighted sum of the slice and its neighbours.
        window: The window with which to reconstruct that sum.
        mix: The weights of the sum.
        unmixed: The slice as it was measured.
    """

    sinogram: Tensor
    window: Tensor
    mix: Mix
    unmixed: Tensor

    def response(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return the response of the mix and the window together."""
        window = np.interp(along, np.linspace(0, 0.5, len(self.window)), self.window.numpy())
        return self.mix.response(across, along) * window


def stacked(slices: Sequence[Mixed]) -> tuple[Tensor, Tensor]:
    """Return the sinograms and the windows of some slices, as a plan takes them."""
    return torch.stack([one.sinogram for one in slices]), torch.stack([one.window for one in slices])[:, None]


def _alone(one: Analysed, number: int, plan: FBPPlan) -> Mixed:
    itself = Mix(number, range(number, number + 1), np.zeros(1), np.ones((1, 1)))
    return Mixed(one.sinogram, auto_window(one.power, plan), itself, one.sinogram)


def _neighbours(slices: Mapping[int, Analysed], number: int, reach: int) -> range:
    """Return the slices from which the covariances for the slice `number` are measured. A group shares them."""
    size = max(1, reach // _GROUPS_IN_REACH)
    group_first = number - number % size
    first = last = number
    while first - 1 in slices and first > group_first + size - 1 - reach:
        first -= 1
    while last + 1 in slices and last < group_first + reach:
        last += 1
    return range(first, last + 1)


def _mix_group(slices: Mapping[int, Analysed], numbers: list[int], around: range, plan: FBPPlan) -> list[Mixed]:
    near = [slices[number] for number in around]
    if len(near) == 1 or not any(slices[number].power.total.any() for number in numbers):
        return [_alone(slices[number], number, plan) for number in numbers]
    bands = measure_bands(near)
    solver = MixSolver(bands, float(np.median([one.power.uncertainty for one in near])))
    spectra = {number: slices[number].spectra for number in around}
    results = []
    for number in numbers:
        power, own = slices[number].power, number - around.start
        if not power.total.any() or are_related(bands, own).mean() < _FEWEST_RELATED:
            results.append(_alone(slices[number], number, plan))
            continue
        # The mean of a view is kept, and so are the slice's values.
        weights = np.vstack([np.eye(len(near))[own], solver.weights(own, noise_costs(bands, power, plan))])
        mix = Mix(number, around, np.append(0, bands.frequencies), weights.T)
        window = clean_window(plan, power.depth * plan.geometry.axis_spacing)
        results.append(Mixed(mix.applied(spectra, plan.geometry.detectors), window, mix, slices[number].sinogram))
    return results


def mix_slices(slices: Mapping[int, Analysed], numbers: range, plan: FBPPlan) -> list[Mixed]:
    """Filter some slices of a volume. One that shares no signal with its neighbours gets `auto` alone.

    `slices` has all within `reach_across` of them, under their numbers in the volume.
    """
    reach = reach_across(plan.geometry)
    groups = groupby(numbers, lambda number: _neighbours(slices, number, reach))
    return [one for around, group in groups for one in _mix_group(slices, list(group), around, plan)]
