"""MRC stacks, as electron microscopes and their programs write them. IMOD's description of the format is followed."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from learnfbp.scans.readers.contents import Angles, Contents, Request
from learnfbp.scans.readers.stored import mapped
from learnfbp.system.checks import InputError

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
# SerialEM has a flag for each item that it stores about a section, and these are their bytes. The first is the tilt.
_SERIALEM_ITEMS = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)


def _words(header: Any, offset: int, kind: str) -> list[int]:
    """Return two numbers at a byte `offset` of the header, where the standard names no field."""
    return np.frombuffer(header.tobytes(), np.dtype(kind).newbyteorder(header.mode.dtype.byteorder), 2, offset).tolist()


def _has_unsigned_bytes(header: Any) -> bool:
    """Bytes were unsigned before the standard of 2014. IMOD's still are, unless the lowest bit of its flags is set."""
    stamp, flags = _words(header, 152, "i4")
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header.dmax > np.iinfo(np.int8).max or (header.nversion == 0 and header.dmin >= 0))


def _tilts(path: Path, header: Any) -> np.ndarray | None:
    """Return the degrees in the extended header, as SerialEM, Thermo Fisher or the older programs store them."""
    order, kind, count = header.mode.dtype.byteorder, bytes(header.exttyp).rstrip(b"\0"), int(header.nz)
    first, second = _words(header, 128, "i2")
    extended = np.fromfile(path, np.uint8, int(header.nsymbt), offset=_HEADER_BYTES)
    flagged = sum(size for bit, size in enumerate(_SERIALEM_ITEMS) if second >> bit & 1)
    dtype: np.dtype
    if kind in (b"FEI1", b"FEI2") and len(extended) > 4:  # Each record starts with its own size.
        size, start, dtype, scale = int(extended[:4].view("<i4")[0]), 100, np.dtype("<f8"), 1.0
    elif kind == b"SERI" or (not kind and 0 < first == flagged):
        size, start, dtype, scale = first if second & 1 else 0, 0, np.dtype("i2").newbyteorder(order), 0.01
    elif kind in (b"", b"AGAR") and second > 0:  # So many integers, and then so many floats.
        size, start, dtype, scale = 4 * (first + second), 4 * first, np.dtype("f4").newbyteorder(order), 1.0
    else:
        return None
    if not 0 <= start <= size - dtype.itemsize or count * size > len(extended):
        return None
    values = extended[: count * size].reshape(count, size)[:, start : start + dtype.itemsize].copy().view(dtype)[:, 0]
    angles = values.astype(np.float64)
    return scale * angles if np.isfinite(angles).all() and angles.max() > angles.min() else None


def read(path: Path, request: Request) -> Contents:
    """Read a tilt series, or one image."""
    import mrcfile
    import mrcfile.utils

    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape = (int(header.nz), int(header.ny), int(header.nx))
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError:
        raise InputError(f"{path} is not MRC, or has the mode {header.mode}. Save it as float32 MRC.") from None
    if header.mode == 0 and _has_unsigned_bytes(header):
        dtype = np.dtype("u1")
    offset = _HEADER_BYTES + int(header.nsymbt)
    if min(shape) < 1 or offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError(f"it is too short for the {shape} values of its header")
    contents = Contents("MRC", mapped(path, path, shape[1:] if shape[0] == 1 else shape, dtype, offset))
    spacing = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0.0
    if 0 < spacing < math.inf and spacing != 1:  # Programs write 0 or 1 if they do not know it.
        contents.detector_spacing, contents.unit = float(f"{spacing:.7g}"), "angstrom"
    if (tilts := _tilts(path, header)) is not None:
        contents.nominal_angles = Angles(tilts, "degrees", "the file's extended header")
    return contents
