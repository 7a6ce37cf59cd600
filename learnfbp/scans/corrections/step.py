"""The shape of a correction: it looks at a `Trial`, and returns a `Step`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation, Reader
from learnfbp.scans.opening.scan import Scan


class Trial(NamedTuple):
    """What a correction decides from.

    Attributes:
        scan: The scan.
        sample: Some slices, spread over the volume, after all earlier corrections.
        read: Returns any other slices, from a start to a stop, after the same corrections.
        read_early: The same, but quicker, without the corrections that need the rays.
        rays: The angles and the axis. They are settled after the corrections that do not need them.
        hardening: The user's coefficient of beam hardening.
        refutes_shifts: For a cone, it tells whether whole projections speak against some sideways shifts.
    """

    scan: Scan
    sample: Block
    read: Reader
    read_early: Reader
    rays: Rays | None = None
    hardening: float | None = None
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
        """Return words for the sample, to end a sentence with."""
        tried = len(self.sample.slices)
        return "" if tried == self.scan.shape[0] else f" in {tried} trial slices; each slice is checked"


class Step(NamedTuple):
    """What a correction has decided.

    Attributes:
        note: What it does, in one line.
        operation: None if there is nothing to do.
        sample: The trial slices after this step, if deciding has made them already.
        warning: A fault that was found and cannot be mended, with what to do about it.
        shifts: For a sample that moved: how far in each view, under the name of the direction.
        reservation: A warning that it mends its fault only in part. What is left explains no mismatch.
    """

    note: str
    operation: Operation | None = None
    sample: Block | None = None
    warning: str = ""
    shifts: Mapping[str, np.ndarray] = {}
    reservation: str = ""
