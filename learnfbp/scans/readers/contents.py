"""The result of a reader: the arrays and the metadata of a file, with nothing guessed."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from learnfbp.scans.readers.stored import Stored

_SLIGHT_LEAN = np.radians(1)


class Angles(NamedTuple):
    """Angles as they are stored.

    Attributes:
        values: The numbers.
        unit: `degrees` or `radians`, if the file says which.
        source: Where they are from, in words.
        is_log: Whether this is a log of the motor, which may also list the flats and darks taken at either end.
    """

    values: np.ndarray
    unit: str | None
    source: str
    is_log: bool = False


class Cone(NamedTuple):
    """The geometry of a cone beam beyond the distances of its fan. An unknown value is None.

    Attributes:
        middle_row: Where the source's plane meets the detector.
        row_spacing: The distance between rows, over that between cells.
        axis: The cell that the file gives for the rotation axis. It counts only if the data does not tell.
        centre: For a scanner that moves its sample aside, the cell at which the panel is square to the rays.
        pitch: With `curved`, as in `ConeGeometry`.
        lean: The angle in radians from which the source looks up at the object.
        vectors: As in `VectorGeometry`. They replace all other fields, and the distances.
        parallel: Whether the rays of the vectors, or those that lean, are parallel.
        roll: With `yaw`, the angles in radians by which the panel is turned in its plane, and about the upright.
        given: The names of the parameters that the user gave. They are not fitted.
    """

    middle_row: float | None = None
    row_spacing: float = 1.0
    axis: float | None = None
    centre: float | None = None
    pitch: float = 0.0
    curved: bool = False
    lean: float = 0.0
    vectors: np.ndarray | None = None
    parallel: bool = False
    roll: float = 0.0
    yaw: float = 0.0
    given: tuple[str, ...] = ()

    @property
    def is_circular(self) -> bool:
        """Whether the source moves on a circle, so that the rows near its plane are fans."""
        is_flat_cone = not self.curved and not self.parallel and self.vectors is None
        return is_flat_cone and not self.pitch and abs(self.lean) <= _SLIGHT_LEAN


@dataclass
class Contents:
    """The arrays and the metadata that a reader found. A value that the file does not give stays None.

    Attributes:
        kind: The format's name.
        data: One sinogram, or a stack. It is None in a file of only flats or darks.
        layout: Whether a stack holds `projections` (views, slices, cells) or `sinograms` (slices, views, cells).
        likely_layout: The usual layout of this format, for a file that does not say.
        flats: Frames without the object, in the order of the axes of projections.
        flat_times: For each flat, the number of projections that were taken before it.
        darks: Frames without the beam.
        angles: The angles of the views.
        nominal_angles: Angles that an angle file beside the scan overrules, since that may have been refined.
        angle_problem: Why the angles that are there cannot be used. It is an error unless others are given.
        numbers: For a numbered series with gaps, the place of each view in the whole series, counted from 0.
        detector_spacing: The distance between cells.
        unit: The unit of that distance.
        fan: The distances from the source to the axis and to the detector.
        cone: The rest of the geometry, if the beam is a cone.
        unmodelled: Why the source's path in the file cannot be modelled. It is an error unless flags give one.
        values: `intensities` or `line-integrals`.
        notes: Notes for the user, such as on frames that were left out.
        energy: Of the beam, in keV.
        distance: From the sample to the detector, in mm.
        shifts: (views, 2): the cells and the rows by which the file says that each frame should be moved.
    """

    kind: str
    data: Stored | None
    layout: str | None = None
    likely_layout: str = "projections"
    flats: Stored | None = None
    flat_times: np.ndarray | None = None
    darks: Stored | None = None
    angles: Angles | None = None
    nominal_angles: Angles | None = None
    angle_problem: str | None = None
    numbers: np.ndarray | None = None
    detector_spacing: float | None = None
    unit: str | None = None
    fan: tuple[float, float] | None = None
    cone: Cone | None = None
    values: str | None = None
    notes: list[str] = field(default_factory=list)
    energy: float | None = None
    distance: float | None = None
    unmodelled: str | None = None
    shifts: np.ndarray | None = None


class Request(NamedTuple):
    """The user's options that a reader needs.

    Attributes:
        dataset: The name of an array, of a series in a folder, or of a mode of 2DeteCT.
        role: `data` for a scan. `flats` or `darks` if only those are wanted of the file.
        beam: `fan` or `cone`, if the user gives the distances of one.
    """

    dataset: str | None = None
    role: str = "data"
    beam: str | None = None
