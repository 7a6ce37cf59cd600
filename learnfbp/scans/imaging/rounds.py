"""Run the rounds of an iterative model with a progress bar, and save their state so that a later run can go on."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.models import Advance, Begin
from learnfbp.system.files import written_whole
from learnfbp.system.progress import Progress

_SECONDS_BETWEEN_SAVES = 20
MakeStack = Callable[[Iterable[Tensor], int], Any]  # From the items of a stack, and their count.


class Rounds:
    """Runs rounds on stacks, which have a length and yield their rows or slices. `file` is where to save, if at all."""

    def __init__(self, file: Path | None = None) -> None:
        self._file = file

    def _save(self, file: Path, done: int, state: Sequence[Any]) -> None:
        with suppress(OSError), written_whole(file) as partial, partial.open("wb") as stream:  # It is only a help.
            np.save(stream, [done, *map(len, state)])
            for stack in state:
                for item in stack:
                    np.save(stream, item.numpy(force=True))

    def _saved(self, file: Path, make_stack: MakeStack) -> tuple[int, Sequence[Any]] | None:
        with suppress(OSError, ValueError, EOFError), file.open("rb") as stream:
            done, *counts = np.load(stream).tolist()
            return done, [make_stack((torch.from_numpy(np.load(stream)) for _ in range(one)), one) for one in counts]
        return None

    def run(self, begin: Begin, advance: Advance, rounds: int, make_stack: MakeStack) -> Sequence[Any]:
        """Return the state after all rounds."""
        done, state = (self._file and self._saved(self._file, make_stack)) or (0, begin())
        saved_at = time.monotonic()
        for number in Progress("Rounds", items=range(done, rounds)):
            state = advance(number, state)
            if self._file and time.monotonic() - saved_at >= _SECONDS_BETWEEN_SAVES:
                self._save(self._file, number + 1, state)
                saved_at = time.monotonic()
        return state
