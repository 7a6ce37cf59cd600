"""Hidden files by which a run tells others what it is going to write, so that no two runs write the same."""

import contextvars
import glob
import random
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from learnfbp.checks import InputError
from learnfbp.files import PathLike, cannot_write, hidden_stem, owner_has_ended, owner_mark

EVERYTHING = range(10**9)
_BEAT_SECONDS = 30  # A run touches its claim this often.
_SILENT_SECONDS = 300  # A claim that has not been touched for so long is given up: its run was killed.
_TRIES, _MOST_PAUSE_SECONDS = 4, 0.1  # Two runs that claim at the same moment both step back, and try again.
_NUMBERS = re.compile(r"\.([0-9]+)-([0-9]+)\.[^.]+\.claim$")
_held = contextvars.ContextVar[frozenset[Path]]("held", default=frozenset())


def _is_given_up(claim: Path) -> bool:
    return owner_has_ended(claim) or time.time() - claim.stat().st_mtime > _SILENT_SECONDS


def _rival(own: Path, output: Path, numbers: range) -> Path | None:
    """Return another run's claim to any of the numbers. A folder's claims lie in it, or beside it if it was new."""
    pattern = f"{glob.escape(hidden_stem(output.name))}*.claim"
    name = re.compile(re.escape(hidden_stem(output.name)[:-1]) + _NUMBERS.pattern)
    for claim in (*output.parent.glob(pattern), *output.glob(pattern)):
        if claim == own or not (found := name.match(claim.name)):
            continue
        with suppress(OSError):  # Its run may have ended just now.
            if _is_given_up(claim):
                claim.unlink()
            elif int(found[1]) < numbers.stop and numbers.start < int(found[2]):
                return claim
    return None


def _stake(own: Path, output: Path, numbers: range) -> None:
    for _ in range(_TRIES):
        try:
            own.touch()
        except OSError as error:
            raise cannot_write(output, error) from error
        if (rival := _rival(own, output, numbers)) is None:
            return
        own.unlink()
        time.sleep(random.SystemRandom().uniform(0, _MOST_PAUSE_SECONDS))
    raise InputError(
        f"Another run is writing {output}. Choose another name. Runs can share only a folder/ of slices, each with "
        f"--slices of its own. If that run was killed, delete {rival}."
    )


@contextmanager
def claimed(output: PathLike, numbers: range = EVERYTHING) -> Iterator[None]:
    """Hold an output, or some numbered parts of it. Refuse at once if another run does, or if it cannot be written.

    Within a claim, a second one to the same output has no effect.
    """
    output = Path(output).resolve()
    if output in _held.get():
        yield
        return
    folder = output if output.is_dir() else output.parent
    own = folder / f"{hidden_stem(output.name)}{numbers.start}-{numbers.stop}.{owner_mark()}.claim"
    done = threading.Event()

    def keep_touching() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(OSError):
                own.touch()

    heart, before = threading.Thread(target=keep_touching, daemon=True), _held.set(_held.get() | {output})
    try:
        heart.start()
        _stake(own, output, numbers)
        yield
    finally:
        _held.reset(before)
        done.set()
        heart.join()
        with suppress(OSError):
            own.unlink()
