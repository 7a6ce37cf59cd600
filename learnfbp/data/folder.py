"""Any folder of images as a data set."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, real_number
from learnfbp.data import image_files
from learnfbp.data.source import SPLITS, Source, resized
from learnfbp.files import PathLike, natural_order
from learnfbp.progress import track


class _Slice(NamedTuple):
    path: Path
    kind: str
    frame: int


class ImageFolder(Source):
    """The DICOM, TIFF, PNG and .npy images in a folder and its subfolders.

    Neighbouring slices look alike, so a patient, or else a subfolder, stays in one split. With two of them, the
    smaller is the test split. A single one is cut into three runs of consecutive files.

    Args:
        root: The folder.
        split: The shares of training, validation and test.
        **sizes: The limits of `Source`.
    """

    def __init__(self, root: PathLike, split: Sequence[float] = (0.64, 0.16, 0.2), **sizes: int | None) -> None:
        super().__init__(**sizes)
        self.root = Path(root).expanduser()
        if not self.root.is_dir():
            raise InputError(f"{self.root} is not a folder. Set data.root to a folder of images.")
        if not isinstance(split, Sequence) or len(split) != 3 or not sum(real_number("A share", s, 0) for s in split):
            raise InputError(f"data.split must be three shares, such as [0.64,0.16,0.2], not {split!r}.")
        self._splits = dict(zip(SPLITS, _divide(self._find_groups(), np.array(split) / sum(split)), strict=True))

    def available(self, split: str) -> int:
        return len(self._splits[split])

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        arrays = (image_files.read(*self._splits[split][index]) for index in indices)
        return torch.stack([resized(torch.from_numpy(array), size) for array in arrays])

    def _find_groups(self) -> list[list[_Slice]]:
        paths, seen = [], set()
        for folder, subfolders, names in os.walk(self.root, followlinks=True):
            is_new = (real := Path(folder).resolve()) not in seen  # A link may lead in a circle.
            seen.add(real)
            subfolders[:] = sorted(name for name in subfolders if is_new and not name.startswith((".", "__MACOSX")))
            paths += [Path(folder, name) for name in names if is_new and not name.startswith(".")]
        groups: dict[tuple[str | None, Path], list[_Slice]] = defaultdict(list)
        for path in track(sorted(paths, key=natural_order), "Listing images"):
            if path.is_file() and (kind := image_files.kind_of(path)):
                frames, patient = image_files.inspect(path, kind)
                # De-identified sets often give everyone the same name, so the folder is kept as a second choice.
                groups[patient, path.parent] += [_Slice(path, kind, frame) for frame in range(frames)]
        patients = {patient for patient, _ in groups}
        merged: dict[str | Path, list[_Slice]] = defaultdict(list)
        for (patient, parent), slices in groups.items():
            merged[patient if patient and len(patients) > 1 else parent] += slices
        if not any(merged.values()):
            raise InputError(f"{self.root} has no DICOM, TIFF, PNG or .npy images. Check data.root.")
        return [slices for slices in merged.values() if slices]


def _cut(items: list, shares: np.ndarray) -> list[list]:
    """Cut a list into runs, and leave none with a share empty if there are enough items. The last is served first."""
    counts = np.zeros(len(shares), int)
    counts[np.flatnonzero(shares)[::-1][: len(items)]] = 1
    while counts.sum() < len(items):
        counts[np.argmax(shares / shares.sum() * len(items) - counts)] += 1
    return [items[stop - count : stop] for count, stop in zip(counts, counts.cumsum(), strict=True)]


def _divide(groups: list[list[_Slice]], shares: np.ndarray) -> list[list[_Slice]]:
    if len(groups) >= np.count_nonzero(shares):
        # The largest groups go first, each to the split that is furthest below its share.
        splits: list[list[_Slice]] = [[], [], []]
        total = sum(map(len, groups))
        for left, group in zip(range(len(groups), 0, -1), sorted(groups, key=len, reverse=True), strict=True):
            wanted = [index for index in range(3) if shares[index]]
            empty = [index for index in wanted if not splits[index]]
            chosen = max(empty if len(empty) >= left else wanted, key=lambda i: shares[i] * total - len(splits[i]))
            splits[chosen] += group
        return splits
    larger, *smaller = sorted(groups, key=len, reverse=True)
    return [*_cut(larger, shares[:2]), smaller[0]] if smaller else _cut(larger, shares)
