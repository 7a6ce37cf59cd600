"""TIFF as ImageJ writes it, which plain ImageJ and Bio-Formats both read, at any size."""

import json
import math
import re
import struct
import warnings
from pathlib import Path

import numpy as np
import tifffile

from learnfbp.checks import InputError, LearnFBPWarning
from learnfbp.files import reading
from learnfbp.geometry import geometry_from
from learnfbp.scans.imaging.writers.volume import Volume
from learnfbp.scans.readers.units import MICROMETRES

SLICE_FILE = re.compile(r"slice_[0-9]+\.tif")
_CLASSIC_BYTES = 2**32 - 2**25  # Offsets have 32 bits, and the directories need room too.
_DESCRIPTION, _NEXT_TAGS = 270, (271, 272)


def write_stack(path: Path, volume: Volume) -> None:
    """Write one file. ImageJ reads no BigTIFF. Its own large stacks have one directory, and the images in a row."""
    geometry, count = volume.geometry, math.prod(volume.shape[:-2])
    if volume.unit:  # Bio-Formats takes the distance between slices for micrometres, whatever the unit says.
        unit, scale = "micron", MICROMETRES[volume.unit]
    else:
        unit, scale = "pixel" if geometry.pixel_size == 1 else "unit", 1.0
    pixel, spacing = (float(f"{scale * length:.12g}") for length in (geometry.pixel_size, volume.slice_spacing))
    is_large = count > 1 and 4 * math.prod(volume.shape) > _CLASSIC_BYTES
    calibration = {"axes": "ZYX", "unit": unit, "spacing": spacing}

    # Bio-Formats reads the first description, and ImageJ the last. tifffile finds the shape in the one between.
    record = json.dumps({"shape": volume.shape, "truncated": is_large} | volume.record())
    last = f"ImageJ=1.11a\nimages={count}\nslices={count}\nunit={unit}\nspacing={spacing!r}\nloop=false\n"
    tifffile.imwrite(
        path,
        volume.images,
        shape=(count, *volume.shape[-2:]),
        dtype=np.float32,
        imagej=True,
        metadata=calibration,
        truncate=is_large,
        resolution=(1 / pixel,) * 2 if 2**-31 < pixel < 2**31 else None,  # It is a fraction of two 32-bit numbers.
        resolutionunit="NONE",
        software=volume.record()["software"],
        extratags=[(code, "s", 0, text, True) for code, text in zip(_NEXT_TAGS, (record, last), strict=True)],
    )
    with tifffile.TiffFile(path, mode="r+") as file:  # tifffile writes only one description, so the others are renamed.
        for code in _NEXT_TAGS:
            file.filehandle.seek(file.pages.first.tags[code].offset)
            file.filehandle.write(struct.pack(f"{file.byteorder}H", _DESCRIPTION))


def write_slices(folder: Path, volume: Volume) -> None:
    """Write one file for each slice."""
    for number, image in zip(volume.numbers, volume.images, strict=True):
        single = volume._replace(images=iter([image]), shape=image.shape, numbers=range(number, number + 1))
        write_stack(folder / f"slice_{number:05}.tif", single)


def slice_number(path: Path) -> int:
    """Return the number in the name of a `SLICE_FILE`."""
    return int(path.stem.removeprefix("slice_"))


def can_join(path: Path, volume: Volume) -> bool:
    """Tell whether a slice that another run wrote has the geometry of `volume`. Warn if it was made differently."""
    try:
        with reading(path, "a slice"), tifffile.TiffFile(path) as file:
            (record,) = file.shaped_metadata or ()
            geometry, notes = geometry_from(record["geometry"]), record["notes"]
    except InputError:  # Another run that replaces the old volume may have just removed it.
        return not path.exists()
    if not geometry.matches(volume.geometry):
        return False
    if differing := [note for note in notes if note not in volume.notes]:
        message = f"The slices that are in {path.parent} already were made differently: {differing[0]}"
        warnings.warn(f"{message} The new ones are added to them.", LearnFBPWarning, stacklevel=2)
    return True
