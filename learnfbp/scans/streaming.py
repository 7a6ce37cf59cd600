"""Keep all cores busy with a volume: each takes blocks of its own from the file to the image."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators import run_jobs

_MOST_SLICES, _BLOCK_VALUES = 32, 2**24  # In one block, counting its sinograms and its images.
_BATCH, _BATCH_VALUES = 16, 2**27  # The direct kernels want this many slices at once, if they take no more than this.
_ROUND_VALUES = 2**27  # In the blocks that are worked on at once. It bounds the memory on a machine with many cores.


def block_size(values: int, wants_batches: bool) -> int:
    """Return the number of slices in a block, if one slice has this many values."""
    if wants_batches and _BLOCK_VALUES < _BATCH * values <= _BATCH_VALUES:
        return _BATCH
    return min(_MOST_SLICES, max(1, _BLOCK_VALUES // values))


def stream(
    reconstruct: Callable[[int, int], Tensor], numbers: range, values: int, wants_batches: bool
) -> Iterator[np.ndarray]:
    """Yield the images of the slices `numbers`. The blocks do not depend on the number of threads, nor do the bits."""
    step = block_size(values, wants_batches)
    starts, threads = numbers[::step], torch.get_num_threads()
    # With blocks for too few of the threads, it is faster to let all of them work on one block.
    at_once = min(threads, _ROUND_VALUES // (step * values))
    at_once = at_once if at_once > threads / 2 else 1
    for first in range(0, len(starts), at_once):
        blocks: dict[int, Tensor] = {}

        def work(start: int, blocks: dict[int, Tensor] = blocks) -> None:
            blocks[start] = reconstruct(start, min(start + step, numbers.stop))

        run_jobs(work, starts[first : first + at_once])
        for start in sorted(blocks):
            yield from blocks.pop(start).numpy()
