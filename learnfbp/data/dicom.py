"""CT slices in DICOM: which files are slices, where they lie, and their Hounsfield units."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import pydicom
import pydicom.encaps
from pydicom import uid

from learnfbp.system.checks import InputError

_CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
# Words in ImageType that mark a picture as something else than a slice through the patient.
_OTHER_TYPES = {
    "localizer": ("LOCALIZER", "SCOUT", "TOPOGRAM", "SURVIEW"),
    "screen capture": ("SCREEN SAVE", "SCREEN", "DOSE", "DOSE_INFO", "DOSE REPORT", "PROT", "PROTOCOL"),
    "rendering": ("MIP", "MINIP", "VRT", "3D"),
}
# Slopes and intercepts that mean Hounsfield units, although a program has marked the unit as unspecified, "US".
_SCANNERS_SCALES = ((1, -1024), (1, -1000))
# pydicom needs further packages for these codecs, which imagecodecs already has.
_DECODERS = {
    uid.JPEGLossless: imagecodecs.jpeg_decode,
    uid.JPEGLosslessSV1: imagecodecs.jpeg_decode,
    uid.JPEGExtended12Bit: imagecodecs.jpeg_decode,
    uid.JPEGLSLossless: imagecodecs.jpegls_decode,
    uid.JPEGLSNearLossless: imagecodecs.jpegls_decode,
    uid.HTJ2KLossless: imagecodecs.jpeg2k_decode,
    uid.HTJ2KLosslessRPCL: imagecodecs.jpeg2k_decode,
    uid.HTJ2K: imagecodecs.jpeg2k_decode,
}


class Place(NamedTuple):
    """Sorts slices along the body. Series in one frame of reference are merged, since they show the same anatomy."""

    frame_of_reference: str
    position: float
    instance: int


def other_than_a_slice(header: pydicom.Dataset) -> str | None:
    """Return the kind of a file that holds no grey CT slices, such as "localizer", or else None."""
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID") or uid.CTImageStorage
    types = header.get("ImageType") or []
    words = {
        part
        for word in ([types] if isinstance(types, str) else types)
        for part in (word.upper(), *word.upper().split())
    }
    if (modality := header.get("Modality") or "CT") != "CT":
        return f"of the modality {modality}"
    for what, marks in _OTHER_TYPES.items():
        if words.intersection(marks):
            return what
    if kind not in _CT_CLASSES:
        # Programs that convert slices often call them secondary captures. Those keep their Hounsfield units.
        is_converted = kind.name.startswith("Secondary Capture") and float(header.get("RescaleIntercept") or 0) < 0
        if not is_converted or header.get("BurnedInAnnotation") == "YES":
            return kind.name.removesuffix(" Storage").lower()
    if "Rows" not in header:
        raise EOFError("it ends before the size of its image")
    is_colour = header.get("SamplesPerPixel", 1) != 1 or "PALETTE" in header.get("PhotometricInterpretation", "")
    return "colour picture" if is_colour else None


def _of_frame(header: pydicom.Dataset, frame: int, group: str, name: str) -> Any:
    """Return an attribute of a frame: from enhanced CT's per-frame or shared groups, or else from the top level."""
    own = (header.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    for groups in (*own, *(header.get("SharedFunctionalGroupsSequence") or [])):
        if groups.get(group) and groups[group][0].get(name) is not None:
            return groups[group][0].get(name)
    return header.get(name)


def places(header: pydicom.Dataset) -> Iterator[Place]:
    """Yield the place of each frame."""
    reference = str(header.get("FrameOfReferenceUID") or header.get("StudyInstanceUID") or "")
    instance = int(header.get("InstanceNumber") or 0)
    for frame in range(int(header.get("NumberOfFrames") or 1)):
        corner = _of_frame(header, frame, "PlanePositionSequence", "ImagePositionPatient")
        sides = _of_frame(header, frame, "PlaneOrientationSequence", "ImageOrientationPatient") or [1, 0, 0, 0, 1, 0]
        if corner and len(corner) == 3 and len(sides) == 6:
            position = float(np.cross(*np.array(sides, float).reshape(2, 3)) @ np.array(corner, float))
        else:
            position = float(header.get("SliceLocation") or 0)
        yield Place(reference, position, instance)


def _stored(path: Path, header: pydicom.Dataset, frame: int) -> np.ndarray:
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax not in _DECODERS:
        if syntax and syntax.is_transfer_syntax and syntax.is_compressed and not _can_decode(syntax):
            raise InputError(
                f"{path} is compressed as {syntax.name}, which cannot be read. Unpack it with gdcmconv --raw."
            )
        return pydicom.pixels.pixel_array(path, index=frame)
    frames = int(header.get("NumberOfFrames") or 1)
    values = _DECODERS[syntax](
        pydicom.encaps.get_frame(pydicom.dcmread(path).PixelData, frame, number_of_frames=frames)
    )
    # JPEG knows no sign, and the bits above those that are stored mean nothing.
    size = 2**header.BitsStored
    values = values.astype(np.int64).reshape(header.Rows, header.Columns) % size
    return np.where(values >= size // 2, values - size, values) if header.PixelRepresentation else values


def _can_decode(syntax: uid.UID) -> bool:
    try:
        return pydicom.pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        return False


def rescaled(path: Path, frame: int) -> tuple[np.ndarray, bool]:
    """Return the values of one frame, and whether they are Hounsfield units."""
    header = pydicom.dcmread(path, stop_before_pixels=True)
    slope, intercept, unit = (
        _of_frame(header, frame, "PixelValueTransformationSequence", name)
        for name in ("RescaleSlope", "RescaleIntercept", "RescaleType")
    )
    slope, intercept, unit = float(slope or 1), float(intercept or 0), str(unit or "HU").upper()
    has_a_scanners_scale = unit == "US" and (slope, intercept) in _SCANNERS_SCALES
    return _stored(path, header, frame) * slope + intercept, unit.startswith("HU") or has_a_scanners_scale
