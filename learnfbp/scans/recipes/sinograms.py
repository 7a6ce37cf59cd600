"""From a scan to the sinograms that the model takes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.scans.averaging import Averaging
from learnfbp.scans.corrections.chain import reader
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.imaging.phase import Retrieval
from learnfbp.scans.imaging.rebinning import Rebinning
from learnfbp.scans.imaging.rows import Read
from learnfbp.scans.opening.scan import Scan


class Preparation(NamedTuple):
    """The steps from a scan's file to the model's sinograms, in their order.

    Attributes:
        operations: The corrections.
        skipped: The names of the corrections that the user has left out.
        kept: The numbers of the views that the corrections keep.
        wanted: The user's choice of views, counted in the scan: a slice, or their numbers.
        measured: The rays of the views that are both kept and wanted, with an image of one pixel.
        phase_width: The width of Paganin's filter in cells, if the phase is retrieved.
        is_rebinned: Whether a full circle is rebinned to parallel views.
        fan: The distances for the rebinning, unless the beam is parallel.
        averaging: How many cells become one, for coarse pixels.
    """

    operations: tuple[Operation, ...]
    skipped: tuple[str, ...]
    kept: np.ndarray
    wanted: slice | np.ndarray
    measured: Geometry
    phase_width: float | None = None
    is_rebinned: bool = False
    fan: tuple[float, float] | None = None
    averaging: float = 1.0


class PreparedRays:
    """The rays after the rebinning and the averaging of a `Preparation`, and the maps to them.

    Attributes:
        geometry: The rays that the model takes, with an image of one pixel.
    """

    def __init__(self, steps: Preparation) -> None:
        measured: Any = steps.measured
        self.rebinning = Rebinning(measured, steps.fan) if steps.is_rebinned else None
        fine = self.rebinning.geometry if self.rebinning else measured
        self.averaging = Averaging(fine, steps.averaging) if steps.averaging > 1 else None
        self.geometry: Geometry = self.averaging.geometry if self.averaging else fine

    def like(self, other: Geometry) -> Geometry:
        """Return these rays with the image of another geometry."""
        depth = {"slices": other.image_shape[0]} if other.couples_slices else {}
        return self.geometry.replace(image_size=other.image_size, pixel_size=other.pixel_size, **depth)

    def rebinned(self, rows: Tensor) -> Tensor:
        """Map corrected rows to parallel views, if those are wanted."""
        return self.rebinning(rows) if self.rebinning else rows

    def narrowed(self, rows: Tensor) -> Tensor:
        """Map rebinned rows to the model's cells."""
        return self.averaging.narrowed(rows) if self.averaging else rows

    def rows(self, corrected: Read, start: int, stop: int) -> Tensor:
        """Return some sinograms as the model takes them. `corrected` reads the scan's own rows."""

        def fine(first: int, last: int) -> Tensor:
            return self.rebinned(corrected(first, last))

        return self.averaging.rows(fine, start, stop) if self.averaging else fine(start, stop)


class Sinograms:
    """Reads a scan through a `Preparation`. It makes no guess.

    Attributes:
        steps: The preparation.
        rays: The rays of the sinograms.
        scan_rows: The number of the scan's own rows.
        taken: The positions of the used views among the kept views.
        views: The numbers of the used views in the scan.
        all_views: Returns some corrected slices with all views that are kept.
    """

    def __init__(self, scan: Scan, preparation: Preparation) -> None:
        self._scan, self.steps, self.rays = scan, preparation, PreparedRays(preparation)
        self.scan_rows = scan.shape[0]
        is_wanted = np.isin(preparation.kept, np.arange(scan.shape[1])[preparation.wanted])
        self.taken = slice(None) if is_wanted.all() else np.flatnonzero(is_wanted)
        self.views = preparation.kept[self.taken]
        self.all_views = reader(scan, preparation.operations, "dead" in preparation.skipped)
        self.retrieved: Read = self.corrected
        if preparation.phase_width:
            shape = (scan.shape[0], len(self.views), scan.shape[2])
            self.retrieved = Retrieval(self.corrected, shape, preparation.phase_width)

    def with_steps(self, preparation: Preparation) -> "Sinograms":
        """Return a reader that differs only in the rebinning and the averaging, and shares what this one has read."""
        other = Sinograms(self._scan, preparation)
        other.retrieved = self.retrieved
        return other

    @property
    def rows(self) -> int:
        """The number of sinograms."""
        rays = self.rays.geometry
        return rays.sinogram_shape[0] if rays.couples_slices else self._scan.shape[0]

    def corrected(self, start: int, stop: int) -> Tensor:
        """Return some of the scan's own rows as corrected line integrals."""
        return torch.from_numpy(np.ascontiguousarray(self.all_views(start, stop).values[:, self.taken]))

    def __call__(self, start: int, stop: int) -> Tensor:
        """Return some sinograms as the model takes them."""
        return self.rays.rows(self.retrieved, start, stop)
