"""Run the table of corrections: first on a sample, to decide, and then on any block of slices."""

import threading
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from learnfbp.checks import InputError
from learnfbp.scans.block import Block, joined
from learnfbp.scans.corrections import CORRECTIONS, Correction, skipped
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.resampling import spread_over
from learnfbp.scans.settle.rays import Rays
from learnfbp.scans.settle.scan import Scan

_TRIAL_SLICES = 9  # Enough to fit a tilt, if some show only air.

Reader = Callable[[int, int], Block]


class _WithNeighbours:
    """Applies a step that reads neighbouring slices. It keeps those that the next block will need again."""

    def __init__(self, read: Reader, apply: Callable[[Block], Block], reach: int, slices: int) -> None:
        self._read, self._apply, self._reach, self._slices = read, apply, reach, slices
        self._kept: dict[int, Block] = {}
        self._lock = threading.Lock()

    def __call__(self, start: int, stop: int) -> Block:
        wanted = range(max(0, start - self._reach), min(self._slices, stop + self._reach))
        with self._lock:
            kept = {number: self._kept[number] for number in wanted if number in self._kept}
            self._kept = kept
            if new := [number for number in wanted if number not in kept]:
                block = self._read(new[0], new[-1] + 1)
                kept |= {int(number): block.part(index, index + 1) for index, number in enumerate(block.slices)}
            around = joined([kept[number] for number in wanted])
        return self._apply(around._replace(wanted=range(start, stop)))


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
    """The corrections of one scan. Those that need the rays are added by `finish`.

    Attributes:
        sample: The trial slices, after the corrections so far.
        notes: One line for each correction.
    """

    def __init__(self, scan: Scan, skip: str | Iterable[str]) -> None:
        self._scan, self._skipped = scan, skipped(skip)
        self._read: Reader = self._raw
        self.notes: list[str] = []
        self.sample = joined([scan.block(number, number + 1) for number in spread_over(scan.shape[0], _TRIAL_SLICES)])
        self._decide(None, lambda row: row.on_counts)
        self._add(Step("", scan.logarithm))
        self._decide(None, lambda row: not row.on_counts and not row.needs_rays)

    def finish(self, rays: Rays) -> None:
        """Decide on the rest of the corrections."""
        self._decide(rays, lambda row: row.needs_rays)
        if self._skipped:
            self.notes.append(f"Skipped: {', '.join(name for name in CORRECTIONS if name in self._skipped)}.")

    def read(self, start: int, stop: int) -> Block:
        """Return corrected slices."""
        return self._read(start, stop)

    def _raw(self, start: int, stop: int) -> Block:
        block = self._scan.block(start, stop)
        if "dead" in self._skipped:
            _refuse_missing(self._scan, block)
        return block

    def _decide(self, rays: Rays | None, is_due: Callable[[Correction], bool]) -> None:
        for name, row in CORRECTIONS.items():
            decide = row.if_skipped if name in self._skipped else row.decide
            if is_due(row) and decide:
                step = decide(Trial(self._scan, self.sample, rays))
                self.notes += [f"{name.capitalize()}: {step.note}."] * bool(step.note)
                self._add(step)

    def _add(self, step: Step) -> None:
        if step.apply and step.reach:
            self._read = _WithNeighbours(self._read, step.apply, step.reach, self._scan.shape[0])
            self.sample = joined([self._read(number, number + 1) for number in self.sample.slices])
        elif step.apply:
            self._read = partial(_after, self._read, step.apply)
            self.sample = step.apply(self.sample)
