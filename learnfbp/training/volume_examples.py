"""Recorrupted examples for a bank on a volume, from a few runs of neighbouring slices."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.estimation import slice_variances
from learnfbp.filters import Analysed, Mixed, analyse, mirrored_spectra, mix_slices, reach_across
from learnfbp.models import BANDS_A_SLICE, OFFSETS, VolumeBank, neighbours
from learnfbp.training.recorruption import AIR_VARIANCE, BandImages, Budget, kept_parts, slices_to_use
from learnfbp.validation import AddedNoise

_MOST_RUNS, _SHORTEST_RUN = 4, 4  # Each run also needs the slices around it reconstructed.
_CONE_MARGIN = 0.25  # A run of a cone takes this share more rows at each end.
_WHOLE_PIXELS = 2**20  # A volume with no more pixels than this is used whole.


class VolumeReader(NamedTuple):
    """A volume that is read on demand.

    Attributes:
        read: Returns the sinograms from a start to a stop.
        slices: The number of all slices.
        variances: The variance of some evenly spread sinograms, by the number of their slice.
    """

    read: Callable[[int, int], Tensor]
    slices: int
    variances: Mapping[int, float]

    @classmethod
    def of(cls, sinograms: Tensor) -> "VolumeReader":
        """Wrap (slices, views, cells)."""
        variances = dict(enumerate(slice_variances(sinograms).tolist()))
        return cls(lambda start, stop: sinograms[start:stop], len(sinograms), variances)

    def with_object(self) -> list[int]:
        """Return the slices in `variances` that show the object."""
        most = max(self.variances.values())
        return [number for number, variance in self.variances.items() if variance >= AIR_VARIANCE * most]


def chosen_runs(volume: VolumeReader, size: int) -> list[range]:
    """Return runs of slices that show the object, and one slice of air, so that the network knows air too."""
    wanted, with_object = slices_to_use(size), volume.with_object()
    if volume.slices <= wanted or volume.slices * size**2 <= _WHOLE_PIXELS:
        return [range(volume.slices)]
    count = min(_MOST_RUNS, len(with_object), math.ceil(wanted / _SHORTEST_RUN))
    length, runs = wanted // count, []
    for index in range(count):
        middle = with_object[(2 * index + 1) * len(with_object) // (2 * count)]
        first = min(max(middle - length // 2, 0), volume.slices - length)
        runs.append(range(first, first + length))
    if len(with_object) < len(volume.variances):
        emptiest = min(volume.variances, key=volume.variances.__getitem__)
        runs.append(range(emptiest, emptiest + 1))
    return runs


def _widened(run: range, reach: int, count: int) -> range:
    return range(max(0, run.start - reach), min(count, run.stop + reach))


def _mixed_alike(mixed: list[Mixed], noise: Mapping[int, Tensor]) -> list[Mixed]:
    """Filter noise across slices with the same weights as the scan."""
    spectra = {number: mirrored_spectra(one) for number, one in noise.items()}
    cells = mixed[0].sinogram.shape[-1]
    return [one._replace(sinogram=one.mix.applied(spectra, cells), unmixed=noise[one.mix.own]) for one in mixed]


def _with_target(pairs: Tensor, seen: list[int]) -> Tensor:
    """Turn (..., slices, rows, columns, 2) into the network's input for one slice, followed by its sharp image."""
    inputs = [pairs[..., index, :, :, :] for index in seen]
    return torch.cat([*inputs, inputs[0].sum(-1, keepdim=True)], dim=-1)


@torch.no_grad()
def recorrupted_run(
    bank: VolumeBank, volume: VolumeReader, run: range, allowed: Budget, generator: torch.Generator
) -> list[BandImages]:
    """Reconstruct a run of slices and some draws of noise. Of large images, keep some parts."""
    geometry = bank.geometry
    is_cone = geometry.couples_slices  # Its outer rows give no whole slices.
    imaged = _widened(run, bank.reach + is_cone * math.ceil(_CONE_MARGIN * len(run) + 1), volume.slices)
    plan = bank.plan.for_rows(len(imaged))
    needed = _widened(imaged, reach_across(geometry), volume.slices)
    slices: dict[int, Analysed] = {
        number: analyse(sinogram, geometry)
        for number, sinogram in zip(needed, volume.read(needed.start, needed.stop), strict=True)
    }
    mixed = mix_slices(slices, imaged, bank.plan)
    added = AddedNoise.of_analysed(list(slices.values()), geometry, generator)
    parts = kept_parts(geometry.image_size, allowed.share, generator)

    def cut(mixes: list[Mixed]) -> Tensor:
        pairs = bank.stages().images_of(mixes, plan).movedim(1, -1)
        return torch.stack([pairs[:, down, across] for down, across in parts])

    scans = cut(mixed)
    slices.clear()
    draws = (dict(zip(needed, added.draw(), strict=True)) for _ in range(allowed.draws))
    noises = torch.stack([cut(_mixed_alike(mixed, noise)) for noise in draws], dim=1)
    factors = added.factors_for(BANDS_A_SLICE * len(OFFSETS))
    count = scans.shape[1]
    first = max(0, (count - len(run)) // 2) if is_cone else run.start - imaged.start
    seen = [neighbours(index, range(count)) for index in range(count)[first : first + len(run)]]
    return [
        BandImages(_with_target(scan, indices), _with_target(noise, indices) * factors)
        for indices in seen
        for scan, noise in zip(scans, noises, strict=True)
    ]


def flipped_channel_order() -> Tensor:
    """Return the order of the network's inputs for a volume whose slices are reversed."""
    slices = torch.tensor([OFFSETS.index(-offset) for offset in OFFSETS])
    return (BANDS_A_SLICE * slices[:, None] + torch.arange(BANDS_A_SLICE)).flatten()
