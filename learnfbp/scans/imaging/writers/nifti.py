"""NIfTI-1. Its axes R, A and S are our x, y and z."""

import gzip
import json
from pathlib import Path
from typing import Any

from learnfbp.scans.imaging.writers.flat_file import FlatFile, SparseFile
from learnfbp.system.progress import track

_PIECE = 2**24  # Bytes that are compressed at once.


class Nifti(FlatFile):
    """The record is an extension of the kind `comment`."""

    def lay_out(self, file: SparseFile) -> int:
        from nibabel import nifti1

        volume, header = self.volume, nifti1.Nifti1Header(endianness="<")
        volume.warn_without_unit()
        affine = volume.affine()
        affine[:, 3] = affine @ [0, 0, volume.numbers.start, 1]
        header.set_data_shape((*volume.shape[-2:], len(volume.numbers)))
        header.set_data_dtype(volume.encoding.dtype)
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("mm")
        header.set_slope_inter(*volume.encoding.scale)
        header.extensions.append(nifti1.Nifti1Extension("comment", json.dumps(volume.record()).encode()))
        header.write_to(file)
        return int(header.get_data_offset())

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        from nibabel import Nifti1Image

        return json.loads(Nifti1Image.from_filename(path).header.extensions[0].get_content())


class PackedNifti(Nifti):
    """NIfTI that is compressed with gzip once it is whole."""

    size = 2.0

    def finish(self) -> Path:
        plain, packed = super().finish(), self.path.with_suffix(".gz")
        with plain.open("rb") as source, packed.open("wb") as file, gzip.GzipFile("", "wb", 1, file, 0) as target:
            for _ in track(range(0, plain.stat().st_size, _PIECE), "Compressing"):
                target.write(source.read(_PIECE))
        return packed
