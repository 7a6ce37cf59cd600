"""A DICOM series of CT images. Our x points to the patient's right, y to the front, and z to the head."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.imaging.writers.volume import Format, Volume

_TO_LEFT_AND_BACK = np.diag([-1.0, -1.0, 1.0, 1.0])
_LONGEST_COMMENT = 10240
# A CT image must have these, and may leave them empty.
_UNKNOWN = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "StudyDate", "StudyTime",
    "StudyID", "ReferringPhysicianName", "AccessionNumber", "PositionReferenceIndicator", "Manufacturer", "KVP",
    "AcquisitionNumber",
)  # fmt: skip


def _uid(volume: Volume, of: str) -> str:
    """Each process that writes slices of one volume gets the same."""
    from pydicom.uid import generate_uid

    return generate_uid(entropy_srcs=[volume.identity, of])


class DicomSeries(Format):
    """One file for each slice. The notes are its image comments, and the label is its derivation description."""

    entries = re.compile(r"slice_([0-9]+)\.dcm")
    is_shared = True
    types = ("uint16",)

    def create(self) -> None:
        self.volume.warn_without_unit()
        super().create()

    def put(self, first: int, images: np.ndarray) -> list[Path]:
        from pydicom import Dataset
        from pydicom.uid import CTImageStorage
        from pydicom.valuerep import DSfloat

        def decimals(*values: float) -> list[DSfloat]:
            return [DSfloat(float(value) + 0.0, auto_format=True) for value in values]

        file: Any = Dataset()
        volume, path = self.volume, self.path / f"slice_{first:05}.dcm"
        affine = _TO_LEFT_AND_BACK @ volume.affine()
        pixel, _, thickness = lengths = np.linalg.norm(affine[:3, :3], axis=0)
        file.update(dict.fromkeys(_UNKNOWN))
        file.SpecificCharacterSet, file.Modality, file.ImageType = "ISO_IR 192", "CT", ["DERIVED", "SECONDARY", "AXIAL"]
        file.SOPClassUID, file.SOPInstanceUID = CTImageStorage, _uid(volume, f"slice {first}")
        for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
            setattr(file, name, _uid(volume, name))
        file.SeriesNumber, file.InstanceNumber, file.SoftwareVersions = 1, first + 1, volume.record()["software"]
        comments = "\r\n".join(volume.notes).encode(errors="replace")
        file.ImageComments = comments[:_LONGEST_COMMENT].decode(errors="ignore")
        file.DerivationDescription = json.dumps(volume._replace(numbers=range(first, first + 1)).label())
        file.ImagePositionPatient = decimals(*(affine @ [0, 0, first, 1])[:3])
        file.ImageOrientationPatient = decimals(*(affine[:3, :3] / lengths).T[:2].ravel())
        file.PixelSpacing, file.SliceThickness = decimals(pixel, pixel), decimals(thickness)[0]
        file.RescaleSlope, file.RescaleIntercept = decimals(*volume.encoding.scale)
        file.RescaleType = "HU" if volume.encoding.water else "US"
        file.set_pixel_data(images[0], "MONOCHROME2", 16, generate_instance_uid=False)
        file.save_as(path, enforce_file_format=True)
        return [path]

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        import pydicom

        return json.loads(pydicom.dcmread(path, stop_before_pixels=True).DerivationDescription)

    @classmethod
    def can_join(cls, record: dict[str, Any], volume: Volume) -> bool:
        """A series has one UID, which follows from the identity."""
        return record.get("identity") == volume.identity
