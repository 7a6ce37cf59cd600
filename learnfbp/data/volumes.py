"""A folder of volumes as a data set, cut into blocks."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.data import image_files, nifti
from learnfbp.data.folder import Slice, checked_folder, files_under, in_anatomical_order
from learnfbp.data.source import SPLITS, Source
from learnfbp.data.splitting import USUAL_SHARES, checked_shares, divide
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike
from learnfbp.system.progress import track

USUAL_SLICES = 16
_KEPT_BYTES = 2**27  # The size of the cache of recent slices, from which the next blocks are likely to be cut.


class _Volume(NamedTuple):
    slices: list[Slice]
    shape: tuple[int, ...]
    patient: str | None


class _Block(NamedTuple):
    volume: _Volume
    corner: tuple[int, ...]


def _starts(length: int, side: int) -> range:
    """Return the starts of adjacent blocks of length `side`, centred within `length`."""
    return range(length % side // 2, length - side + 1, side)


class Volumes(Source):
    """The volumes in a folder and its subfolders, cut into blocks of the geometry's size, voxel for voxel.

    A volume is a TIFF stack, a NIfTI or .npy file, a DICOM series, or a subfolder of single images. A patient, or else
    a volume, stays in one split, as for `ImageFolder`. Blocks do not overlap.

    Args:
        root: The folder, or one file.
        slices: The slices in a block. A cone takes as many as its geometry has.
        split: The shares of training, validation and test.
        **sizes: The limits of `Source`.
    """

    splits_that_set_the_noise = SPLITS

    def __init__(
        self, root: PathLike, slices: int = USUAL_SLICES, split: Sequence[float] = USUAL_SHARES, **sizes: int | None
    ) -> None:
        super().__init__(**sizes)
        self.root, self.slices, self._shares = Path(root).expanduser(), slices, checked_shares(split)
        self._kept: dict[Slice, np.ndarray] = {}
        self._volumes = self._find([self.root] if self.root.is_file() else files_under(checked_folder(root)))
        self._splits: dict[str, list[_Block]] = {split: [] for split in SPLITS}
        self._about_blocks = ""

    def _find(self, paths: list[Path]) -> list[_Volume]:
        found: dict[tuple[str | None, str | Path], list[Slice]] = defaultdict(list)
        for path in track(paths, "Listing volumes"):
            if path.is_file() and (kind := "NIfTI" if nifti.is_nifti(path) else image_files.kind_of(path)):
                places, patient, _, series = image_files.inspect(path, kind)
                owner = series or (path if len(places) > 1 else path.parent)
                found[patient, owner] += [Slice(path, kind, frame, place) for frame, place in enumerate(places)]
        stacks = [(in_anatomical_order(slices), patient) for (patient, _), slices in found.items() if len(slices) > 1]
        if not stacks:
            raise InputError(f"{self.root} has no TIFF, DICOM, NIfTI or .npy volume. Check data.root.")
        return [_Volume(slices, (len(slices), *self._read(slices[0]).shape), patient) for slices, patient in stacks]

    def prepare_volumes(self, slices: int, size: int) -> None:
        groups: dict[str | int, list[_Block]] = defaultdict(list)
        has_patients, used = len({volume.patient for volume in self._volumes}) > 1, 0
        for number, volume in enumerate(self._volumes):
            if corners := list(itertools.product(*map(_starts, volume.shape, (slices, size, size)))):
                groups[volume.patient if has_patients and volume.patient else number] += [
                    _Block(volume, corner) for corner in corners
                ]
                used += 1
        if not groups:
            raise InputError(
                f"No volume in {self.root} holds a block of {slices} x {size} x {size}: the first has the shape "
                f"{self._volumes[0].shape}. Lower geometry.image_size, and data.slices or a cone's geometry.slices."
            )
        self._splits = dict(zip(SPLITS, divide(list(groups.values()), self._shares), strict=True))
        for blocks in self._splits.values():  # So that the first few are spread over all volumes.
            blocks[:] = [blocks[index] for index in np.random.default_rng(0).permutation(len(blocks))]
        counts = ", ".join(f"{len(blocks)} for {split}" for split, blocks in self._splits.items())
        self._about_blocks = f"Cut {used} volumes into blocks of {slices} x {size} x {size}: {counts}."
        if used < len(self._volumes):
            self._about_blocks += f" Skipped {len(self._volumes) - used} that are smaller than a block."

    def notes(self) -> list[str]:
        return [self._about_blocks]

    def available(self, split: str) -> int:
        return len(self._splits[split])

    def _read(self, one: Slice) -> np.ndarray:
        if one not in self._kept:
            image = image_files.read_whole(one.path, one.kind, one.frame)
            while self._kept and len(self._kept) * image.nbytes > _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
            self._kept[one] = image
        return self._kept[one]

    def _cut(self, block: _Block, numbers: range, size: int) -> np.ndarray:
        (first, top, left), parts = block.corner, []
        for one in block.volume.slices[first + numbers.start : first + numbers.stop]:
            if (image := self._read(one)).shape != block.volume.shape[1:]:
                raise InputError(f"{one.path} has another shape than the slices before it. Move it to another folder.")
            parts.append(image[top : top + size, left : left + size].copy())
        return np.stack(parts)

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        blocks = [self._cut(self._splits[split][index], range(slices), size) for index in indices]
        return torch.from_numpy(np.stack(blocks))

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self.volumes(split, indices, 1, size)[:, 0]
