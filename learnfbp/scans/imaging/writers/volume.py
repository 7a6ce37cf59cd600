"""What every writer takes: images that come one at a time, and a record of how they were made."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import learnfbp
from learnfbp.geometry import Geometry


class Volume(NamedTuple):
    """Images to write, and what is known about them.

    Attributes:
        images: One at a time.
        shape: (slices, N, N), or (N, N) for a single sinogram.
        numbers: Of the slices, in the scan.
        geometry: That of the model.
        unit: Of its lengths, if it is known.
        notes: How the images were made.
    """

    images: Iterator[np.ndarray]
    shape: tuple[int, ...]
    numbers: range
    geometry: Geometry
    unit: str | None
    notes: list[str]

    @property
    def slice_spacing(self) -> float:
        """The distance between slices. A cone's voxels are cubes. Otherwise it is that of the rays at the axis."""
        return self.geometry.slice_spacing

    def record(self) -> dict[str, Any]:
        """Return how the images were made, ready for JSON."""
        return {
            "software": f"learnfbp {learnfbp.__version__}",
            "pixel_size": self.geometry.pixel_size,
            "unit": self.unit,
            "slices": [self.numbers.start, self.numbers.stop],
            "notes": self.notes,
            "geometry": self.geometry.to_dict(),
        }
