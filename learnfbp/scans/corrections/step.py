"""The interface of a correction: it examines a `Trial`, and returns a `Step`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation, Reader
from learnfbp.scans.opening.scan import Scan


class Trial(NamedTuple):
    """The input from which a correction decides.

    Attributes:
        scan: The scan.
        sample: The trial slices, after all earlier corrections.
        read: read(start, stop) returns any slices after the same corrections.
        read_early: A quicker `read`, without the corrections that need the rays or adjacent rows.
        rays: The angles and the axis. They are None for the corrections that do not need them.
        refutes_shifts: For a cone, it tells whether whole projections speak against some sideways shifts.
    """

    scan: Scan
    sample: Block
    read: Reader
    read_early: Reader
    rays: Rays | None = None
    refutes_shifts: Callable[[np.ndarray], bool] | None = None

    def view_order(self) -> np.ndarray | slice:
        """Return an index that puts the sample's views in the order of their angles."""
        angles = self.rays.angles if self.rays else None
        if angles is None and self.scan.angles is not None:
            angles = self.scan.angles[self.sample.views]
        if angles is None or (np.diff(angles) >= 0).all() or (np.diff(angles) <= 0).all():
            return slice(None)
        return np.argsort(angles, kind="stable")

    def where(self) -> str:
        """Return the end of a note, which says that its counts are of the trial slices only."""
        tried = len(self.sample.slices)
        return "" if tried == self.scan.shape[0] else f" in {tried} trial slices; each slice is checked"


class Step(NamedTuple):
    """The decision of one correction.

    Attributes:
        note: The action, in one line for the user.
        operation: None if there is nothing to do.
        sample: The trial slices after this step, if deciding has made them already.
        warning: A fault that was found and cannot be fully mended, with what to do about it.
        shifts: For a sample that moved: how far in each view, under the name of the direction.
        explains_mismatch: Whether the fault of the `warning` makes the views inconsistent, so that no other is sought.
    """

    note: str
    operation: Operation | None = None
    sample: Block | None = None
    warning: str = ""
    shifts: Mapping[str, np.ndarray] = {}
    explains_mismatch: bool = False
