"""Give a correction the slices around each slice, and read each of them only once while a volume streams."""

import threading
from concurrent.futures import Future

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.step import Blend, Reader


class WithNeighbours:
    """A reader that blends each slice with its neighbours. Several threads may call it at once.

    A thread reads those of its slices that no other has begun, and only then waits for the others. Slices are kept
    until a call begins that, like all that are running, does not need them.
    """

    def __init__(self, read: Reader, blend: Blend, reach: int, slices: int) -> None:
        self._read, self._blend, self._reach, self._slices = read, blend, reach, slices
        self._kept: dict[int, Future[Block]] = {}
        self._running: list[range] = []
        self._lock = threading.Lock()

    def __call__(self, start: int, stop: int) -> Block:
        needed = range(max(0, start - self._reach), min(self._slices, stop + self._reach))
        with self._lock:
            self._running.append(needed)
            self._kept = {number: one for number, one in self._kept.items() if self._is_needed(number)}
            own = {number: Future[Block]() for number in needed if number not in self._kept}
            self._kept |= own
            futures = {number: self._kept[number] for number in needed}
        try:
            self._fill(own)
            around = {number: future.result().values[0] for number, future in futures.items()}
            values = np.stack([self._blend(around, number) for number in range(start, stop)])
            return Block(np.arange(start, stop), futures[start].result().views, values)
        finally:
            with self._lock:
                self._running.remove(needed)

    def _is_needed(self, number: int) -> bool:
        return any(number in needed for needed in self._running)

    def _fill(self, futures: dict[int, Future[Block]]) -> None:
        numbers = np.array(list(futures), int)
        try:
            for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if futures else ():
                block = self._read(int(run[0]), int(run[-1]) + 1)
                for index, number in enumerate(run):
                    futures[number].set_result(block.part(index, index + 1))
        except BaseException as error:  # Those who wait must not do so for ever, and a later call must try again.
            with self._lock:
                for number, future in futures.items():
                    if not future.done():
                        future.set_exception(error)
                        del self._kept[number]
            raise
