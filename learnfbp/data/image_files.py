"""Read one image file as ground truth."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import PIL.Image
import PIL.ImageOps
import pydicom
import pydicom.misc
import tifffile

from learnfbp.data import dicom, nifti
from learnfbp.data.lodopab import MU_MAX, SIZE, from_lodopab_axes
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import reading

MAX_PIXELS = 2**28  # In one image.
_FEWEST_PIXELS = 5
_EVEN_SUMS = 0.15  # In a sinogram, the views' means vary by less than this share of the variation of the values.
_KINDS = {".dcm": "DICOM", ".dicom": "DICOM", ".ima": "DICOM", ".tif": "TIFF", ".tiff": "TIFF"}
_KINDS |= {".png": "PNG", ".npy": "NumPy"}


def kind_of(path: Path) -> str | None:
    """Return the format of an image file, or None for any other file. Scanners often leave out DICOM's extension."""
    if path.name.upper() == "DICOMDIR":
        return None
    return _KINDS.get(path.suffix.lower()) or ("DICOM" if pydicom.misc.is_dicom(path) else None)


class Listing(NamedTuple):
    """What a file's header says.

    Attributes:
        places: For each image, a key that sorts it into its place in its series. Other formats than DICOM have none.
        patient: The patient, if it names one.
        skipped: What the file is, if it holds no ground truth.
        series: The DICOM series, if it names one.
    """

    places: list[dicom.Place | None]
    patient: str | None = None
    skipped: str | None = None
    series: str | None = None


def inspect(path: Path, kind: str) -> Listing:
    """List the images in a file, without reading the pixels."""
    shape: tuple[int, ...]
    with reading(path, kind):
        if kind == "DICOM":
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if other := dicom.other_than_a_slice(header):
                return Listing([], skipped=other)
            _check_shape(path, (header.Rows, header.Columns))
            patient, series = (str(header.get(key) or "") or None for key in ("PatientID", "SeriesInstanceUID"))
            return Listing([*dicom.places(header)], patient, series=series)
        if kind == "TIFF":
            with tifffile.TiffFile(path) as file:
                page = file.pages.first
                shape = (_tiff_pages(file) * _planes(page), page.imagelength, page.imagewidth)
        elif kind == "NIfTI":
            shape = nifti.shape_of(path)
        elif kind == "PNG":
            with PIL.Image.open(path) as picture:
                shape = picture.size
        else:
            shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
    _check_shape(path, shape)
    return Listing([None] * math.prod(shape[:-2]))


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or min(shape[-2:]) < _FEWEST_PIXELS or math.prod(shape[-2:]) > MAX_PIXELS:
        raise InputError(
            f"{path} has shape {shape}. Give grey images (rows, columns) or stacks (slices, rows, columns), "
            f"with {_FEWEST_PIXELS} or more pixels a side and at most {MAX_PIXELS:,} an image."
        )


def read(path: Path, kind: str, frame: int) -> np.ndarray:
    """Return the middle square of one image."""
    image = read_whole(path, kind, frame)
    return _middle(image, min(image.shape))


def warn_about_sinogram(path: Path, kind: str, frame: int) -> None:
    """Warn if an image looks like a sinogram: all views have the same sum, although they differ."""
    image = read_whole(path, kind, frame).astype(np.float64)
    readings = [image, np.log(image)] if image.min() > 0 else [image]
    for views in (turned for values in readings for turned in (values, values.T)):
        changes = (views - views.mean(0)).std()
        is_smooth = np.diff(views, axis=0).std() < changes  # Pure noise has equal row sums too, and is not smooth.
        if is_smooth and views.mean(1).std() < _EVEN_SUMS * min(changes, views.mean(0).std()):
            warnings.warn(
                f"{path} looks like a sinogram, and data=images takes it for a slice of an object. "
                "For measured scans, use data=pairs or data=scans.",
                LearnFBPWarning,
                stacklevel=3,
            )
            return


def read_whole(path: Path, kind: str, frame: int) -> np.ndarray:
    """Return one image as float32. Integers are divided by their type's largest value."""
    with reading(path, kind):
        image = {"DICOM": _dicom, "TIFF": _tiff, "PNG": _png, "NumPy": _numpy, "NIfTI": _nifti}[kind](path, frame)
    if image.dtype.kind not in "biuf" or not np.isfinite(image).all():
        raise InputError(f"{path} has values that are not finite real numbers. Mend the file, or move it away.")
    return _to_unit(image).astype(np.float32)


def _to_unit(image: np.ndarray) -> np.ndarray:
    # Wider integers are counts or labels, and no picture fills their range.
    is_picture = image.dtype.kind in "iu" and image.dtype.itemsize <= 2
    return image / np.iinfo(image.dtype).max if is_picture else image


def _middle(image: np.ndarray, size: int) -> np.ndarray:
    top, left = (image.shape[0] - size) // 2, (image.shape[1] - size) // 2
    return image[top : top + size, left : left + size]


def _grey(colour: np.ndarray) -> np.ndarray:
    return _to_unit(colour)[..., :3] @ np.array([0.299, 0.587, 0.114])


def _from_hounsfield(units: np.ndarray) -> np.ndarray:
    return np.clip((20 + units.astype(np.float64) * 19.98 / 1000) / MU_MAX, 0, 1)


def _nifti(path: Path, frame: int) -> np.ndarray:
    values = nifti.read_slice(path, frame)
    return _from_hounsfield(values) if nifti.has_hounsfield_units(path) else values


def _dicom(path: Path, frame: int) -> np.ndarray:
    values, are_hounsfield_units = dicom.rescaled(path, frame)
    if not are_hounsfield_units:
        return values
    values = _from_hounsfield(values)
    # LoDoPaB keeps the middle 362 of 512 pixels, which lie inside the scanner's circular field of view.
    return from_lodopab_axes(_middle(values, round(min(values.shape) * SIZE / 512)).T)


def _planes(page: tifffile.TiffPage) -> int:
    """Return the slices in one page: writers store a stack of three or four like colour planes."""
    return page.samplesperpixel if page.planarconfig == 2 and page.dtype != np.uint8 else 1


def _tiff_pages(file: tifffile.TiffFile) -> int:
    """Return the number of images. ImageJ writes a large stack as one page, with the other images after its data."""
    pages = len(file.pages)
    return file.series[0].size // file.pages.first.size if pages == 1 else pages


def _tiff_page(file: tifffile.TiffFile, number: int) -> np.ndarray:
    if number < len(file.pages):
        return file.pages[number].asarray()
    first, start = file.pages.first, file.series[0].dataoffset or 0
    file.filehandle.seek(start + number * first.nbytes)
    return file.filehandle.read_array(file.byteorder + file.series[0].dtype.char, first.size).reshape(first.shape)


def _tiff(path: Path, frame: int) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        planes = _planes(first)
        image = _tiff_page(file, frame // planes)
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
