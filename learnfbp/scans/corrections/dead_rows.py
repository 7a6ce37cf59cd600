"""Dead rows of a cone's panel, and the seams between its modules: fill them in from the rows beside them."""

from dataclasses import dataclass

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation, Reader, read_each
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.opening.frames import rough_frames
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import FEWEST_VIEWS, filled, spread_over

_MOST = 0.5  # A row is dead if more than this share of its samples is.
_WIDE_SEAM = 3  # Interpolation across more rows than this is visible, and gets a warning.


@dataclass(frozen=True, eq=False)
class DeadRows(Operation):
    """Interpolates each of the `rows` between the nearest that work."""

    rows: np.ndarray

    def after(self, read: Reader, scan: Scan) -> Reader:
        working = np.setdiff1d(np.arange(scan.shape[0]), self.rows)

        def mended(start: int, stop: int) -> Block:
            numbers = np.arange(start, stop)
            if not np.isin(numbers, self.rows).any():
                return read(start, stop)
            places = np.interp(numbers, working, np.arange(len(working)))
            needed = working[int(places[0]) : int(np.ceil(places[-1])) + 1]
            block = read_each(read, needed)
            values = np.empty((len(numbers), *block.values.shape[1:]), np.float32)
            for row, place in zip(values, places - int(places[0]), strict=True):
                above, below = block.values[int(place)], block.values[int(np.ceil(place))]
                row[:] = filled(above) + place % 1 * (filled(below) - filled(above)) if place % 1 else above
            return Block(numbers, block.views, values)

        return mended

    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        return read_each(self.after(read, scan), sample.slices)


def _dead(frames: np.ndarray, is_counts: bool) -> np.ndarray:
    """Tell for each row of (views, rows, cells) whether it has no values, or no noise where the others have."""
    is_missing = (~np.isfinite(frames)).mean((0, 2)) > _MOST
    changes = frames[1:] != frames[:-1]
    is_still = ~changes.any((0, 2))
    is_noisy = is_counts and not is_still.all() and (changes[:, ~is_still].mean((0, 1)) > _MOST).all()
    return is_missing | (is_still & is_noisy)


def decide(trial: Trial) -> Step:
    """Find the dead rows in a few whole frames."""
    scan = trial.scan
    if not scan.cone or scan.shape[1] < FEWEST_VIEWS:
        return Step("")
    is_dead = _dead(rough_frames(scan, spread_over(scan.shape[1], FEWEST_VIEWS)), scan.is_counts)
    if not 0 < is_dead.mean() < _MOST:
        return Step("")
    rows = np.flatnonzero(is_dead)
    seams = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    widest, warning = max(seams, key=len), ""
    if len(widest) > _WIDE_SEAM and widest[0] > 0 and widest[-1] < len(is_dead) - 1:
        warning = f"The rows {widest[0]} to {widest[-1]} are a seam with no data. Detail that passes it is smeared."
    noun = "rows" if len(rows) > 1 else "row"
    note = f"filled in {len(rows)} dead {noun} from those beside, the first at row {rows[0]}"
    return Step(note, DeadRows(rows), warning=warning)
