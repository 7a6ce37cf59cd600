"""The LoDoPaB-CT data set of Leuschner, Schmidt and Otero Baguer, from its official HDF5 files."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from learnfbp.data.source import Source, resized
from learnfbp.geometry import MAX_VIEWS, ParallelGeometry
from learnfbp.system.checks import InputError, LearnFBPWarning, flag, whole_number
from learnfbp.system.files import PathLike, reading

MU_MAX = 81.35858  # The attenuation, per metre, that a value of one stands for.
SIZE, WIDTH, VIEWS, CELLS = 362, 0.26, 1000, 513
_SHAPES = {"ground_truth": (SIZE, SIZE), "observation": (VIEWS, CELLS)}
_SAMPLES_A_FILE = 128
_HOME = "https://doi.org/10.5281/zenodo.3384092"
_PATIENT_LIST = "patient_ids_rand_train.csv"
_BY_PATIENT = "a tenth of the training split's patients is held out in its place."
_BY_SLICE = (
    "a tenth of the training split is held out in its place. It shares its patients with training, so the validation "
    f"scores are too high, but not the test's. With the set's {_PATIENT_LIST} there, whole patients are held out."
)


def lodopab_geometry(image_size: int = SIZE, angles: int = VIEWS, detectors: int = CELLS) -> ParallelGeometry:
    """Return the scanner of LoDoPaB-CT, in metres. Other counts sample the same field of view.

    Args:
        image_size: The pixels along each side.
        angles: The number of views.
        detectors: The number of cells.

    Returns:
        Parallel rays on a half circle, for an image that is 0.26 m wide.
    """
    size, cells = whole_number("image_size", image_size), whole_number("detectors", detectors)
    views = (np.arange(whole_number("angles", angles, most=MAX_VIEWS)) + 0.5) * np.pi / angles
    return ParallelGeometry(size, views, cells, WIDTH / size, WIDTH * math.sqrt(2) / cells)


def from_lodopab_axes(image: np.ndarray) -> np.ndarray:
    """Turn images indexed [..., x, y] into our [..., row, column]."""
    return np.ascontiguousarray(np.swapaxes(image, -1, -2)[..., ::-1, :])


class LoDoPaB(Source):
    """LoDoPaB-CT, or whichever of its files are present.

    If the validation or the test split is missing, a tenth of the training split's patients stands in for it, with a
    warning. That needs the set's list of patients. Without the list, only validation gets a stand-in, of single slices.

    Args:
        root: The folder into which the archives were unpacked. Subfolders are searched too.
        observations: Use the official low-dose observations, at `lodopab_geometry()`. If false, the ground truth is
            resized, projected and given noise like any other image, as in Kabri et al.
        **sizes: The limits of `Source`.
    """

    geometry_advice = "Use geometry=lodopab, or simulate other scans with data.observations=false."
    splits_that_set_the_noise = ()

    def __init__(self, root: PathLike, observations: bool = False, **sizes: int | None) -> None:
        super().__init__(**sizes)
        self.root = Path(root).expanduser()
        self.geometry = lodopab_geometry() if flag("data.observations", observations) else None
        self._kinds = list(_SHAPES) if observations else ["ground_truth"]
        self._index: dict[str, tuple[list[dict[str, Path]], np.ndarray]] = {}
        self._stand_in_notes: list[str] = []

    def notes(self) -> list[str]:
        return list(self._stand_in_notes)

    def available(self, split: str) -> int:
        return len(self._samples(split)[1])

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return resized(torch.from_numpy(from_lodopab_axes(self._read("ground_truth", split, indices))), size)

    def observations(self, split: str, indices: Sequence[int]) -> Tensor:
        return torch.from_numpy(self._read("observation", split, indices))

    def _files(self, split: str) -> list[dict[str, Path]]:
        """Return the files of a split. With observations, only pairs of a ground truth and an observation count."""
        found = {
            kind: {path.stem[-3:]: path for path in sorted(self.root.rglob(f"{kind}_{split}_[0-9][0-9][0-9].hdf5"))}
            for kind in self._kinds
        }
        numbers = sorted(set.intersection(*(set(paths) for paths in found.values())))
        return [{kind: found[kind][number] for kind in self._kinds} for number in numbers]

    def _samples(self, split: str) -> tuple[list[dict[str, Path]], np.ndarray]:
        """Return the files of a split, and the number of the file and the row of each sample."""
        if split not in self._index:
            own = self._files(split)
            files = own or self._files("train")
            counts = [min(_count_rows(kind, path) for kind, path in pair.items()) for pair in files]
            places = np.array([(number, row) for number, count in enumerate(counts) for row in range(count)])
            archives = " and ".join(f"{kind}_{split}.zip" for kind in self._kinds)
            lack, held_out = f"{self.root} lacks the {split} split of LoDoPaB-CT", ""
            missing = [other for other in ("test", "validation") if not self._files(other)]
            if len(places) and missing and (split == "train" or not own):
                patients = self._patients(files, places, len(missing))
                if patients is None and split == "test":
                    raise InputError(
                        f"{lack}, and a stand-in would share its patients with training. Download {archives} from "
                        f"{_HOME} and unpack there, or add {_PATIENT_LIST} and files of three or more patients."
                    )
                if patients is None:
                    owners, missing = np.arange(len(places)), [other for other in missing if other != "test"]
                else:
                    owners = patients
                places = places[_stand_ins(owners, missing)[split]]
                held_out = _BY_SLICE if patients is None else _BY_PATIENT
            if not len(places):
                without = " With data.observations=false, the ground truth alone is." if self.geometry else ""
                raise InputError(
                    f"{lack}. Download {archives} from {_HOME} and unpack there, "
                    f"or set data.root. The first few files are enough.{without}"
                )
            if not own:
                self._stand_in_notes.append(f"{lack} ({archives}), so {held_out}")
                warnings.warn(self._stand_in_notes[-1], LearnFBPWarning, stacklevel=2)
            self._index[split] = files, places
        return self._index[split]

    def _patients(self, files: list[dict[str, Path]], places: np.ndarray, stand_ins: int) -> np.ndarray | None:
        """Return the patient of each training sample, or None without a list of more than `stand_ins` patients."""
        if (path := next(self.root.rglob(_PATIENT_LIST), None)) is None:
            return None
        with reading(path, "a list of patients"):
            listed = np.array(path.read_text("utf-8-sig").split(), float)
        numbers = np.array([int(pair["ground_truth"].stem[-3:]) for pair in files])
        lines = numbers[places[:, 0]] * _SAMPLES_A_FILE + places[:, 1]
        if lines.max() >= len(listed):
            raise InputError(f"{path} has {len(listed)} lines, too few for the files beside it. Download it again.")
        return listed[lines] if len(set(listed[lines])) > stand_ins else None

    def _read(self, kind: str, split: str, indices: Sequence[int]) -> np.ndarray:
        files, places = self._samples(split)
        samples = np.empty((len(indices), *_SHAPES[kind]), np.float32)
        for sample, (number, row) in zip(samples, places[list(indices)], strict=True):
            # Opened for each read, since an open HDF5 file must not cross a fork.
            with reading(path := files[number][kind], "a LoDoPaB file"), h5py.File(path) as file:
                sample[:] = file["data"][row]
            if not np.isfinite(sample).all():
                raise InputError(f"{path} has NaN or infinite values. Download it again.")
        return samples


def _stand_ins(owners: np.ndarray, missing: list[str]) -> dict[str, np.ndarray]:
    """Return a mask of the samples for each missing split, and for training.

    `owners` has each sample's patient. Each missing split takes the last tenth of the remaining patients.
    """
    left, chosen = np.unique(owners), {}
    for split in missing:
        left, held_out = np.split(left, [len(left) - math.ceil(len(left) / 10)])
        chosen[split] = np.isin(owners, held_out)
    return chosen | {"train": np.isin(owners, left)}


def _count_rows(kind: str, path: Path) -> int:
    with reading(path, "a LoDoPaB file"), h5py.File(path) as file:
        data = file["data"]
        if data.shape[1:] != _SHAPES[kind]:
            raise InputError(f"{path} holds samples of shape {data.shape[1:]}, and LoDoPaB's have {_SHAPES[kind]}.")
        count = len(data)
        while count and not data[count - 1].any():  # The last file of a split is filled up with zeros.
            count -= 1
        return count
