"""Copy a batch to and from the layout in which the batch is the innermost axis."""

from typing import Any, NamedTuple

import numpy as np

from learnfbp.operators.runtime import inlined, kernel
from learnfbp.operators.simd import load, store, transpose
from learnfbp.operators.threads import run_jobs


@inlined
def _move_square(source: Any, start: int, stride: int, target: Any, target_start: int, target_stride: int) -> None:
    like = (0, 0, 0, 0)
    first, second = load(source, start, like), load(source, start + stride, like)
    third, fourth = load(source, start + 2 * stride, like), load(source, start + 3 * stride, like)
    first, second, third, fourth = transpose((first, second, third, fourth))
    store(target, target_start, first)
    store(target, target_start + target_stride, second)
    store(target, target_start + 2 * target_stride, third)
    store(target, target_start + 3 * target_stride, fourth)


@kernel
def copy_rows(plain: Any, first_row: int, packed: Any, rows: Any, columns: Any, lanes: int, into_lanes: bool) -> None:
    """Copy `len(rows)` rows of `plain`, from `first_row` on. `Layout` explains the other arguments."""
    batch, height, width = plain.shape
    flat, stride = plain.ravel(), height * width
    whole_batch, whole_width = batch // 4 * 4, width // 4 * 4
    for row in range(len(rows)):
        for left in range(0, whole_width, 64):
            for lane in range(0, whole_batch, 4):
                for column in range(left, min(left + 64, whole_width), 4):
                    here = lane * stride + (first_row + row) * width + column
                    there = (rows[row] + columns[column]) * lanes + lane
                    if into_lanes:
                        _move_square(flat, here, stride, packed, there, lanes)
                    else:
                        _move_square(packed, there, lanes, flat, here, stride)
        for lane in range(batch):
            for column in range(whole_width if lane < whole_batch else 0, width):
                there = (rows[row] + columns[column]) * lanes + lane
                if into_lanes:
                    packed[there] = plain[lane, first_row + row, column]
                else:
                    plain[lane, first_row + row, column] = packed[there]


class Layout(NamedTuple):
    """Element `[lane, row, column]` lies at `(rows[row] + columns[column]) * lanes + lane` of a flat array.

    Each group of four columns must be consecutive.
    """

    rows: np.ndarray
    columns: np.ndarray
    lanes: int

    def copy(self, plain: np.ndarray, rows: range, packed: np.ndarray, into_lanes: bool) -> None:
        """Copy between some rows of the contiguous batch `plain` and the first rows of `packed`."""
        step = max(8, 2**18 // (len(self.columns) * self.lanes))

        def work(start: int) -> None:
            targets = self.rows[start : min(start + step, len(rows))]
            copy_rows(plain, rows.start + start, packed, targets, self.columns, self.lanes, into_lanes)

        run_jobs(work, range(0, len(rows), step))
