"""Any folder of images as a data set."""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, real_number
from learnfbp.data import dicom, image_files
from learnfbp.data.source import SPLITS, Source, resized
from learnfbp.files import PathLike, natural_order
from learnfbp.progress import track


class _Slice(NamedTuple):
    path: Path
    kind: str
    frame: int
    place: dicom.Place | None


class ImageFolder(Source):
    """The DICOM, TIFF, PNG and .npy images in a folder and its subfolders.

    Neighbouring slices look alike, so a patient, or else a subfolder, stays in one split. With two of them, the
    smaller is the test split. A single one is cut into three runs of neighbouring slices.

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
        self._skipped: Counter[str] = Counter()
        self._splits = dict(zip(SPLITS, _divide(self._find_groups(), np.array(split) / sum(split)), strict=True))

    def notes(self) -> list[str]:
        counts = ", ".join(
            f"{min(len(some), self.limits[split] or len(some))} for {split}" for split, some in self._splits.items()
        )
        return [f"Found {sum(map(len, self._splits.values()))} images, and used {counts}. {self._about_skipped()}"]

    def available(self, split: str) -> int:
        return len(self._splits[split])

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        chosen = (self._splits[split][index] for index in indices)
        arrays = (image_files.read(one.path, one.kind, one.frame) for one in chosen)
        return torch.stack([resized(torch.from_numpy(array), size) for array in arrays])

    def _find_groups(self) -> list[list[_Slice]]:
        paths, seen = [], set()
        for folder, subfolders, names in os.walk(self.root, followlinks=True):
            is_new = (real := Path(folder).resolve()) not in seen  # A link may lead in a circle.
            seen.add(real)
            subfolders[:] = sorted(name for name in subfolders if is_new and not name.startswith((".", "__MACOSX")))
            paths += [Path(folder, name) for name in names if is_new and not name.startswith(".")]
        found: dict[tuple[str | None, Path], list[_Slice]] = defaultdict(list)
        for path in track(sorted(paths, key=natural_order), "Listing images"):
            if path.is_file() and (kind := image_files.kind_of(path)):
                places, patient, skipped = image_files.inspect(path, kind)
                self._skipped.update([skipped] if skipped else [])
                # De-identified sets often give everyone the same name, so the folder is kept as a second choice.
                for frame, place in enumerate(places):
                    found[patient, path.parent].append(_Slice(path, kind, frame, place))
        patients = {patient for patient, _ in found}
        merged: dict[str | Path, list[_Slice]] = defaultdict(list)
        for (patient, parent), slices in found.items():
            merged[patient if patient and len(patients) > 1 else parent] += slices
        if not merged:
            others = f" {self._about_skipped()}" if self._skipped else ""
            raise InputError(f"{self.root} has no DICOM, TIFF, PNG or .npy images to use.{others} Check data.root.")
        return [_in_anatomical_order(slices) for slices in merged.values()]

    def _about_skipped(self) -> str:
        listing = ", ".join(f"{count} {what}" for what, count in self._skipped.most_common())
        reason = f" that are no CT slices: {listing}" if listing else ""
        return f"Skipped {self._skipped.total()} files{reason}."


def _in_anatomical_order(slices: list[_Slice]) -> list[_Slice]:
    """Sort DICOM slices along the body, since their names may have any order. Other images keep theirs."""
    ordered = [one for one in slices if not one.place]
    placed = sorted(((one.place, one) for one in slices if one.place), key=lambda pair: pair[0])
    for _, pairs in itertools.groupby(placed, key=lambda pair: pair[0].frame_of_reference):
        places, series = zip(*pairs, strict=True)
        ordered += series[:: -1 if places[0].instance > places[-1].instance else 1]  # In the direction of the scan.
    return ordered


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
