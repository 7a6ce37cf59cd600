"""A tilted axis: move each slice sideways onto one axis, and level it.

A detector that is turned in its plane also has rows that climb through the slices. Two shears undo both.
"""

import math
from functools import partial

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.resampling import shifted
from learnfbp.scans.settle.axis import Axis

_MOST_NEIGHBOURS_BYTES = 2**30


def _centred(axis: Axis, block: Block) -> Block:
    for sinogram, number in zip(block.values, block.slices, strict=True):
        sinogram[:] = shifted(sinogram, axis.cell - axis.at(number))
    return block


def _levelled(axis: Axis, block: Block) -> Block:
    """Return the wanted slices, from the rows through which they climb. The outermost rows are repeated."""
    numbers, cells = np.array(block.wanted), np.arange(block.values.shape[-1])
    values = np.zeros((len(numbers), *block.values.shape[1:]), np.float32)
    for result, number in zip(values, numbers, strict=True):
        rows = (
            np.clip(number - axis.slope * (cells - axis.at(number)), block.slices[0], block.slices[-1])
            - block.slices[0]
        )
        for row in range(math.floor(rows.min()), math.ceil(rows.max()) + 1):
            weights = np.maximum(1 - np.abs(rows - row), 0).astype(np.float32)
            if len(used := np.flatnonzero(weights)):
                span = slice(used[0], used[-1] + 1)
                result[:, span] += block.values[row][:, span] * weights[span]
    return _centred(axis, Block(numbers, block.views, values))


def decide(trial: Trial) -> Step:
    """Take the slope that was measured with the axis."""
    assert trial.rays is not None
    axis, (slices, _, cells) = trial.rays.axis, trial.scan.shape
    if not axis.slope:
        return Step("none" if slices > 2 else "")
    degrees, moved = math.degrees(math.atan(axis.slope)), abs(axis.slope) * (slices - 1)
    note = f"the axis moves by {moved:.1f} cells over the height ({degrees:.2f} degrees), so the slices are shifted"
    if not axis.is_turned:
        return Step(note, partial(_centred, axis))
    reach = math.ceil(abs(axis.slope) * (max(axis.cell, cells - axis.cell) + moved / 2))
    if min(2 * reach + 1, slices) * trial.sample.values[0].nbytes > _MOST_NEIGHBOURS_BYTES:
        return Step(f"{note}. They are not levelled, which would take more than 1 GiB", partial(_centred, axis))
    return Step(f"{note} and levelled", partial(_levelled, axis), reach)
