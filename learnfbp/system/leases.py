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

from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, cannot_write, hidden_stem, owner_has_ended, owner_mark

EVERYTHING = range(10**9)
_BEAT_SECONDS = 30  # A run touches its claim this often.
_SILENT_SECONDS = 300  # A claim that has not been touched for so long is given up: its run was killed.
_TRIES, _MOST_PAUSE_SECONDS = 4, 0.1  # Two runs that claim at the same moment both step back, and try again.
_NUMBERS = re.compile(r"\.([0-9]+)-([0-9]+)\.[^.]+\.claim$")
_held = contextvars.ContextVar[dict[Path, Path]]("held")  # This run's claim to each output.


def _is_given_up(claim: Path) -> bool:
    return owner_has_ended(claim) or time.time() - claim.stat().st_mtime > _SILENT_SECONDS


def _other_claims(own: Path, output: Path) -> dict[Path, range]:
    """Return the claims of other live runs. A folder's claims lie in it, or beside it if it was new."""
    pattern, leases = f"{glob.escape(hidden_stem(output.name))}*.claim", {}
    name = re.compile(re.escape(hidden_stem(output.name)[:-1]) + _NUMBERS.pattern)
    for claim in (*output.parent.glob(pattern), *output.glob(pattern)):
        if claim == own or not (found := name.match(claim.name)):
            continue
        with suppress(OSError):  # Its run may have ended just now.
            if _is_given_up(claim):
                claim.unlink()
            else:
                leases[claim] = range(int(found[1]), int(found[2]))
    return leases


def overlap(first: range, second: range) -> bool:
    """Tell whether two runs of numbers have any in common."""
    return first.start < second.stop and second.start < first.stop


def _stake(own: Path, output: Path, numbers: range) -> None:
    for _ in range(_TRIES):
        try:
            own.touch()
        except OSError as error:
            raise cannot_write(output, error) from error
        rivals = [claim for claim, theirs in _other_claims(own, output).items() if overlap(numbers, theirs)]
        if not rivals:
            return
        own.unlink()
        time.sleep(random.SystemRandom().uniform(0, _MOST_PAUSE_SECONDS))
    raise InputError(
        f"Another run is writing {output}. Choose another name. Runs can share only a folder/ of slices, each with "
        f"--slices of its own. If that run was killed, delete {rivals[0]}."
    )


@contextmanager
def leased(output: PathLike, numbers: range = EVERYTHING) -> Iterator[None]:
    """Hold an output, or some numbered parts of it. Refuse at once if another run does, or if it cannot be written.

    Within a claim, a second one to the same output has no effect.
    """
    output = Path(output).resolve()
    if output in _held.get({}):
        yield
        return
    folder = output if output.is_dir() else output.parent
    own = folder / f"{hidden_stem(output.name)}{numbers.start}-{numbers.stop}.{owner_mark()}.claim"
    done = threading.Event()

    def keep_touching() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(OSError):
                own.touch()

    heart, before = threading.Thread(target=keep_touching, daemon=True), _held.set(_held.get({}) | {output: own})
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


def exchange_lines(output: PathLike, line: str) -> list[str]:
    """Write a line into this run's claim to an output, and return the lines in the other runs' claims to it.

    Each run writes before it reads. So of any two runs, at least one sees the other's line.
    """
    output = Path(output).resolve()
    own, texts = _held.get()[output], []
    own.write_text(f"{line}\n")
    for claim in _other_claims(own, output):
        with suppress(OSError):  # Its run may have ended just now.
            texts.append(claim.read_text())
    return [text for text in texts if text.endswith("\n")]
