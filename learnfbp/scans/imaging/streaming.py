"""Stream a volume on all cores: each worker takes its own blocks from the file to images, while the caller writes."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import threadpoolctl
import torch
from torch import Tensor

from learnfbp.devices import CPU, most_threads_on, spare_memory_on

Result = TypeVar("Result")
_MOST_SLICES, _BLOCK_VALUES = 32, 2**24  # In one block, counting its sinograms and its images.
_BATCH, _BATCH_VALUES = 16, 2**27  # The direct kernels want this many slices at once, if they take no more than this.
# A worker's peak memory for each value of its block, with a margin.
_BYTES_PER_VALUE = 32


class Workers(NamedTuple):
    """How a volume is shared out: the slices in a block, the blocks in work at once, and the threads for each."""

    slices: int
    at_once: int
    threads: int


def plan_workers(slices: int, values: int, wants_batches: bool, threads: int, memory: int) -> Workers:
    """Divide `slices` slices of `values` values each among `threads`, within `memory` bytes.

    The blocks do not depend on the number of threads, so neither do the bits of the result.
    """
    if wants_batches and _BLOCK_VALUES < _BATCH * values <= _BATCH_VALUES:
        step = _BATCH
    else:
        step = min(_MOST_SLICES, _BLOCK_VALUES // values)
    fitting = memory // (_BYTES_PER_VALUE * values)
    step = max(1, min(step, fitting))
    most = max(1, min(threads, -(-slices // step), fitting // step))
    # Where blocks or memory are short, each worker gets several threads, as long as few of them stay idle.
    each = -(-threads // most)
    return Workers(step, max(1, threads // each), each)


def use_threads(count: int) -> None:
    """Set the number of torch threads of the calling thread."""
    torch.get_num_threads()  # A thread's first call would undo the next line.
    torch.set_num_threads(count)


def on_own_threads(jobs: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """Run `jobs` at once, each with `threads` torch threads. A worker may call this too."""
    own = torch.get_num_threads()
    try:
        with ThreadPoolExecutor(len(jobs), initializer=use_threads, initargs=(threads,)) as pool:
            return [future.result() for future in [pool.submit(torch.no_grad()(job)) for job in jobs]]
    finally:
        torch.set_num_threads(own)


def stream(
    reconstruct: Callable[[int, int], Tensor],
    numbers: range,
    values: int,
    wants_batches: bool,
    device: torch.device = CPU,
) -> Generator[np.ndarray, None, None]:
    """Yield the images of the slices `numbers`. While one worker waits for a GPU, the others read and correct."""
    threads = torch.get_num_threads()
    workers = plan_workers(len(numbers), values, wants_batches, threads, spare_memory_on(device))
    workers = workers._replace(at_once=min(workers.at_once, most_threads_on(device)))
    spans = [(start, min(start + workers.slices, numbers.stop)) for start in numbers[:: workers.slices]]
    limits = threadpoolctl.threadpool_limits(1, "blas")  # BLAS's idle threads would spin on the workers' cores.
    pool = ThreadPoolExecutor(workers.at_once, initializer=use_threads, initargs=(workers.threads,))
    running = deque[Future[Tensor]]()
    try:
        for span in spans:
            if workers.at_once == 1:
                yield from reconstruct(*span).numpy()
                continue
            running.append(pool.submit(reconstruct, *span))
            if len(running) > workers.at_once:  # One block waits, so that no worker does while another is written.
                yield from running.popleft().result().numpy()
        while running:
            yield from running.popleft().result().numpy()
    finally:
        pool.shutdown(cancel_futures=True)
        limits.restore_original_limits()
        torch.set_num_threads(threads)
