"""Decode each compressed chunk once, however thin the blocks of slices that are read from it."""

import math
import threading
from collections.abc import Callable

import numpy as np

from learnfbp.scans.readers.stored import Key

_KEPT_BYTES = 2**29
_KEPT_SLABS = 8  # Threads work on neighbouring blocks, and a series may be read in several runs of frames.


class Slabs:
    """Wraps the `fetch` of a chunked array. It widens a thin part to whole chunks, and keeps the last such slabs."""

    def __init__(
        self, fetch: Callable[[Key], np.ndarray], shape: tuple[int, ...], chunks: tuple[int, ...], itemsize: int
    ) -> None:
        self._fetch, self._shape, self._chunks, self._itemsize = fetch, shape, chunks, itemsize
        self._kept: dict[tuple[range, ...], np.ndarray] = {}
        self._lock = threading.Lock()

    def __call__(self, key: Key) -> np.ndarray:
        spans = [range(size)[part] for size, part in zip(self._shape, key, strict=True)]
        axis = min(range(len(spans)), key=lambda one: len(spans[one]) / max(self._shape[one], 1))
        span, height = spans[axis], self._chunks[axis]
        if height == 1 or not all(spans) or any(one.step != 1 for one in spans) or len(span) == self._shape[axis]:
            return self._fetch(key)
        if math.prod(map(len, spans)) // len(span) * height * self._itemsize > _KEPT_BYTES:
            return self._fetch(key)
        parts = []
        for start in range(span.start - span.start % height, span.stop, height):
            slab = self._slab((*spans[:axis], range(start, start + height), *spans[axis + 1 :]))
            parts.append(slab[(slice(None),) * axis + (slice(max(span.start - start, 0), span.stop - start),)])
        return np.concatenate(parts, axis)

    def _slab(self, spans: tuple[range, ...]) -> np.ndarray:
        with self._lock:
            if spans not in self._kept:
                self._kept[spans] = self._fetch(tuple(slice(one.start, one.stop) for one in spans))
            slab = self._kept[spans]
            while len(self._kept) > _KEPT_SLABS or sum(one.nbytes for one in self._kept.values()) > _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
            return slab
