"""Run the table of corrections: first on a sample, to decide, and then on any block of slices."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from learnfbp.checks import InputError
from learnfbp.scans.block import Block, joined
from learnfbp.scans.corrections import CORRECTIONS, NAMES, Needs, skipped
from learnfbp.scans.corrections.neighbours import WithNeighbours
from learnfbp.scans.corrections.step import Reader, Step, Trial
from learnfbp.scans.resampling import spread_over
from learnfbp.scans.settle.cone import rows_near_the_plane
from learnfbp.scans.settle.rays import Rays
from learnfbp.scans.settle.saturation import saturation_warning
from learnfbp.scans.settle.scan import Scan

TRIAL_SLICES = 9  # Enough to fit a tilt, if some show only air.


def _after(read: Reader, apply: Callable[[Block], Block], start: int, stop: int) -> Block:
    return apply(read(start, stop))


def _refuse_missing(scan: Scan, block: Block) -> None:
    if not np.isfinite(block.values).all():
        number, view, cell = np.argwhere(~np.isfinite(block.values))[0]
        raise InputError(
            f"{scan.data.path} has NaN or infinite values, the first in slice {block.slices[number]}, view {view}, "
            f"cell {cell}. Do not skip `dead`, or leave the slice out with --slices."
        )


class Chain:
    """The corrections of one scan. Those that need the rays are added by `extend`.

    Attributes:
        sample: The trial slices, after the corrections so far.
        notes: One line for each correction.
        warnings: The faults that were found and cannot be mended.
        shifts: How far the sample moved in each view, under the name of the direction.
    """

    def __init__(self, scan: Scan, skip: str | Iterable[str], hardening: float | None = None) -> None:
        self._scan, self._skipped, self._hardening = scan, skipped(skip), hardening
        self._read: Reader = scan.block
        self._read_early = self._read
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.shifts: dict[str, np.ndarray] = {}
        tried = (
            rows_near_the_plane(scan, TRIAL_SLICES)
            if scan.cone and scan.is_circular
            else spread_over(scan.shape[0], TRIAL_SLICES)
        )
        self.sample = joined([scan.block(number, number + 1) for number in tried])
        if scan.is_counts and (warning := saturation_warning(self.sample)):
            self.warnings.append(warning)
        self.extend(Needs.COUNTS)
        self._add(Step("", scan.logarithm))
        self.extend(Needs.LINE_INTEGRALS)
        self._read_early = self._read

    def extend(self, needs: Needs, rays: Rays | None = None) -> None:
        """Decide on the corrections that have some need."""
        for row in CORRECTIONS:
            decide = row.if_skipped if row.name in self._skipped or not row.holds(self._scan) else row.decide
            if row.needs is needs and decide:
                step = decide(Trial(self._scan, self.sample, self._read, self._read_early, rays, self._hardening))
                if step.note:
                    self.notes.append(f"{row.name.capitalize()}: {step.note}.")
                self._add(step)
        if needs is Needs.FINAL_AXIS:
            unknown = {row.name for row in CORRECTIONS if not row.holds(self._scan)} - self._skipped
            for words, names in (("Skipped", self._skipped), ("Not judged on this path, and left alone", unknown)):
                if names := names if self._hardening is None else names - {"hardening"}:
                    self.notes.append(f"{words}: {', '.join(name for name in NAMES if name in names)}.")

    def read(self, start: int, stop: int) -> Block:
        """Return corrected slices."""
        if "dead" in self._skipped and self._scan.data.dtype.kind == "f":
            _refuse_missing(self._scan, self._scan.block(start, stop))
        return self._read(start, stop)

    def _add(self, step: Step) -> None:
        if step.warning:
            self.warnings.append(step.warning)
        self.shifts |= step.shifts
        if step.apply:
            self._read = partial(_after, self._read, step.apply)
        if step.blend:
            self._read = WithNeighbours(self._read, step.blend, step.reach, self._scan.shape[0])

        if step.sample:
            self.sample = step.sample
        elif step.blend:
            self.sample = joined([self._read(number, number + 1) for number in self.sample.slices])
        elif step.apply:
            self.sample = step.apply(self.sample)
