"""Volumes in NIfTI, slice by slice along the file's third axis."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

_AIR_BELOW = -500  # Values are Hounsfield units if the middle slice has some below this,
_HOUNSFIELD_RANGE, _OUTLIERS = (-1500, 3500), 0.01  # and at most this share outside the range of a clinical scan.


def is_nifti(path: Path) -> bool:
    """Tell whether a file's name ends as a NIfTI file's does."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _opened(path: Path) -> Any:
    import nibabel

    return nibabel.load(path)


def shape_of(path: Path) -> tuple[int, ...]:
    """Return (slices, rows, columns). Further axes are left out if they have one entry."""
    shape = _opened(path).shape
    return tuple(reversed(shape[:3] if set(shape[3:]) <= {1} else shape))


def read_slice(path: Path, number: int) -> np.ndarray:
    """Return one slice, with the file's scaling applied."""
    values = _opened(path).dataobj
    return np.asarray(values[(slice(None), slice(None), number, 0, 0, 0, 0)[: values.ndim]]).T


@lru_cache(maxsize=64)
def has_hounsfield_units(path: Path) -> bool:
    """Guess from the middle slice whether the values are Hounsfield units. NIfTI does not record their unit."""
    middle, (low, high) = read_slice(path, int(np.prod(shape_of(path)[:-2])) // 2), _HOUNSFIELD_RANGE
    measured = middle[middle > middle.min()]  # The lowest value may be the padding around the field of view.
    outside = np.count_nonzero((measured < low) | (measured > high))
    return bool(middle.min() < _AIR_BELOW and outside <= _OUTLIERS * measured.size)
