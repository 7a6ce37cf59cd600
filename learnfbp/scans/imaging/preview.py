"""Write images as they come, in bounded memory, with a record of how they were made."""

import json
import math
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import PIL.Image
import tifffile

import learnfbp
from learnfbp.checks import InputError
from learnfbp.files import PathLike, check_output, folder_written_whole, written_whole
from learnfbp.geometry import Geometry

_CLASSIC_TIFF_BYTES = 2**32 - 2**25  # With room for the directories.
_DESCRIPTION = 270  # The TIFF tag.
_SLICE_FILE = re.compile(r"slice_[0-9]+\.tif")


class Volume(NamedTuple):
    """Images to write, and what is known about them.

    Attributes:
        images: One at a time.
        shape: (slices, N, N), or (N, N) for a single sinogram.
        numbers: Of the slices, in the scan.
        geometry: That of the model.
        unit: Of its lengths, if it is known.
        notes: How the images were made.
    """

    images: Iterator[np.ndarray]
    shape: tuple[int, ...]
    numbers: range
    geometry: Geometry
    unit: str | None
    notes: list[str]

    def record(self) -> dict[str, Any]:
        """Return how the images were made, ready for JSON."""
        return {
            "software": f"learnfbp {learnfbp.__version__}",
            "pixel_size": self.geometry.pixel_size,
            "unit": self.unit,
            "slices": [self.numbers.start, self.numbers.stop],
            "notes": self.notes,
            "geometry": self.geometry.to_dict(),
        }


def _tiff(path: Path, volume: Volume) -> None:
    """tifffile reads the shape from the first description, and ImageJ the unit from the last, so there are two."""
    geometry, count = volume.geometry, math.prod(volume.shape[:-2])
    unit = {"um": "micron", None: "pixel" if geometry.pixel_size == 1 else "unit"}.get(volume.unit, volume.unit)
    fits = 2**-31 < geometry.pixel_size < 2**31  # A resolution is a fraction of two 32-bit numbers.
    tifffile.imwrite(
        path,
        volume.images,
        shape=volume.shape,
        dtype=np.float32,
        bigtiff=4 * math.prod(volume.shape) > _CLASSIC_TIFF_BYTES,
        photometric="minisblack",
        resolution=(1 / geometry.pixel_size,) * 2 if fits else None,
        resolutionunit="NONE",
        software=volume.record()["software"],
        description=json.dumps({"shape": volume.shape} | volume.record()),
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        second = [tag for tag in file.pages.first.tags if tag.code == _DESCRIPTION][-1]
        second.overwrite(f"ImageJ=1.11a\nslices={count}\nunit={unit}\nspacing={geometry.detector_spacing!r}\n")


def _hdf5(path: Path, volume: Volume) -> None:
    with h5py.File(path, "w") as file:
        file["provenance"] = json.dumps(volume.record())
        data = file.create_dataset("data", volume.shape, np.float32)
        data.attrs.update({"pixel_size": volume.geometry.pixel_size} | ({"unit": volume.unit} if volume.unit else {}))
        for index, image in enumerate(volume.images):
            data[index if len(volume.shape) == 3 else ...] = image


def _npy(path: Path, volume: Volume) -> None:
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": volume.shape})
        for image in volume.images:
            stream.write(np.ascontiguousarray(image, "<f4").data)


def _folder(path: Path, volume: Volume) -> None:
    for number, image in zip(volume.numbers, volume.images, strict=True):
        single = volume._replace(images=iter([image]), shape=image.shape, numbers=range(number, number + 1))
        _tiff(path / f"slice_{number:05}.tif", single)


WRITERS: dict[str, Callable[[Path, Volume], None]] = {
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".npy": _npy,
}


def _names_folder(path: PathLike) -> bool:
    if str(path).endswith(("/", "\\")):
        return True
    return Path(path).suffix.lower() not in WRITERS and (Path(path).is_dir() or not Path(path).suffix)


def check_image_output(path: PathLike, overwrite: bool) -> None:
    """Refuse a path to which images cannot be written."""
    if not _names_folder(path):
        if Path(path).suffix.lower() not in WRITERS:
            endings = ", ".join(WRITERS)
            raise InputError(f"Cannot tell the format to write from {path}. End it in / or in one of: {endings}.")
        check_output(path, overwrite)
    elif Path(path).is_dir():
        names = [file.name for file in Path(path).iterdir()]
        if not all(map(_SLICE_FILE.fullmatch, names)):
            raise InputError(f"The folder {path} holds other files than slices. Give a new or an empty folder.")
        if names and not overwrite:
            raise InputError(f"{path} holds slices already. Choose another name, or pass --overwrite.")
    elif Path(path).exists():
        raise InputError(f"{path} is a file, and a name without an extension means a folder. Choose another name.")
    else:
        check_output(path, overwrite)


def write_images(path: PathLike, volume: Volume) -> None:
    """Write float32 images. A .npy file has no room for their record, which goes to a .npy.json beside it."""
    is_folder, path = _names_folder(path), Path(path)
    size, free = 4 * math.prod(volume.shape), shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Use --slices or --size."
        )
    with (folder_written_whole if is_folder else written_whole)(path) as partial:
        (_folder if is_folder else WRITERS[path.suffix.lower()])(partial, volume)
    if path.suffix.lower() == ".npy" and not is_folder:
        with written_whole(f"{path}.json") as partial:
            partial.write_text(json.dumps(volume.record(), indent=1))


def display_range(image: np.ndarray) -> tuple[float, float]:
    """Return the values of black and white: the 0.5th and the 99.9th percentile."""
    low, high = np.percentile(image, [0.5, 99.9])
    return float(low), float(high)


def write_preview(path: PathLike, image: np.ndarray) -> None:
    """Write an 8-bit PNG."""
    low, high = display_range(image)
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1)
    with written_whole(path) as partial:
        PIL.Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(partial, "PNG")
