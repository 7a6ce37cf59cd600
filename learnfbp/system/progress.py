"""Progress of long loops. It goes to standard error, and only once a loop has run for a while."""

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """A bar on a terminal, and an occasional line in a log. `LEARNFBP_QUIET=1` silences both."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label, self._total, self._drawn = label, total, False
        self._quiet = os.environ.get("LEARNFBP_QUIET", "0") != "0" or os.environ.get("LOCAL_RANK", "0") != "0"
        self._on_terminal = sys.stderr.isatty()
        self._start = time.monotonic()
        self._due = self._start + (1 if self._on_terminal else 10)

    def update(self, done: int) -> None:
        """Report that `done` of the items are finished."""
        now = time.monotonic()
        if self._quiet or now < self._due:
            return
        self._due = now + (0.2 if self._on_terminal else 20)
        text = f"{self._label}: {done}"
        if self._total:
            filled = 20 * done // self._total
            left = f", {(now - self._start) * (self._total - done) / done:.0f} s left" if done else ""
            text = f"{self._label} [{'#' * filled:-<20}] {done}/{self._total}{left}"
        self._drawn = self._on_terminal
        print(f"\r\033[K{text}" if self._on_terminal else f"{text}\n", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._drawn:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


def track(items: Iterable[Item], label: str) -> Iterator[Item]:
    """Yield the items, and show how far the loop has come."""
    progress = Progress(label, len(items) if isinstance(items, Sized) else None)
    try:
        for done, item in enumerate(items, 1):
            yield item
            progress.update(done)
    finally:
        progress.close()
