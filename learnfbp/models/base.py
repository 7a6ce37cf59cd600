"""What all reconstructors share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from torch import nn

from learnfbp.files import PathLike
from learnfbp.geometry import Geometry, check_geometry
from learnfbp.storage import FilterFile


class Reconstructor(nn.Module, ABC):
    """A module from sinograms (..., views, cells) to images (..., N, N), which can be saved.

    Attributes:
        geometry: The rays.
        method: How its numbers came about. It is stored in the file.
        noise: A description of the noise for which they were made, if known. It is stored too.
        across_slices: Whether it takes the last leading dimension as the slices of a volume, and reads across them.
    """

    kind: ClassVar[str]
    across_slices = False

    def __init__(self, geometry: Geometry, method: str) -> None:
        super().__init__()
        self.geometry, self.method = check_geometry(geometry), method
        self.noise: dict[str, Any] | None = None

    def save(self, path: PathLike) -> None:
        """Write a filter file, which `load` opens."""
        FilterFile(self.kind, self.geometry, self.method, self.noise, *self._contents()).write(path)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.method}"

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the options and the arrays to store."""

    @classmethod
    @abstractmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry) -> Self:
        """Rebuild the stored model, on its own geometry or another."""
