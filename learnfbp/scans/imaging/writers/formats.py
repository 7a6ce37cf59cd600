"""Tell the format of an output from its name."""

from pathlib import Path

from learnfbp.scans.imaging.writers.arrays import Hdf5, Npy
from learnfbp.scans.imaging.writers.dicom import DicomSeries
from learnfbp.scans.imaging.writers.nifti import Nifti, PackedNifti
from learnfbp.scans.imaging.writers.ome_zarr import OmeZarr
from learnfbp.scans.imaging.writers.tiff import TiffSlices, TiffStack
from learnfbp.scans.imaging.writers.volume import Format
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike

FORMATS: dict[str, type[Format]] = {
    ".tif": TiffStack,
    ".tiff": TiffStack,
    ".h5": Hdf5,
    ".hdf5": Hdf5,
    ".npy": Npy,
    ".zarr": OmeZarr,
    ".nii": Nifti,
    ".nii.gz": PackedNifti,
    ".dcm": DicomSeries,
    ".dicom": DicomSeries,
}


def format_of(path: PathLike) -> type[Format]:
    """A name that ends in a slash, or in no format, means a folder of TIFF files."""
    named = next((kind for ending, kind in FORMATS.items() if Path(path).name.lower().endswith(ending)), None)
    has_slash = str(path).endswith(("/", "\\"))
    if named and (named.entries or not has_slash):
        return named
    if has_slash or Path(path).is_dir() or not Path(path).suffix:
        return TiffSlices
    raise InputError(f"Cannot tell the format to write from {path}. End it in / or in one of: {', '.join(FORMATS)}.")
