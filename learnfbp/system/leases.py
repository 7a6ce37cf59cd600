"""Leases: hidden `.claim` files that reserve an output, or some of its slices, so that no two runs write the same."""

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
_RENEWAL_SECONDS = 30  # A run touches its lease this often.
_EXPIRY_SECONDS = 300  # A lease that has not been touched for so long expires: its run was killed.
_TRIES, _MOST_PAUSE_SECONDS = 4, 0.1  # Two runs that start at the same moment both back off, and try again.
_NUMBERS = re.compile(r"\.([0-9]+)-([0-9]+)\.[^.]+\.claim$")
_held = contextvars.ContextVar[dict[Path, Path]]("held")  # This run's lease on each output.


def _has_expired(lease: Path) -> bool:
    return owner_has_ended(lease) or time.time() - lease.stat().st_mtime > _EXPIRY_SECONDS


def _other_leases(own: Path, output: Path) -> dict[Path, range]:
    """Return the leases of other live runs. A folder's leases lie in the folder, or beside a new one."""
    pattern, leases = f"{glob.escape(hidden_stem(output.name))}*.claim", {}
    name = re.compile(re.escape(hidden_stem(output.name)[:-1]) + _NUMBERS.pattern)
    for lease in (*output.parent.glob(pattern), *output.glob(pattern)):
        if lease == own or not (found := name.match(lease.name)):
            continue
        with suppress(OSError):  # Its run may have ended just now.
            if _has_expired(lease):
                lease.unlink()
            else:
                leases[lease] = range(int(found[1]), int(found[2]))
    return leases


def overlap(first: range, second: range) -> bool:
    """Tell whether two ranges have any number in common."""
    return first.start < second.stop and second.start < first.stop


def _acquire(own: Path, output: Path, numbers: range) -> None:
    for _ in range(_TRIES):
        try:
            own.touch()
        except OSError as error:
            raise cannot_write(output, error) from error
        rivals = [lease for lease, theirs in _other_leases(own, output).items() if overlap(numbers, theirs)]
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

    Within a lease, a second lease on the same output has no effect.
    """
    output = Path(output).resolve()
    if output in _held.get({}):
        yield
        return
    folder = output if output.is_dir() else output.parent
    own = folder / f"{hidden_stem(output.name)}{numbers.start}-{numbers.stop}.{owner_mark()}.claim"
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                own.touch()

    renewer, before = threading.Thread(target=renew, daemon=True), _held.set(_held.get({}) | {output: own})
    try:
        renewer.start()
        _acquire(own, output, numbers)
        yield
    finally:
        _held.reset(before)
        done.set()
        renewer.join()
        with suppress(OSError):
            own.unlink()


def exchange_lines(output: PathLike, line: str) -> list[str]:
    """Write a line into this run's lease on an output, and return the lines in the other runs' leases.

    Each run writes before it reads. So of any two runs, at least one sees the other's line.
    """
    output = Path(output).resolve()
    own, texts = _held.get()[output], []
    own.write_text(f"{line}\n")
    for lease in _other_leases(own, output):
        with suppress(OSError):  # Its run may have ended just now.
            texts.append(lease.read_text())
    return [text for text in texts if text.endswith("\n")]
