"""Data sets of measured scans: alone, or each with a target."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from learnfbp.data import SPLITS, USUAL_SHARES, Source, checked_shares, divide
from learnfbp.estimation import slice_variances
from learnfbp.filters import Filter, clean_window
from learnfbp.geometry import Geometry
from learnfbp.measured.matching import mismatch
from learnfbp.measured.opening import Flags, Paths, expanded, opened
from learnfbp.models import FBP
from learnfbp.scans import Reconstruction, open_images, shifted
from learnfbp.system.cache import ScratchFile
from learnfbp.system.checks import InputError, require_memory, whole_number
from learnfbp.system.progress import track

Read = Callable[[int, int], Tensor]
_TRIED_SLICES = 5  # A pair is checked on the slice of most variance among so many.
_SAME_AXIS, _SAME_ANGLE = 0.02, 1e-3  # In cells, and in radians.
_OF_THE_MODEL = ("Geometry:", "Interpolation:", "Filter:")  # These notes of a scan do not hold in training.
_BYTES_A_VALUE = 64  # The memory that training takes for each value of a cone's sinogram.


class _Sample(NamedTuple):
    """Some slices of one scan. A cone is one sample."""

    scan: int
    slices: range


class _Kept:
    """Caches the array of each sample in a temporary file, so that the memory does not grow with the data."""

    def __init__(self, make: Callable[[_Sample], Tensor]) -> None:
        self._make, self._file = make, ScratchFile(0, "Keeping the corrected scans")
        self._places: dict[_Sample, tuple[int, tuple[int, ...]]] = {}

    def __call__(self, sample: _Sample) -> Tensor:
        if sample not in self._places:
            values = np.ascontiguousarray(self._make(sample), np.float32)
            place = self._file.seek(0, 2)
            self._file.write(values.data)
            self._places[sample] = place, values.shape
        place, shape = self._places[sample]
        values = np.empty(shape, np.float32)
        self._file.seek(place)
        self._file.read_into(values.data)
        return torch.from_numpy(values)


class Scans(Source):
    """Noisy scans with no ground truth, for a loss that needs none. Each slice is a sample, or each scan of a cone.

    Nothing is scored, so every split has all samples. All scans must have the same angles and cells. Where an
    axis differs from the geometry's, the views are shifted.

    Args:
        scans: A scan in any format that `reconstruct` reads, a pattern with `*`, or a list of those.
        geometry: The rays and the image. By default those of the first scan.
        options: Flags of `reconstruct`, such as `{"values": "intensities", "angle_range": [0, 179]}`.
        slices: Take so many neighbouring slices as one sample, for a model across slices.
        **sizes: The limits of `Source`.
    """

    geometry: Geometry
    geometry_advice = "Use geometry=file."
    has_truth = False
    splits_that_set_the_noise = ()

    def __init__(
        self,
        scans: Paths,
        geometry: Geometry | None = None,
        options: Flags = None,
        slices: int | None = None,
        **sizes: int | None,
    ) -> None:
        super().__init__(**sizes)
        self._paths = expanded("data.scans", scans)
        self._plans = [opened(path, options) for path in track(self._paths, "Correcting scans")]
        self.geometry, self.slices = geometry or self._plans[0].geometry, slices
        for path, plan in zip(self._paths, self._plans, strict=True):
            self._check_rays(path, self._part_of(plan)[0])
        if self.geometry.couples_slices:
            values = int(np.prod(self.geometry.sinogram_shape))
            require_memory(_BYTES_A_VALUE * values, "Training on a whole cone", "Bin or crop the scans.")
        self._groups = [samples for number in range(len(self._plans)) if (samples := self._samples_of(number))]
        if not self._groups:
            raise InputError(f"No scan has {slices} slices. Lower data.slices.")
        self._splits = {split: [sample for samples in self._groups for sample in samples] for split in SPLITS}
        self._sinograms = _Kept(self._corrected)

    def _part_of(self, plan: Reconstruction) -> tuple[Geometry, range]:
        """Return the rays and the rows of a scan that are used. The geometry may have only some rows of a cone."""
        rows = plan.scan.shape[0]
        if self.geometry.couples_slices and self.geometry.sinogram_shape[0] < rows and not self.has_truth:
            return plan.geometry.thin_part(self.geometry.sinogram_shape[0], None, rows)
        return plan.geometry, range(rows)

    def _check_rays(self, path: Path, own: Geometry) -> None:
        wanted = self.geometry
        if own.sinogram_shape == wanted.sinogram_shape and np.allclose(own.angles, wanted.angles, 0, _SAME_ANGLE):
            image = {
                name: value
                for name, value in wanted.to_dict().items()
                if name in ("image_size", "pixel_size", "slices")
            }
            if own.replace(angles=wanted.angles, axis=wanted.axis, **image).matches(wanted):
                return
        raise InputError(
            f"{path} has other rays than the geometry: {own}, against {wanted}. "
            "All scans need the same angles, cells and spacing. Use geometry=file, and leave out those that differ."
        )

    def _samples_of(self, number: int) -> list[_Sample]:
        rows = self._part_of(self._plans[number])[1]
        depth = len(rows) if self.geometry.couples_slices else whole_number("data.slices", self.slices or 1)
        return [_Sample(number, rows[first : first + depth]) for first in range(0, len(rows) - depth + 1, depth)]

    def _corrected(self, sample: _Sample) -> Tensor:
        plan = self._plans[sample.scan]
        sinograms = plan.sinograms(sample.slices.start, sample.slices.stop)
        distance = self.geometry.axis - plan.geometry.axis
        return torch.from_numpy(shifted(sinograms.numpy(), distance)) if abs(distance) > _SAME_AXIS else sinograms

    def _stacked(self, read: Callable[[_Sample], Tensor], split: str, indices: Sequence[int]) -> Tensor:
        stacks = torch.stack([read(self._splits[split][index]) for index in indices])
        return stacks if self.slices or self.geometry.couples_slices else stacks[:, 0]

    def notes(self) -> list[str]:
        counts = ", ".join(f"{len(samples)} for {split}" for split, samples in self._splits.items())
        return [
            *(note for note in self._plans[0].notes if not note.startswith(_OF_THE_MODEL)),
            f"Corrected {len(self._plans)} scans, the first as above. Samples: {counts}.",
        ]

    def available(self, split: str) -> int:
        return len(self._splits[split])

    def observations(self, split: str, indices: Sequence[int]) -> Tensor:
        return self._stacked(self._sinograms, split, indices)

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        """Return zeros, since there is no ground truth. Nothing is scored against them."""
        return torch.zeros(len(indices), size, size)

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        return torch.zeros(len(indices), slices, size, size)


class Pairs(Scans):
    """Measured scans, each with a better scan of the same object, or with its image.

    A better scan is reconstructed with the best window for data without noise. The noise of that image lowers the
    scores, but does not bias the learned model.

    Args:
        scans: As for `Scans`.
        better: The better scans, in the same order. They may have other views.
        images: The target images, in place of `better`: TIFF, .npy or HDF5, as `reconstruct` writes them.
        geometry: As for `Scans`.
        options: As for `Scans`: the flags of `reconstruct`, with `_` for `-`.
        slices: As for `Scans`.
        split: The shares of training, validation and test. All samples of a scan stay in one split.
        better_options: The flags for the better scans. By default they are `options`.
        **sizes: The limits of `Source`.
    """

    has_truth = True

    def __init__(
        self,
        scans: Paths,
        better: Paths | None = None,
        images: Paths | None = None,
        geometry: Geometry | None = None,
        options: Flags = None,
        better_options: Flags = None,
        slices: int | None = None,
        split: Sequence[float] = USUAL_SHARES,
        **sizes: int | None,
    ) -> None:
        if (better is None) == (images is None):
            raise InputError("Give the targets either as data.better, for better scans, or as data.images.")
        key = "data.images" if better is None else "data.better"
        targets, count = expanded(key, better or images or []), len(expanded("data.scans", scans))
        if len(targets) != count:
            raise InputError(f"There are {count} scans and {len(targets)} targets. Give one in {key} for each scan.")
        shares = checked_shares(split)
        super().__init__(scans, geometry, options, slices, **sizes)
        self._splits = dict(zip(SPLITS, divide(self._groups, shares), strict=True))
        open_target = (
            self._stored if better is None else partial(self._reconstructed, options=better_options or options)
        )
        self._targets: list[Read] = []
        for number, path in enumerate(track(targets, "Opening targets")):
            read, shape = open_target(path)
            self._targets.append(read)
            if problem := self._problem(number, shape):
                raise InputError(f"{self._paths[number]} and {path} do not match: {problem}.")
        self._truths = _Kept(self._truth)

    def _stored(self, path: Path) -> tuple[Read, tuple[int, ...]]:
        stored = open_images(path)
        return lambda start, stop: torch.from_numpy(stored.read(slice(start, stop))), stored.shape

    def _reconstructed(self, path: Path, options: Flags) -> tuple[Read, tuple[int, ...]]:
        plan: Reconstruction = opened(path, options)
        own, fbp = plan.geometry, cast(FBP, plan.model)
        depth = {"slices": self.geometry.image_shape[0]} if own.couples_slices else {}
        plan.geometry = own.replace(image_size=self.geometry.image_size, pixel_size=self.geometry.pixel_size, **depth)
        steps = FBP(plan.geometry, **fbp.plan.options).plan
        plan.model = FBP(plan.geometry, Filter.on(steps, clean_window(steps)), **steps.options)
        return plan.images, (plan.geometry.slices_from(plan.scan.shape[0]), *plan.geometry.plane.image_shape)

    def _truth(self, sample: _Sample) -> Tensor:
        slices = range(self.geometry.image_shape[0]) if self.geometry.couples_slices else sample.slices
        if not (images := self._targets[sample.scan](slices.start, slices.stop)).isfinite().all():
            raise InputError(f"The target of {self._paths[sample.scan]} has NaN or infinite values. Replace them.")
        return images

    def _problem(self, number: int, shape: tuple[int, ...]) -> str | None:
        geometry, rows = self.geometry, self._plans[number].scan.shape[0]
        if shape != (wanted := (geometry.slices_from(rows), *geometry.plane.image_shape)):
            return f"the scan gives images of shape {wanted}, and the target has {shape}. Check geometry.image_size"
        tried = self._samples_of(number)[:: max(1, rows // (self.slices or 1) // _TRIED_SLICES)]
        if not tried:
            return None
        fullest = max(tried, key=lambda sample: float(slice_variances(self._sinograms(sample)).max()))
        return mismatch(self._sinograms(fullest), self._truth(fullest), geometry)

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self._stacked(self._truths, split, indices)

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        return self._stacked(self._truths, split, indices)
