"""Files that hold the volume as one array: HDF5 and .npy."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.volume import Volume


class _FileThatNeverFails(io.FileIO):
    """Keeps its first error to itself. HDF5 cannot close a file that it could not write to, and crashes."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_hdf5(path: Path, volume: Volume) -> None:
    """Write `/data`, and the record as `/provenance`."""
    import h5py

    with _FileThatNeverFails(path, "w+") as stream, h5py.File(stream, "w") as file:
        file["provenance"] = json.dumps(volume.record())
        data = file.create_dataset("data", volume.shape, np.float32)
        data.attrs["pixel_size"] = volume.geometry.pixel_size
        if volume.unit:
            data.attrs["unit"] = volume.unit
        for index, image in enumerate(volume.images):
            data[index if len(volume.shape) == 3 else ...] = image
            if stream.error:
                break
    if stream.error:
        raise stream.error


def write_npy(path: Path, volume: Volume) -> None:
    """Write the array alone."""
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": volume.shape})
        for image in volume.images:
            stream.write(np.ascontiguousarray(image, "<f4").data)
