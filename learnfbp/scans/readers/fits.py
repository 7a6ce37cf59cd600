"""FITS, as neutron sources write it. Row 0 is the first in the file, as in astropy and Mantid Imaging."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading


@contextmanager
def _image(path: Path) -> Iterator[Any]:
    """Yield the first unit that has an image. Cameras write cards that break the standard, which does no harm."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    with (
        reading(path, "FITS"),
        warnings.catch_warnings(action="ignore", category=AstropyWarning),
        path.open("rb") as stream,
        fits.open(stream, memmap=False) as units,
    ):
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise InputError(f"{path} has no image. If it is truncated or damaged, copy or save it again.")
        size = math.prod(unit.shape) * abs(unit.header["BITPIX"]) // 8
        if not isinstance(unit, fits.CompImageHDU) and unit.fileinfo()["datLoc"] + size > path.stat().st_size:
            raise EOFError(f"it is too short for the {unit.shape} values of its header")
        yield unit


def open_array(path: Path) -> Stored:
    """Wrap an image or a cube, with its offset and scale applied."""
    with _image(path) as unit:
        whole = unit.shape
    single = next(axis for axis, size in enumerate(whole) if size > 1 or axis == len(whole) - 2)

    def fetch(key: Key) -> np.ndarray:
        with _image(path) as unit:
            return np.asarray(unit.section[(*[0] * single, key[0])])[(slice(None), *key[1:])]

    return Stored(path, whole[single:], np.dtype(np.float32), fetch, whole_frames=len(whole) - single > 2)
