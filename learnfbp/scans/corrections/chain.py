"""Run the table of corrections: first on a sample, to decide, and then on any block of slices."""

from collections.abc import Callable, Iterable

import numpy as np

from learnfbp.scans.alignment.cone import rows_near_the_plane
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block
from learnfbp.scans.corrections import CORRECTIONS, NAMES, Needs, skipped, tube
from learnfbp.scans.corrections.operation import Logarithm, Operation, Reader, read_each
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.decision import Decision
from learnfbp.scans.opening.saturation import saturation_warning
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import spread_over
from learnfbp.system.checks import InputError

TRIAL_SLICES = 9  # Enough to fit a tilt, if some show only air.


def _refuse_missing(scan: Scan, block: Block) -> None:
    if not np.isfinite(block.values).all():
        number, view, cell = np.argwhere(~np.isfinite(block.values))[0]
        raise InputError(
            f"{scan.data.path} has NaN or infinite values, the first in slice {block.slices[number]}, view {view}, "
            f"cell {cell}. Do not skip `dead`, or leave the slice out with --slices."
        )


def reader(scan: Scan, operations: Iterable[Operation], refuses_missing: bool) -> Reader:
    """Return a function read(start, stop) of corrected slices."""
    read: Reader = scan.block
    for operation in operations:
        read = operation.after(read, scan)

    def checked(start: int, stop: int) -> Block:
        _refuse_missing(scan, scan.block(start, stop))
        return read(start, stop)

    return checked if refuses_missing and scan.data.dtype.kind == "f" else read


class Chain:
    """Decides on the corrections of one scan, in order. `extend` adds those that need the geometry.

    `advance` is called after each row of `CORRECTIONS`.

    Attributes:
        scan: After a cone's calibration, it has the distances of the upright panel.
        sample: The trial slices, after the corrections so far.
        read_early: As in `Trial`.
        operations: The corrections that were decided, in order.
        notes: One line for each correction.
        warnings: The faults that were found and cannot be fully mended.
        is_explained: Whether a warning has named a fault that makes the views inconsistent.
        shifts: How far the sample moved in each view, under the name of the direction.
        refutes_shifts: As in `Trial`. A cone's calibration sets it.
    """

    def __init__(self, scan: Scan, skip: str | Iterable[str], advance: Callable[[], object] = lambda: None) -> None:
        self.scan, self.skipped, self._advance = scan, skipped(skip), advance
        self.read: Reader = scan.block
        self.read_early: Reader = self.read
        self._done: set[Needs] = set()
        self.operations: list[Operation] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.is_explained = False
        self.shifts: dict[str, np.ndarray] = {}
        self.refutes_shifts: Callable[[np.ndarray], bool] | None = None
        self.sample = read_each(self.read, self._trial_slices())
        if scan.is_counts and (warning := saturation_warning(self.sample)):
            self.add("", Step("", warning=warning, explains_mismatch=True))
        self.extend(Needs.COUNTS)
        self.add("", Step("", Logarithm()))
        self.extend(Needs.LINE_INTEGRALS)
        self.read_early = self.read
        self.extend(Needs.ADJACENT_ROWS)

    def _trial_slices(self) -> np.ndarray:
        if self.scan.cone and self.scan.is_circular:
            return rows_near_the_plane(self.scan, TRIAL_SLICES)
        return spread_over(self.scan.shape[0], TRIAL_SLICES)

    @property
    def stalled(self) -> np.ndarray:
        """The views in which the stage stood still."""
        return np.array([view for operation in self.operations for view in operation.stalled_views()], int)

    def said(self) -> Decision[None]:
        """Return all notes and warnings so far."""
        return Decision(None, "\n".join(self.notes), "\n".join(self.warnings))

    def extend(self, needs: Needs, rays: Rays | None = None) -> None:
        """Decide on the corrections of the stage `needs`, unless that stage is done."""
        for row in (one for one in CORRECTIONS if one.needs is needs and needs not in self._done):
            if decide := row.if_skipped if row.name in self.skipped or not row.holds(self.scan) else row.decide:
                self.add(row.name, decide(self._trial(rays)))
            self._advance()
        self._done.add(needs)

    def _trial(self, rays: Rays | None) -> Trial:
        return Trial(self.scan, self.sample, self.read, self.read_early, rays, self.refutes_shifts)

    def finish(self, rays: Rays, hardening: float | None) -> Decision[None]:
        """Decide on the faults of the tube, and return the last notes. `hardening` is a coefficient of the user's.

        That coefficient is applied even if the search is skipped. It also stands for any scatter, which looks alike.
        """
        first, by_hand = len(self.notes), set() if hardening is None else {"hardening"}
        if hardening is not None:
            self.add("hardening", tube.given_hardening(hardening))
        wanted = set(tube.NAMES) - self.skipped - (set() if hardening is None else {"hardening", "scatter"})
        for name, step in tube.decide(self._trial(rays), wanted).items() if wanted and self.scan.is_circular else ():
            self.add(name, step)
        unknown = {row.name for row in CORRECTIONS if not row.holds(self.scan)} - self.skipped
        unknown |= set() if self.scan.is_circular else wanted
        left = (self.skipped if self.scan.cone else self.skipped - {"opening"}) - by_hand
        for words, names in (("Skipped", left), ("Not judged on this path, and left alone", unknown)):
            self.notes += [f"{words}: {', '.join(name for name in NAMES if name in names)}."] if names else []
        return Decision(None, "\n".join(self.notes[first:]))

    def add(self, name: str, step: Step) -> None:
        """Record a correction's step, and apply its operation."""
        self.notes += [f"{name.capitalize()}: {step.note}."] if step.note else []
        self.warnings += [step.warning] if step.warning else []
        self.shifts |= step.shifts
        self.is_explained |= step.explains_mismatch
        if step.operation:
            self.add_operation(step.operation, step.sample)

    def add_operation(self, operation: Operation, sample: Block | None = None) -> None:
        """Correct by one more operation. `sample` has the trial slices after it, if they have been made already."""
        self.sample = sample or operation.on_sample(self.sample, self.read, self.scan)
        self.read = operation.after(self.read, self.scan)
        self.operations.append(operation)

    def take_panel(self, scan: Scan, step: Step) -> None:
        """Resample a cone onto the upright panel that `scan` has, and take the trial rows near its plane."""
        has_moved, self.scan = abs(scan.middle_row - self.scan.middle_row) >= 1, scan
        self.add("tilt", step._replace(sample=self.sample) if has_moved else step)
        if step.operation:
            self.read_early = step.operation.after(self.read_early, scan)
        if has_moved:
            self.sample = read_each(self.read, self._trial_slices())
