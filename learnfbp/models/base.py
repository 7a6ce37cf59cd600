"""What all reconstructors share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor, nn

from learnfbp.files import PathLike
from learnfbp.filters import Filter
from learnfbp.geometry import Geometry, check_geometry
from learnfbp.models.stages import Stages
from learnfbp.storage import FilterFile


class Reconstructor(nn.Module, ABC):
    """A module from sinograms (..., views, cells) to images (..., N, N), which can be saved.

    Attributes:
        geometry: The rays.
        method: How its numbers came about. It is stored in the file.
        noise: A description of the noise for which they were made, if known. It is stored too.
        across_slices: Whether it takes the last leading dimension as the slices of a volume, and reads across them.
        reads_clean: Whether it takes the noise-free sinogram as a second argument, as an oracle does.
        is_linear_filter: Whether it is one convolution of the views, which other programs can apply.
        title: What a figure of its filters is called. Models with the same title share the figure.
    """

    kind: ClassVar[str]
    across_slices = False
    reads_clean = False
    is_linear_filter = False
    title = "The filters of {name}"

    def __init__(self, geometry: Geometry, method: str) -> None:
        super().__init__()
        self.geometry, self.method = check_geometry(geometry), method
        self.noise: dict[str, Any] | None = None

    def as_file(self) -> FilterFile:
        """Return what `save` writes."""
        return FilterFile(self.kind, self.geometry, self.method, self.noise, *self._contents())

    def save(self, path: PathLike) -> None:
        """Write a filter file, which `load` opens."""
        self.as_file().write(path)

    def stages(self) -> Stages | None:
        """Return the steps through which a volume is streamed. Without any, the model is called on some slices."""
        return None

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        """Return the filters that one sinogram (views, cells) gets, for a plot. A single filter has no name."""
        return {}

    def under_auto(self) -> "Reconstructor | None":
        """Return the FBP beside which a scan's report shows this model. A linear filter needs none."""
        return None

    def judge_once(self, sinogram: Tensor) -> None:
        """Warn if the model does not suit a volume, given its fullest slice, and do not warn again for each slice."""

    def stop_warning(self) -> None:
        """Give no warnings about single slices, since the volume has been judged as a whole."""

    def on(self, geometry: Geometry) -> Self:
        """Return a frozen copy for another geometry, as `load` would carry it there."""
        return self._from_file(self.as_file(), geometry).requires_grad_(False).eval()

    def for_export(self) -> "Reconstructor":
        """Return this model in a form that `torch.export` can trace, or refuse."""
        return self

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """Return the options of a stored model for a scan, from those `found` in the scan and `given` as flags."""
        return file.options

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.method}"

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the options and the arrays to store."""

    @classmethod
    @abstractmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry) -> Self:
        """Rebuild the stored model, on its own geometry or another."""
