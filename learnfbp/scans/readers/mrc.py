"""MRC stacks, as electron microscopes and their programs write them."""

import math
import warnings
from pathlib import Path

import mrcfile
import mrcfile.utils
import numpy as np

from learnfbp.checks import InputError
from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.stored import mapped

_HEADER_BYTES = 1024
_IMOD_STAMP = (1146047817).to_bytes(4, "little")


def _has_unsigned_bytes(header: bytes) -> bool:
    """IMOD's bytes are unsigned, unlike the standard's, unless the lowest bit of its flags is set."""
    return header[152:156] == _IMOD_STAMP and not header[156] & 1


def read(path: Path, request: Request) -> Contents:
    """Read a tilt series, or one image."""
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape = (int(header.nz), int(header.ny), int(header.nx))
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError:
        raise InputError(f"{path} is not MRC, or has the mode {header.mode}. Save it as float32 MRC.") from None
    if header.mode == 0 and _has_unsigned_bytes(header.tobytes()):
        dtype = np.dtype("u1")
    offset = _HEADER_BYTES + int(header.nsymbt)
    if min(shape) < 1 or offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError(f"it is too short for the {shape} values of its header")
    contents = Contents("MRC", mapped(path, path, shape[shape[0] == 1 :], dtype, offset))
    spacing = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0.0
    if 0 < spacing < math.inf and spacing != 1:  # Programs write 0 or 1 if they do not know it.
        contents.detector_spacing, contents.unit = float(f"{spacing:.7g}"), "angstrom"
    return contents
