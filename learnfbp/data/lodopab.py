"""The LoDoPaB-CT data set of Leuschner, Schmidt and Otero Baguer, from its official HDF5 files."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, LearnFBPWarning, flag, whole_number
from learnfbp.data.source import Source, resized
from learnfbp.files import PathLike, reading
from learnfbp.geometry import MAX_VIEWS, ParallelGeometry

MU_MAX = 81.35858  # The attenuation, per metre, that a value of one stands for.
SIZE, WIDTH, VIEWS, CELLS = 362, 0.26, 1000, 513
_SHAPES = {"ground_truth": (SIZE, SIZE), "observation": (VIEWS, CELLS)}


def lodopab_geometry(image_size: int = SIZE, angles: int = VIEWS, detectors: int = CELLS) -> ParallelGeometry:
    """Return the scanner of LoDoPaB-CT, in metres. Other numbers sample the same field of view."""
    size, cells = whole_number("image_size", image_size), whole_number("detectors", detectors)
    views = (np.arange(whole_number("angles", angles, most=MAX_VIEWS)) + 0.5) * np.pi / angles
    return ParallelGeometry(size, views, cells, WIDTH / size, WIDTH * math.sqrt(2) / cells)


def from_lodopab_axes(image: np.ndarray) -> np.ndarray:
    """Turn images indexed [..., x, y] into our [..., row, column]."""
    return np.ascontiguousarray(np.swapaxes(image, -1, -2)[..., ::-1, :])


class LoDoPaB(Source):
    """LoDoPaB-CT, or whichever of its files are present.

    If the validation or the test split is missing, the end of the training split stands in for it, with a warning.

    Args:
        root: The folder into which the archives were unpacked. Subfolders are searched too.
        observations: Use the official low-dose observations, at `lodopab_geometry()`. If false, the ground truth is
            resized, projected and given noise like any other image, as in Kabri et al.
        **sizes: The limits of `Source`.
    """

    def __init__(self, root: PathLike, observations: bool = False, **sizes: int | None) -> None:
        super().__init__(**sizes)
        self.root = Path(root).expanduser()
        self.geometry = lodopab_geometry() if flag("data.observations", observations) else None
        self._kinds = list(_SHAPES) if observations else ["ground_truth"]
        self._index: dict[str, tuple[list[dict[str, Path]], np.ndarray]] = {}

    def available(self, split: str) -> int:
        return len(self._samples(split)[1])

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return resized(torch.from_numpy(from_lodopab_axes(self._read("ground_truth", split, indices))), size)

    def observations(self, split: str, indices: Sequence[int]) -> Tensor:
        return torch.from_numpy(self._read("observation", split, indices))

    def _files(self, split: str) -> list[dict[str, Path]]:
        """Return the files of a split that have all their partners."""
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
            if split == "train" or not own:
                for missing in (other for other in ("test", "validation") if not self._files(other)):
                    kept = len(places) - math.ceil(len(places) / 10)
                    if missing == split:
                        places = places[kept:]
                        break
                    places = places[:kept]
            archives = " and ".join(f"{kind}_{split}.zip" for kind in self._kinds)
            lack = f"{self.root} lacks the {split} split of LoDoPaB-CT"
            if not len(places):
                raise InputError(
                    f"{lack}. Download {archives} from https://doi.org/10.5281/zenodo.3384092 and unpack there, "
                    "or set data.root. The first few files are enough."
                    + " With data.observations=false, the ground truth alone is."
                    * bool(self.geometry)
                )
            if not own:
                message = f"{lack} ({archives}), so a tenth of the training split is held out in its place."
                warnings.warn(message, LearnFBPWarning, stacklevel=2)
            self._index[split] = files, places
        return self._index[split]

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


def _count_rows(kind: str, path: Path) -> int:
    with reading(path, "a LoDoPaB file"), h5py.File(path) as file:
        data = file["data"]
        if data.shape[1:] != _SHAPES[kind]:
            raise InputError(f"{path} holds samples of shape {data.shape[1:]}, and LoDoPaB's have {_SHAPES[kind]}.")
        count = len(data)
        while count and not data[count - 1].any():  # The last file of a split is filled up with zeros.
            count -= 1
        return count
