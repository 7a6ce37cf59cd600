"""Files that hold the volume as one array: HDF5 and .npy."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.flat_file import FlatFile, SparseFile


class Hdf5(FlatFile):
    """The images are `/data`, and the record is `/provenance`."""

    def lay_out(self, file: SparseFile) -> int:
        import h5py

        volume, settings = self.volume, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with h5py.File(file, "w") as root:
            root["provenance"] = json.dumps(volume.record())
            data = root.create_dataset("data", volume.shape, volume.encoding.dtype, dcpl=settings, fill_time="never")
            data.attrs.update({"pixel_size": volume.geometry.pixel_size, "slice_spacing": volume.slice_spacing})
            data.attrs.update(volume.particulars())
            if volume.unit:
                data.attrs["unit"] = volume.unit
            return int(data.id.get_offset())

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        import h5py

        with h5py.File(path) as root:
            return json.loads(root["provenance"][()])


class Npy(FlatFile):
    """The array alone."""

    has_record_beside = True

    def lay_out(self, file: SparseFile) -> int:
        header = {"descr": self.volume.encoding.dtype.str, "fortran_order": False, "shape": self.volume.shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file.size

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        return json.loads(Path(f"{path}.json").read_text())
