"""Progress of long loops. It goes to standard error, and only once a loop has run for a while."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_ON_TERMINAL = {"delay": 1, "mininterval": 0.2}  # In seconds: before the first report, and between reports.
_IN_LOG = {"delay": 10, "mininterval": 10, "ascii": True}
_LAYOUT = {"leave": False, "ncols": 80, "nrows": 20, "miniters": 0, "smoothing": 0}


class Progress(tqdm):
    """A bar on a terminal, and an occasional line in a log. `LEARNFBP_QUIET=1` silences both."""

    monitor_interval = 0  # Start no thread.
    _lock = threading.RLock()  # tqdm's own lock is a semaphore, which a killed run would leave behind.

    def __init__(self, label: str, total: int | None = None, items: Iterable[Any] | None = None) -> None:
        is_quiet = os.environ.get("LEARNFBP_QUIET", "0") != "0" or os.environ.get("LOCAL_RANK", "0") != "0"
        self._on_terminal = sys.stderr.isatty()
        pace = _ON_TERMINAL if self._on_terminal else _IN_LOG
        super().__init__(items, label, total, disable=is_quiet, **pace, **_LAYOUT)

    def advance_to(self, done: int) -> None:
        """Report that `done` of the items are finished."""
        self.update(done - self.n)

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if self._on_terminal:
            return super().display(msg, pos)
        if msg is None:  # A log gets whole lines, and nothing is erased.
            print(self, file=sys.stderr, flush=True)


def track(items: Iterable[Item], label: str) -> Iterator[Item]:
    """Yield the items, and show how far the loop has come."""
    yield from Progress(label, items=items)
