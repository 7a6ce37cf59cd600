"""Copy a batch to and from the layout in which the batch is the innermost axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from learnfbp.operators.kernels.runtime import constant, inlined, kernel
from learnfbp.operators.kernels.simd import load, store, transpose
from learnfbp.operators.threads import run_jobs

_FOUR = constant(4)
_COLUMNS = 64  # That are copied together, so that both layouts stay in the L1 cache.
_JOB_VALUES = 2**18


@inlined
def _move_square(
    source: np.ndarray, start: int, stride: int, target: np.ndarray, target_start: int, target_stride: int
) -> None:
    first, second = load(source, start, _FOUR), load(source, start + stride, _FOUR)
    third, fourth = load(source, start + 2 * stride, _FOUR), load(source, start + 3 * stride, _FOUR)
    first, second, third, fourth = transpose((first, second, third, fourth))
    store(target, target_start, first)
    store(target, target_start + target_stride, second)
    store(target, target_start + 2 * target_stride, third)
    store(target, target_start + 3 * target_stride, fourth)


@kernel
def copy_rows(
    plain: np.ndarray,
    first_row: int,
    packed: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lanes: int,
    into_lanes: bool,
) -> None:
    """Copy `len(rows)` rows of `plain`, from `first_row` on. `Layout` explains the other arguments."""
    batch, height, width = plain.shape
    flat, stride = plain.ravel(), height * width
    whole_batch, whole_width = batch // 4 * 4, width // 4 * 4
    for row in range(len(rows)):
        for left in range(0, whole_width, _COLUMNS):
            for lane in range(0, whole_batch, 4):
                for column in range(left, min(left + _COLUMNS, whole_width), 4):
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


def lane_groups(count: int, widths: tuple[int, ...]) -> Iterator[tuple[slice, int]]:
    """Cut a batch into parts, each with its number of lanes: one of the descending `widths`, or one.

    A width is used only if the part fills more than half of it. That also bounds the memory of the copies.
    """
    done = 0
    while done < count:
        lanes = next((width for width in widths if count - done > width // 2), 1)
        yield slice(done, done + lanes), lanes
        done += lanes


class Layout(NamedTuple):
    """Element `[lane, row, column]` lies at `(rows[row] + columns[column]) * lanes + lane` of a flat array.

    Each group of four columns must be consecutive.
    """

    rows: np.ndarray
    columns: np.ndarray
    lanes: int

    def copy(self, plain: np.ndarray, rows: range, packed: np.ndarray, into_lanes: bool) -> None:
        """Copy between some rows of the contiguous batch `plain` and the first rows of `packed`."""
        step = max(8, _JOB_VALUES // (len(self.columns) * self.lanes))

        def work(start: int) -> None:
            targets = self.rows[start : min(start + step, len(rows))]
            copy_rows(plain, rows.start + start, packed, targets, self.columns, self.lanes, into_lanes)

        run_jobs(work, range(0, len(rows), step))
