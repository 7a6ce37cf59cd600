"""Any folder of images as a data set."""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.data import dicom, image_files
from learnfbp.data.source import SPLITS, Source, resized
from learnfbp.data.splitting import USUAL_SHARES, checked_shares, divide
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, natural_order
from learnfbp.system.progress import track


class Slice(NamedTuple):
    """The location of one image: its file, the file's format, its frame, and its place in a DICOM series."""

    path: Path
    kind: str
    frame: int
    place: dicom.Place | None


def checked_folder(root: PathLike, key: str = "data.root") -> Path:
    """Return the value of a `key`, if it is a folder."""
    if not (folder := Path(root).expanduser()).is_dir():
        raise InputError(f"{folder} is not a folder. Set {key} to a folder of images.")
    return folder


def files_under(root: Path) -> list[Path]:
    """Return the files in a folder and its subfolders, without hidden ones."""
    paths, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        is_new = (real := Path(folder).resolve()) not in seen  # A link may lead in a circle.
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if is_new and not name.startswith((".", "__MACOSX")))
        paths += [Path(folder, name) for name in names if is_new and not name.startswith(".")]
    return sorted(paths, key=natural_order)


class ImageFolder(Source):
    """The DICOM, TIFF, PNG and .npy images in a folder and its subfolders.

    Neighbouring slices look alike, so a patient, or else a subfolder, stays in one split. With two such groups, the
    smaller is the test split. A single group is cut into three ranges of neighbouring slices.

    Args:
        root: The folder.
        split: The shares of training, validation and test.
        **sizes: The limits of `Source`.
    """

    splits_that_set_the_noise = SPLITS

    def __init__(self, root: PathLike, split: Sequence[float] = USUAL_SHARES, **sizes: int | None) -> None:
        super().__init__(**sizes)
        self.root, shares = checked_folder(root), checked_shares(split)
        self._skipped: Counter[str] = Counter()
        self._splits = dict(zip(SPLITS, divide(self._find_groups(), shares), strict=True))
        if self._splits["train"] or self._splits["test"]:
            image_files.warn_about_sinogram(*(self._splits["train"] or self._splits["test"])[0][:3])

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

    def _find_groups(self) -> list[list[Slice]]:
        found: dict[tuple[str | None, Path], list[Slice]] = defaultdict(list)
        for path in track(files_under(self.root), "Listing images"):
            if path.is_file() and (kind := image_files.kind_of(path)):
                places, patient, skipped, _ = image_files.inspect(path, kind)
                self._skipped.update([skipped] if skipped else [])
                # De-identified sets often give everyone the same name, so the folder is kept as a second choice.
                for frame, place in enumerate(places):
                    found[patient, path.parent].append(Slice(path, kind, frame, place))
        patients = {patient for patient, _ in found}
        merged: dict[str | Path, list[Slice]] = defaultdict(list)
        for (patient, parent), slices in found.items():
            merged[patient if patient and len(patients) > 1 else parent] += slices
        if not merged:
            others = f" {self._about_skipped()}" if self._skipped else ""
            raise InputError(f"{self.root} has no DICOM, TIFF, PNG or .npy images to use.{others} Check data.root.")
        return [in_anatomical_order(slices) for slices in merged.values()]

    def _about_skipped(self) -> str:
        listing = ", ".join(f"{count} {what}" for what, count in self._skipped.most_common())
        reason = f" that are no CT slices: {listing}" if listing else ""
        return f"Skipped {self._skipped.total()} files{reason}."


def in_anatomical_order(slices: list[Slice]) -> list[Slice]:
    """Sort DICOM slices along the body, since their names may have any order. Other images keep theirs."""
    ordered = [one for one in slices if not one.place]
    placed = sorted(((one.place, one) for one in slices if one.place), key=lambda pair: pair[0])
    for _, pairs in itertools.groupby(placed, key=lambda pair: pair[0].frame_of_reference):
        places, series = zip(*pairs, strict=True)
        ordered += series[:: -1 if places[0].instance > places[-1].instance else 1]  # In the direction of the scan.
    return ordered
