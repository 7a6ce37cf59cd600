"""A measured scan, whose slices are read when they are needed."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.scans.block import Block
from learnfbp.scans.opening.logarithm import line_integrals
from learnfbp.scans.opening.metadata import FileMetadata
from learnfbp.scans.readers import Cone
from learnfbp.scans.readers.stored import Stored
from learnfbp.scans.resampling import FEW_SLICES, filled, spread_over
from learnfbp.system.checks import InputError, LearnFBPWarning


@dataclass
class Scan:
    """A measured scan, as `read_scan` returns it.

    Attributes:
        data: The values in the file, as (slices, views, cells).
        is_volume: False if the file is a single sinogram.
        is_counts: Whether the values need the flat-field and logarithm.
        flats: Frames without the object, as (slices, frames, cells).
        darks: Frames without the beam.
        angles: In radians, if they are known.
        detector_spacing: The distance between cells, if it is known.
        fan: The distances from the source to the axis and to the detector, for a fan beam.
        notes: What was read and what was guessed, in words.
        unit: The unit of `detector_spacing`, if that is from the file.
        open_beam: The value of air, for data that was divided by its flats already.
        flat_times: For each flat, the number of views that were taken before it, if that is known.
        numbers: For a series with gaps, the place of each view in the whole series.
        angle_source: Where the angles are from, in words.
        stand_ins: For counts between slits, the cell that is read for each. Air stands in for the shaded ones.
        energy: Of the beam, in keV.
        distance: From the sample to the detector, in mm.
        cone: For a cone beam, its geometry beyond `fan`. The slices of `data` are then the detector's rows.
        shifts: (views, 2): the cells and the rows by which the file says that each frame should be moved.
        binning: How many of the file's cells, and rows, are averaged to one.
        has_given_unit: Whether `unit` is the user's, and so holds for all lengths that the user gives.
        arguments: The arguments, with `path`, with which `read_scan` opens this scan again.
        stated: The file's own metadata, before any flag overruled it.
    """

    data: Stored
    is_volume: bool
    is_counts: bool = False
    flats: Stored | None = None
    darks: Stored | None = None
    angles: np.ndarray | None = None
    detector_spacing: float | None = None
    fan: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)
    unit: str | None = None
    open_beam: float | None = None
    flat_times: np.ndarray | None = None
    numbers: np.ndarray | None = None
    angle_source: str = "the caller"
    stand_ins: np.ndarray | None = None
    energy: float | None = None
    distance: float | None = None
    cone: Cone | None = None
    shifts: np.ndarray | None = None
    binning: int = 1
    has_given_unit: bool = False
    arguments: dict[str, Any] = field(default_factory=dict, repr=False)
    stated: FileMetadata | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """(slices, views, cells)."""
        return self.data.shape

    @property
    def is_circular(self) -> bool:
        """Whether the source moves on a circle, so that some rows are the sinograms of single slices."""
        return self.cone is None or self.cone.is_circular

    @property
    def middle_row(self) -> float:
        """The row in the plane of a cone's source."""
        return self.cone.middle_row if self.cone and self.cone.middle_row is not None else (self.shape[0] - 1) / 2

    @property
    def has_the_files_angles(self) -> bool:
        """Whether the angles are those that the file states, and no flag has given them."""
        is_given = any(self.arguments.get(name) is not None for name in ("angles", "angle_range"))
        return self.stated is not None and self.stated.angles is not None and not is_given

    def in_file(self, cell: float) -> float:
        """Convert a binned cell or row to the file's own numbering, which the flags use."""
        return cell if self.binning == 1 else (cell + 0.5) * self.binning - 0.5

    def from_file(self, cell: float) -> float:
        """The reverse of `in_file`."""
        return cell if self.binning == 1 else (cell + 0.5) / self.binning - 0.5

    def block(self, start: int = 0, stop: int | None = None) -> Block:
        """Return some slices as they are in the file, with their flats and darks."""
        part = slice(start, stop)
        flats, darks = (frames.read(part) if frames and self.is_counts else None for frames in (self.flats, self.darks))
        return Block(np.arange(self.shape[0])[part], np.arange(self.shape[1]), self.data.read(part), flats, darks)

    def _line_integrals(self, block: Block) -> Block:
        if self.stand_ins is not None:
            darks = None if block.darks is None else block.darks[..., self.stand_ins]
            block = block._replace(values=block.values[..., self.stand_ins], darks=darks)
        return line_integrals(block, self.open_beam)

    def logarithm(self, block: Block) -> Block:
        """Return a block as line integrals. Samples that have none are not finite."""
        if not self.is_counts:
            return block
        block = self._line_integrals(block)
        if self.shape[0] // 2 in block.slices and not np.isfinite(block.values[:, :: self.shape[1] // 8 or 1]).any():
            # The middle row of a cone may be a seam, which the others fill in.
            rows = spread_over(self.shape[0], FEW_SLICES) if self.cone else ()
            if not any(np.isfinite(self._line_integrals(self.block(row, row + 1)).values).any() for row in rows):
                raise InputError("No count lies above the dark level. Check the flats and darks, or pass --values.")
        return block

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return the line integrals of some slices, as float32 (slices, views, cells).

        Samples that have no value are filled in. The other corrections are those of `Reconstruction`.
        """
        values = self.logarithm(self.block(start, stop)).values
        if not np.isfinite(values).all():
            warn_about_filling()
        return torch.from_numpy(np.ascontiguousarray(filled(values)))

    def sample(self) -> Tensor:
        """Return up to five slices, spread over the volume."""
        return torch.cat([self.sinograms(index, index + 1) for index in spread_over(self.shape[0], 5)])


def warn_about_filling() -> None:
    """Warn that missing samples were interpolated."""
    message = "Dead cells, NaN or counts at the dark level were filled in from their neighbours."
    warnings.warn(message, LearnFBPWarning, stacklevel=3)
