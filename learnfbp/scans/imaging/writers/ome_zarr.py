"""OME-Zarr 0.4, which napari and Fiji open at once: they read only the level of the pyramid that they show."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.volume import Format, Volume
from learnfbp.system.progress import track

_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
_SIDE = 256  # The side of a chunk, and the largest side of the pyramid's last level.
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
    slab = np.empty((depth, *array.shape[-2:]), array.dtype)
    for number, image in enumerate(images):
        slab[number % depth] = image if array.dtype.kind == "f" else np.rint(image)
        if array.ndim == 2:
            array[:] = slab[0]
        elif number % depth == depth - 1 or number == count - 1:
            array[number - number % depth : number + 1] = slab[: number % depth + 1]
        yield image


def _description(volume: Volume, levels: int) -> dict[str, Any]:
    dimensions = len(volume.shape)
    voxel = np.array([volume.slice_spacing, volume.geometry.pixel_size, volume.geometry.pixel_size])[-dimensions:]
    # The axes count as the array does: z down from the first slice, y down from the rotation axis, x to its right.
    (x, y, _), half = volume.origin, (volume.shape[-1] - 1) / 2 * volume.geometry.pixel_size
    start = np.array([volume.numbers.start * volume.slice_spacing, -y - half, x - half])[-dimensions:]
    unit = {"unit": _UNITS.get(volume.unit, volume.unit)} if volume.unit else {}

    def placed(factor: int) -> list[dict[str, Any]]:
        centre = start + (factor - 1) / 2 * voxel  # Of the first voxel.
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


class OmeZarr(Format):
    """The slices go to the finest level, and the others are made from that at the end.

    Noisy values hardly compress, so they are stored as they are.
    """

    entries = re.compile(r"[0-9]+|\.zgroup|\.zattrs")
    size = 8 / 7

    def _chunks(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        depth = min(_MOST_DEPTH, max(1, _SLAB_VALUES // shape[-1] ** 2))
        return tuple(map(min, shape, (depth, _SIDE, _SIDE)[-len(shape) :]))

    @property
    def depth(self) -> int:
        return math.prod(self._chunks(self.volume.shape)[:-2])

    def _group(self) -> Any:
        import zarr

        return zarr.open_group(str(self.path), mode="a", zarr_format=2)

    def _new_level(self, level: int) -> Any:
        shape = tuple(-(-size // 2**level) for size in self.volume.shape)
        return self._group().create_array(
            str(level),
            shape=shape,
            dtype=self.volume.encoding.dtype,
            chunks=self._chunks(shape),
            compressors=None,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            config={"write_empty_chunks": True},
            overwrite=True,
        )

    def create(self) -> None:
        self._new_level(0)

    def put(self, first: int, images: np.ndarray) -> list[Path]:
        array, index = self._group()["0"].with_config({"write_empty_chunks": True}), first - self.volume.numbers.start
        if array.ndim == 2:
            array[:] = images[0]
        else:
            array[index : index + len(images)] = images
        chunks = self.path / "0" / (str(index // self.depth) if array.ndim == 3 else "")
        return [path for path in chunks.rglob("*") if path.is_file()]

    def _finest(self) -> Iterator[np.ndarray]:
        array = self._group()["0"]
        for first in track(range(0, len(self.volume.numbers), self.depth), "Making the pyramid"):
            yield from (array[first : first + self.depth] if array.ndim == 3 else array[:][None]).astype(np.float32)

    def finish(self) -> Path:
        levels, images = 1 + max(0, math.ceil(math.log2(self.volume.shape[-1] / _SIDE))), self._finest()
        for level in range(1, levels):
            images = _stored(_halved(images), self._new_level(level))
        for _ in images if levels > 1 else ():  # Consuming the last level pulls the slices through all levels.
            pass
        description = _description(self.volume, levels)
        self._group().attrs.update({"multiscales": [description], "learnfbp": self.volume.record()})
        return self.path

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        return json.loads((path / ".zattrs").read_text())["learnfbp"]
