"""The interface of an output format, and the description of the images that it stores."""

import re
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

import learnfbp
from learnfbp.geometry import Geometry, geometry_from
from learnfbp.scans.imaging.writers.encoding import Encoding
from learnfbp.scans.readers.units import MICROMETRES
from learnfbp.system.checks import LearnFBPWarning

_PARTICULARS = ("type", "window", "water", "centre")


class Volume(NamedTuple):
    """The description of the images of one output.

    Attributes:
        shape: (slices, N, N), or (N, N) for a single sinogram.
        numbers: The numbers of the slices in the whole volume.
        geometry: The model's geometry.
        slice_spacing: The distance between slices.
        unit: The unit of the lengths, if it is known.
        notes: How the images were made.
        encoding: How they are stored.
        origin: x and y of the middle of each image, and z of the slice with number 0.
        identity: A checksum of the scan and of all that was decided for it.
        command: A checksum of the scan's files and of the flags, if the command line makes the images.
        total: The number of slices in the whole volume.
    """

    shape: tuple[int, ...]
    numbers: range
    geometry: Geometry
    slice_spacing: float
    unit: str | None
    notes: list[str]
    encoding: Encoding = Encoding()
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    identity: str = ""
    command: str = ""
    total: int = 0

    def particulars(self) -> dict[str, Any]:
        """Return the encoding and the centre, where they differ from plain attenuation around the axis."""
        return self.encoding.record() | ({"centre": list(self.origin[:2])} if any(self.origin[:2]) else {})

    def label(self) -> dict[str, Any]:
        """Return which slices these are, and of which reconstruction. Every format keeps that much of the record."""
        numbers = [self.numbers.start, self.numbers.stop]
        return {"slices": numbers, "slice_count": self.total, "identity": self.identity, "command": self.command}

    def is_made_like(self, record: dict[str, Any]) -> bool:
        """Tell whether the slices with another record belong to the same reconstruction.

        On two kinds of processor, one command may decide differently in the last digits. Those slices still match.
        """
        if record.get("identity") == self.identity:
            return True
        if not (self.command and record.get("command") == self.command and "geometry" in record):
            return False
        particulars = {key: record[key] for key in _PARTICULARS if key in record}
        return particulars == self.particulars() and geometry_from(record["geometry"]).matches(self.geometry)

    def record(self) -> dict[str, Any]:
        """Return how the images were made, ready for JSON."""
        return {
            "software": f"learnfbp {learnfbp.__version__}",
            "pixel_size": self.geometry.pixel_size,
            "slice_spacing": self.slice_spacing,
            "unit": self.unit,
            **self.label(),
            **self.particulars(),
            "notes": self.notes,
            "geometry": self.geometry.to_dict(),
        }

    def affine(self) -> np.ndarray:
        """Return the matrix that takes (column, row, slice number, 1) to (x, y, z, 1), in mm."""
        pixel, (x, y, z) = self.geometry.pixel_size, self.origin
        half = (self.shape[-1] - 1) / 2 * pixel
        affine = np.diag([pixel, -pixel, -self.slice_spacing, 1.0])
        affine[:3, 3] = x - half, y + half, z
        affine[:3] *= MICROMETRES[self.unit or "mm"] / MICROMETRES["mm"]
        return affine

    def warn_without_unit(self) -> None:
        """Warn that unitless lengths are written as mm, for a format that needs a unit."""
        if not self.unit:
            message = "The lengths have no unit, so the output takes them for mm. Give --unit and --detector-spacing."
            warnings.warn(message, LearnFBPWarning, stacklevel=2)


class Format(ABC):
    """A file or a folder at `path` that is being filled. Several processes may `put` other slices at once.

    Attributes:
        entries: For a folder, the pattern of the names in it.
        is_shared: Whether each entry is one slice, with its number, so that runs can share the folder.
        has_record_beside: Whether the record goes to a JSON file, since the format has no room for it.
        types: The data types that the format can hold, if not all. The first is the default.
        size: The format's peak size on disk, as a multiple of the bare images.
    """

    entries: ClassVar[re.Pattern[str] | None] = None
    is_shared = False
    has_record_beside = False
    types: tuple[str, ...] = ()
    size = 1.0

    def __init__(self, path: Path, volume: Volume) -> None:
        self.path, self.volume = path, volume

    @property
    def depth(self) -> int:
        """How many slices must be put at once, counted from the first. The last piece may be shorter."""
        return 1

    def create(self) -> None:
        """Create the empty file or folder, ready for `put`."""
        self.path.mkdir()

    @abstractmethod
    def put(self, first: int, images: np.ndarray) -> list[Path]:
        """Store (slices, N, N) from the slice with number `first` on. Return the files that were written to."""

    def finish(self) -> Path:
        """Complete the output once all slices are in, and return its path. An interrupted call can be repeated."""
        return self.path

    @classmethod
    @abstractmethod
    def read_record(cls, path: Path) -> dict[str, Any]:
        """Return the record of a finished output, or of one entry of a shared folder. Any other file may raise."""

    @classmethod
    def can_join(cls, record: dict[str, Any], volume: Volume) -> bool:
        """Tell whether another run's slices, which have this record, may share a folder with those of `volume`."""
        return volume.is_made_like(record)
