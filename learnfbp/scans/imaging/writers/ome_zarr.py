"""OME-Zarr 0.4, which napari and Fiji open at once: they read only the level of the pyramid that they show."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.volume import Volume

STORE_ENTRY = re.compile(r"[0-9]+|\.zgroup|\.zattrs")
_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
_SIDE = 256  # Of a chunk, and the most for the smallest level.
_MOST_DEPTH, _SLAB_VALUES = 32, 2**24  # A chunk is up to this many slices deep, if those have no more values.


def _halved(images: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Average 2 x 2 x 2 voxels. At an odd end, the last ones count twice."""
    for first in images:
        image = (first + next(images, first)) / 2
        image = np.pad(image, [(0, size % 2) for size in image.shape], mode="edge")
        yield (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4


def _stored(images: Iterator[np.ndarray], array: Any) -> Iterator[np.ndarray]:
    """Pass the images on, and write them in slabs of whole chunks on the way."""
    count, depth = math.prod(array.shape[:-2]), math.prod(array.chunks[:-2])
    slab = np.empty((depth, *array.shape[-2:]), np.float32)
    for number, image in enumerate(images):
        slab[number % depth] = image
        if array.ndim == 2:
            array[:] = image
        elif number % depth == depth - 1 or number == count - 1:
            array[number - number % depth : number + 1] = slab[: number % depth + 1]
        yield image


def _description(volume: Volume, levels: int) -> dict[str, Any]:
    dimensions = len(volume.shape)
    voxel = np.array([volume.slice_spacing, volume.geometry.pixel_size, volume.geometry.pixel_size])[-dimensions:]
    start = np.array([volume.numbers.start, 0, 0])[-dimensions:]
    unit = {"unit": _UNITS.get(volume.unit, volume.unit)} if volume.unit else {}

    def placed(factor: int) -> list[dict[str, Any]]:
        centre = (start + (factor - 1) / 2) * voxel  # Of the first voxel.
        return [
            {"type": "scale", "scale": (factor * voxel).tolist()},
            {"type": "translation", "translation": centre.tolist()},
        ]

    return {
        "version": "0.4",
        "name": "reconstruction",
        "type": "mean",
        "axes": [{"name": name, "type": "space"} | unit for name in "zyx"[-dimensions:]],
        "datasets": [{"path": str(level), "coordinateTransformations": placed(2**level)} for level in range(levels)],
    }


def write_store(folder: Path, volume: Volume) -> None:
    """Write all levels in one pass. Noisy floats hardly compress, so they are stored as they are."""
    import zarr

    group = zarr.open_group(str(folder), mode="a", zarr_format=2)
    levels, images = 1 + max(0, math.ceil(math.log2(volume.shape[-1] / _SIDE))), volume.images
    for level in range(levels):
        shape = tuple(-(-size // 2**level) for size in volume.shape)
        depth = min(_MOST_DEPTH, max(1, _SLAB_VALUES // shape[-1] ** 2))
        array = group.create_array(
            str(level),
            shape=shape,
            dtype="<f4",
            chunks=tuple(map(min, shape, (depth, _SIDE, _SIDE)[-len(shape) :])),
            compressors=None,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            config={"write_empty_chunks": True},
        )
        images = _stored(_halved(images) if level else images, array)
    for _ in images:  # Drawing on the last level draws the slices through all of them.
        pass
    description: Any = {"multiscales": [_description(volume, levels)], "learnfbp": volume.record()}
    group.attrs.update(description)
