"""Store a run's first test images under each method, and the filters for the first image. `compare` draws them."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tifffile

from learnfbp.data import DataModule, middle_slice
from learnfbp.evaluation.scores import reconstruction
from learnfbp.models import Reconstructor
from learnfbp.system.checks import require_memory
from learnfbp.system.files import PathLike, reading, write_arrays, written_whole

FILE, COUNT, TRUTH = "examples.npz", 3, "truth"
_WITHOUT_A_FILTER = ("tv", "total-variation")  # Runs of version 0.2.0 store the initial FBP's filter for these.


def folder_name(method: str) -> str:
    """Return the name of a method's folder in a run's `images`."""
    return re.sub(r"[^\w.-]|^\.", "_", method)


def write_examples(models: Mapping[str, Reconstructor], data: DataModule, folder: PathLike) -> None:
    """Write examples.npz. A volume gives its middle slice. A filter is a row of frequencies, and one for each curve."""
    arrays: dict[str, np.ndarray] = {}
    for index in range(min(COUNT, data.source.count("test"))):
        batch = data.batch("test", [index])
        images = {name: reconstruction(model, batch) for name, model in models.items()} | {TRUTH: batch.image}
        arrays |= {f"{index}/{name}": middle_slice(one[0]).float().numpy(force=True) for name, one in images.items()}
        for name, model in models.items() if index == 0 else ():
            if filters := list(model.filters_for(middle_slice(batch.noisy[0]), middle_slice(batch.clean[0])).values()):
                curves = [one.curves.mean(0) * one.frequencies for one in filters]
                arrays[f"filters/{name}"] = np.stack(
                    [one.numpy(force=True) for one in (filters[0].frequencies, *curves)]
                )
    with written_whole(Path(folder, FILE)) as partial, partial.open("wb") as stream:
        write_arrays(stream, arrays)


def _array(folder: Path, name: str) -> np.ndarray | None:
    if not (path := folder / FILE).exists():
        return None
    with reading(path, "a run's examples"), zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            return None
        require_memory(archive.getinfo(f"{name}.npy").file_size, f"Reading {path}", "Leave this run out.")
        with archive.open(f"{name}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def stored_filters(folder: Path, method: str) -> np.ndarray | None:
    """Return the frequencies and the curves of a method in a run, if it has any."""
    return None if method.rpartition("/")[2] in _WITHOUT_A_FILTER else _array(folder, f"filters/{method}")


def stored_image(folder: Path, method: str, index: int) -> np.ndarray | None:
    """Return one test image of a run under a method, or its `TRUTH`, if the run has kept it."""
    if not (path := folder / "images" / folder_name(method) / f"{index:05}.tif").exists():
        return _array(folder, f"{index}/{method}")
    with reading(path, "an image"):
        image = tifffile.imread(path)
    return image if image.ndim == 2 else image[len(image) // 2]
