"""The metadata of a scan's file, before any flag overrules it. A recipe compares it between the scans of a series."""

from typing import NamedTuple

import numpy as np

from learnfbp.scans.readers import Cone, Contents


def scanner_numbers(spacing: float | None, fan: tuple[float, float] | None, cone: Cone | None) -> dict[str, float]:
    """Return the numbers of a scanner that are known, under the names by which messages call them."""
    numbers = {"spacing": spacing}
    if fan:
        numbers |= {"distance to the axis": fan[0], "distance to the detector": fan[1]}
    if cone:
        numbers |= {"pitch": cone.pitch, "height of a cell over its width": cone.row_spacing}
        numbers |= {"middle row": cone.middle_row, "central cell": cone.centre}
        numbers |= {name: np.degrees(getattr(cone, name)) for name in ("lean", "roll", "yaw")}
    return {name: float(value) for name, value in numbers.items() if value is not None}


class FileMetadata(NamedTuple):
    """The metadata of one file.

    Attributes:
        numbers: From `scanner_numbers`, with the `energy` and the `distance behind the sample` for Paganin's filter.
        unit: The unit of the spacing, the source's distances and the pitch.
        angles: As they are stored, in degrees or radians.
        fields: Which of `flats` and `darks` the file has.
    """

    numbers: dict[str, float]
    unit: str | None
    angles: np.ndarray | None
    fields: tuple[str, ...]

    @classmethod
    def by(cls, contents: Contents) -> "FileMetadata":
        """Take the metadata from a reader's `Contents`."""
        phase = {"energy": contents.energy, "distance behind the sample": contents.distance}
        numbers = scanner_numbers(contents.detector_spacing, contents.fan, contents.cone)
        numbers |= {name: float(value) for name, value in phase.items() if value}
        angles = np.asarray(contents.angles.values, np.float64) if contents.angles else None
        fields = tuple(name for name in ("flats", "darks") if getattr(contents, name))
        return cls(numbers, contents.unit, angles, fields)
