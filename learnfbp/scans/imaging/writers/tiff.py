"""TIFF as ImageJ writes it, which plain ImageJ and Bio-Formats both read, at any size."""

import json
import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from learnfbp.scans.imaging.writers.flat_file import FlatFile, SparseFile
from learnfbp.scans.imaging.writers.volume import Format, Volume
from learnfbp.scans.readers.units import MICROMETRES

_CLASSIC_BYTES = 2**32 - 2**25  # Offsets have 32 bits, and the directories need room too.
_DESCRIPTION, _NEXT_TAGS = 270, (271, 272)


def _write_all_but_images(stream: Any, volume: Volume) -> int:
    """Return where the images begin. ImageJ reads no BigTIFF. Its own large stacks have one directory."""
    geometry, encoding, count = volume.geometry, volume.encoding, math.prod(volume.shape[:-2])
    if volume.unit:  # Bio-Formats takes the distance between slices for micrometres, whatever the unit says.
        unit, scale = "micron", MICROMETRES[volume.unit]
    else:
        unit, scale = "pixel" if geometry.pixel_size == 1 else "unit", 1.0
    pixel, spacing = (float(f"{scale * length:.12g}") for length in (geometry.pixel_size, volume.slice_spacing))
    is_large = count > 1 and encoding.dtype.itemsize * math.prod(volume.shape) > _CLASSIC_BYTES
    calibration: dict[str, Any] = {"unit": unit, "spacing": spacing}
    if encoding.is_whole:  # ImageJ then shows the values, along the straight line c0 + c1 x.
        slope, intercept = encoding.scale
        calibration |= {"cf": 0, "c0": intercept, "c1": slope, "vunit": "HU" if encoding.water else "attenuation"}

    # Bio-Formats reads the first description, and ImageJ the last. tifffile finds the shape in the one between.
    record = json.dumps({"shape": volume.shape, "truncated": is_large} | volume.record())
    keys = {"ImageJ": "1.11a", "images": count, "slices": count, **calibration, "loop": "false"}
    last = "".join(f"{key}={value}\n" for key, value in keys.items())
    start, _ = tifffile.imwrite(
        stream,
        shape=(count, *volume.shape[-2:]),
        dtype=encoding.dtype,
        byteorder="<",
        imagej=True,
        metadata={"axes": "ZYX"} | calibration,
        truncate=is_large,
        resolution=(1 / pixel,) * 2 if 2**-31 < pixel < 2**31 else None,  # It is a fraction of two 32-bit numbers.
        resolutionunit="NONE",
        software=volume.record()["software"],
        extratags=[(code, "s", 0, text, True) for code, text in zip(_NEXT_TAGS, (record, last), strict=True)],
        returnoffset=True,
    )  # type: ignore[misc]
    stream.seek(0)
    with tifffile.TiffFile(stream) as file:  # tifffile writes only one description, so the others are renamed.
        places = [file.pages.first.tags[code].offset for code in _NEXT_TAGS]
    for place in places:
        stream.seek(place)
        stream.write(struct.pack("<H", _DESCRIPTION))
    return start


class TiffStack(FlatFile):
    """One file."""

    def lay_out(self, file: SparseFile) -> int:
        return _write_all_but_images(file, self.volume)

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        with tifffile.TiffFile(path) as file:
            return json.loads(file.pages.first.description1)


class TiffSlices(Format):
    """One file for each slice."""

    entries = re.compile(r"slice_([0-9]+)\.tif")
    is_shared = True

    def put(self, first: int, images: np.ndarray) -> list[Path]:
        single = self.volume._replace(shape=images.shape[1:], numbers=range(first, first + 1))
        path = self.path / f"slice_{first:05}.tif"
        with path.open("w+b") as stream:
            stream.seek(_write_all_but_images(stream, single))
            stream.write(images.data)
        return [path]

    @classmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        return TiffStack.read_record(path)
