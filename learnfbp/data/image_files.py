"""Read one image file as ground truth."""

import math
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageOps
import pydicom
import pydicom.misc
import tifffile

from learnfbp.checks import InputError
from learnfbp.data.lodopab import MU_MAX, SIZE, from_lodopab_axes
from learnfbp.files import reading

MAX_PIXELS = 2**28  # In one image.
_KINDS = {".dcm": "DICOM", ".dicom": "DICOM", ".ima": "DICOM", ".tif": "TIFF", ".tiff": "TIFF"}
_KINDS |= {".png": "PNG", ".npy": "NumPy"}


def kind_of(path: Path) -> str | None:
    """Return the format of an image file, or None for any other file. Scanners often leave out DICOM's extension."""
    if path.name.upper() == "DICOMDIR":
        return None
    return _KINDS.get(path.suffix.lower()) or ("DICOM" if pydicom.misc.is_dicom(path) else None)


def inspect(path: Path, kind: str) -> tuple[int, str | None]:
    """Return the number of images in a file, and the patient if it names one, without reading the pixels."""
    patient = None
    shape: tuple[int, ...]
    with reading(path, kind):
        if kind == "DICOM":
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" not in header and header.get("Modality", "CT") != "CT":
                return 0, None  # A report or a set of contours.
            shape = (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns)
            patient = str(header.get("PatientID") or "") or None
        elif kind == "TIFF":
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                shape = (len(file.pages) * _planes(page), page.imagelength, page.imagewidth)
        elif kind == "PNG":
            with PIL.Image.open(path) as picture:
                shape = picture.size
        else:
            shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
    if len(shape) not in (2, 3) or min(shape[-2:]) < 5 or math.prod(shape[-2:]) > MAX_PIXELS:
        raise InputError(
            f"{path} has shape {shape}. Give grey images (rows, columns) or stacks (slices, rows, columns), "
            f"with 5 or more pixels a side and at most {MAX_PIXELS:,} an image."
        )
    return math.prod(shape[:-2]), patient


def read(path: Path, kind: str, frame: int) -> np.ndarray:
    """Return one image as square float32. Integers are divided by their type's largest value."""
    with reading(path, kind):
        image = {"DICOM": _dicom, "TIFF": _tiff, "PNG": _png, "NumPy": _numpy}[kind](path, frame)
    if image.dtype.kind not in "biuf" or not np.isfinite(image).all():
        raise InputError(f"{path} has values that are not finite real numbers. Mend the file, or move it away.")
    return _middle(_to_unit(image), min(image.shape)).astype(np.float32)


def _to_unit(image: np.ndarray) -> np.ndarray:
    # Wider integers are counts or labels, and no picture fills their range.
    is_picture = image.dtype.kind in "iu" and image.dtype.itemsize <= 2
    return image / np.iinfo(image.dtype).max if is_picture else image


def _middle(image: np.ndarray, size: int) -> np.ndarray:
    top, left = (image.shape[0] - size) // 2, (image.shape[1] - size) // 2
    return image[top : top + size, left : left + size]


def _grey(colour: np.ndarray) -> np.ndarray:
    return _to_unit(colour)[..., :3] @ np.array([0.299, 0.587, 0.114])


def _dicom(path: Path, frame: int) -> np.ndarray:
    stored = pydicom.pixels.pixel_array(path, index=frame)
    header = pydicom.dcmread(path, stop_before_pixels=True)
    if stored.ndim != 2 or header.get("Modality", "CT") != "CT":
        raise InputError(f"{path} is not a grey CT image, so it has no Hounsfield units. Move it out of the folder.")
    if "SharedFunctionalGroupsSequence" in header and "RescaleSlope" not in header:  # Enhanced CT.
        header = header.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence[0]
    hounsfield = stored * float(header.get("RescaleSlope", 1)) + float(header.get("RescaleIntercept", 0))
    values = np.clip((20 + hounsfield * 19.98 / 1000) / MU_MAX, 0, 1)
    # LoDoPaB keeps the middle 362 of 512 pixels, which lie inside the scanner's circular field of view.
    return from_lodopab_axes(_middle(values, round(min(values.shape) * SIZE / 512)).T)


def _planes(page: tifffile.TiffPage) -> int:
    """Return the slices in one page: writers store a stack of three or four like colour planes."""
    return page.samplesperpixel if page.planarconfig == 2 and page.dtype != np.uint8 else 1


def _tiff(path: Path, frame: int) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        planes = _planes(first)
        image = file.pages[frame // planes].asarray()
        if planes > 1:
            return image[frame % planes]
        if first.colormap is not None:
            return _grey(first.colormap.T[image])
        if image.ndim == 3:
            image = np.moveaxis(image, first.axes.index("S"), -1)
            return _grey(image) if image.shape[-1] > 2 else image[..., 0]
        return 1 - _to_unit(image) if first.photometric == tifffile.PHOTOMETRIC.MINISWHITE else image


def _png(path: Path, frame: int) -> np.ndarray:
    with PIL.Image.open(path) as file:
        picture = PIL.ImageOps.exif_transpose(file)
        if picture.mode.startswith("I"):
            return np.asarray(picture).astype(np.uint16)
        return _grey(np.asarray(picture.convert("RGBA")))


def _numpy(path: Path, frame: int) -> np.ndarray:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return np.array(array[frame] if array.ndim == 3 else array)
