"""The shape of a correction: it looks at a `Trial`, and returns a `Step`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.settle.rays import Rays
from learnfbp.scans.settle.scan import Scan

Reader = Callable[[int, int], Block]
# Makes the slice with a number anew from the slices around it, which it must not change.
Blend = Callable[[Mapping[int, np.ndarray], int], np.ndarray]


class Trial(NamedTuple):
    """What a correction decides from.

    Attributes:
        scan: The scan.
        sample: Some slices, spread over the volume, after all earlier corrections.
        read: Returns any other slices, from a start to a stop, after the same corrections.
        read_early: The same, but quicker, without the corrections that need the rays.
        rays: The angles and the axis. They are settled after the corrections that do not need them.
        hardening: The user's coefficient of beam hardening.
    """

    scan: Scan
    sample: Block
    read: Reader
    read_early: Reader
    rays: Rays | None = None
    hardening: float | None = None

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
    """What a correction has decided. A slice must come out of it the same in whichever block it lies.

    Attributes:
        note: What it does, in one line.
        apply: Returns a corrected block, and may change the one that it gets. None if there is nothing to do.
        blend: What comes after that, for a correction that reads neighbouring slices.
        reach: How many slices on each side of a slice `blend` reads.
        sample: The trial slices after this step, if deciding has made them already.
        warning: A fault that was found and cannot be mended, with what to do about it.
        shifts: For a sample that moved: how far in each view, under the name of the direction.
    """

    note: str
    apply: Callable[[Block], Block] | None = None
    blend: Blend | None = None
    reach: int = 0
    sample: Block | None = None
    warning: str = ""
    shifts: Mapping[str, np.ndarray] = {}


def for_each_slice(correct: Callable[[np.ndarray, int], object]) -> Callable[[Block], Block]:
    """Turn a function that corrects one sinogram in place, given its slice's number, into an `apply`."""

    def apply(block: Block) -> Block:
        for sinogram, number in zip(block.values, block.slices, strict=True):
            correct(sinogram, number)
        return block

    return apply
