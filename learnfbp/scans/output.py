"""Write images as they come, in bounded memory."""

import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import tifffile

from learnfbp.checks import InputError
from learnfbp.files import PathLike, check_output, written_whole

Images = Iterator[np.ndarray]


def _tiff(path: Path, images: Images, shape: tuple[int, ...], pixel_size: float) -> None:
    is_big = 4 * math.prod(shape) > 2**32 - 2**25
    options = {"bigtiff": is_big, "photometric": "minisblack", "metadata": {"pixel_size": pixel_size}}
    tifffile.imwrite(path, images, shape=shape, dtype=np.float32, **options)  # type: ignore[arg-type]


def _hdf5(path: Path, images: Images, shape: tuple[int, ...], pixel_size: float) -> None:
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", shape, np.float32)
        data.attrs["pixel_size"] = pixel_size
        for index, image in enumerate(images):
            data[index if len(shape) == 3 else ...] = image


def _npy(path: Path, images: Images, shape: tuple[int, ...], pixel_size: float) -> None:
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for image in images:
            stream.write(image.astype("<f4").tobytes())


WRITERS: dict[str, Callable[[Path, Images, tuple[int, ...], float], None]] = {
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".npy": _npy,
}


def check_image_output(path: PathLike, overwrite: bool) -> Path:
    """Return `path`, if images can be written there."""
    if Path(path).suffix.lower() not in WRITERS:
        raise InputError(f"Cannot tell the format to write from {path}. End it in one of: {', '.join(WRITERS)}.")
    return check_output(path, overwrite)


def write_images(path: Path, images: Images, shape: tuple[int, ...], pixel_size: float) -> None:
    """Write float32 images, one at a time, as an array of `shape`."""
    size, free = 4 * math.prod(shape), shutil.disk_usage(path.parent).free
    if size > free:
        raise InputError(
            f"{path} would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. Use --slices or --size."
        )
    with written_whole(path) as partial:
        WRITERS[path.suffix.lower()](partial, images, shape, pixel_size)


def write_preview(path: PathLike, image: np.ndarray) -> None:
    """Write an 8-bit PNG, from the image's 0.5th to its 99.9th percentile."""
    low, high = np.percentile(image, [0.5, 99.9])
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1)
    with written_whole(path) as partial:
        PIL.Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(partial, "PNG")
