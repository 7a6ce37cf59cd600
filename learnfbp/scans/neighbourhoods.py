"""Give each slice the slices around it, and read each of them only once while a volume streams."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

import numpy as np

Item = TypeVar("Item")


class Neighbourhoods(Generic[Item]):
    """Returns the slices from a start to a stop, with `reach` more on each side. Several threads may call it at once.

    A thread first reads the slices that no other thread has begun, and then waits for the rest. Each call drops the
    cached slices that no running call needs.

    Args:
        read: Returns one item for each slice from a start to a stop.
        reach: The slices on each side.
        slices: The number of all slices.
        spare: So many more are kept on each side, for slices that are costly and that a slower thread may yet need.
    """

    def __init__(self, read: Callable[[int, int], Sequence[Item]], reach: int, slices: int, spare: int = 0) -> None:
        self._read, self._reach, self._slices, self._spare = read, reach, slices, spare
        self._kept: dict[int, Future[Item]] = {}
        self._running: list[range] = []
        self._lock = threading.Lock()

    def __call__(self, start: int, stop: int) -> dict[int, Item]:
        needed = range(max(0, start - self._reach), min(self._slices, stop + self._reach))
        with self._lock:
            self._running.append(needed)
            self._kept = {number: one for number, one in self._kept.items() if self._is_needed(number)}
            own: dict[int, Future[Item]] = {number: Future() for number in needed if number not in self._kept}
            self._kept |= own
            futures = {number: self._kept[number] for number in needed}
        try:
            self._fill(own)
            return {number: future.result() for number, future in futures.items()}
        finally:
            with self._lock:
                self._running.remove(needed)

    def _is_needed(self, number: int) -> bool:
        return any(needed.start - self._spare <= number < needed.stop + self._spare for needed in self._running)

    def _fill(self, futures: dict[int, Future[Item]]) -> None:
        numbers = np.array(list(futures), int)
        try:
            for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if futures else ():
                for number, item in zip(run, self._read(int(run[0]), int(run[-1]) + 1), strict=True):
                    futures[number].set_result(item)
        except BaseException as error:  # Release the waiting threads, and let a later call try again.
            with self._lock:
                for number, future in futures.items():
                    if not future.done():
                        future.set_exception(error)
                        del self._kept[number]
            raise
