"""Keep all cores busy with a volume: each takes blocks of its own from the file to the image, while one writes."""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import threadpoolctl
import torch
from torch import Tensor

_MOST_SLICES, _BLOCK_VALUES = 32, 2**24  # In one block, counting its sinograms and its images.
_BATCH, _BATCH_VALUES = 16, 2**27  # The direct kernels want this many slices at once, if they take no more than this.
_ROUND_VALUES = 2**27  # In the blocks that are worked on at once. It bounds the memory on a machine with many cores.


def block_size(values: int, wants_batches: bool) -> int:
    """Return the number of slices in a block, if one slice has this many values."""
    if wants_batches and _BLOCK_VALUES < _BATCH * values <= _BATCH_VALUES:
        return _BATCH
    return min(_MOST_SLICES, max(1, _BLOCK_VALUES // values))


def _use_one_thread() -> None:
    torch.get_num_threads()  # A thread's first call would undo the next line.
    torch.set_num_threads(1)


def stream(
    reconstruct: Callable[[int, int], Tensor], numbers: range, values: int, wants_batches: bool
) -> Generator[np.ndarray, None, None]:
    """Yield the images of the slices `numbers`. The blocks do not depend on the number of threads."""
    step = block_size(values, wants_batches)
    starts, threads = numbers[::step], torch.get_num_threads()
    # With blocks for too few of the threads, it is faster to let all of them work on one block.
    workers = min(threads, len(starts), _ROUND_VALUES // (step * values))
    spans = [(start, min(start + step, numbers.stop)) for start in starts]
    if workers <= max(1, threads / 2):
        for span in spans:
            yield from reconstruct(*span).numpy()
        return
    pool, running = ThreadPoolExecutor(workers, initializer=_use_one_thread), deque[Future[Tensor]]()
    limits = threadpoolctl.threadpool_limits(1, "blas")  # Its idle threads would spin on the workers' cores.
    try:
        for span in spans:
            running.append(pool.submit(reconstruct, *span))
            if len(running) > workers:  # One block waits, so that no worker does while another block is written.
                yield from running.popleft().result().numpy()
        while running:
            yield from running.popleft().result().numpy()
    finally:
        pool.shutdown(cancel_futures=True)
        limits.restore_original_limits()
        torch.set_num_threads(threads)
