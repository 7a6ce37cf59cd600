"""The `learnfbp` command. It imports nothing heavy until a subcommand runs."""

import argparse
import atexit
import gc
import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn, TextIO

import learnfbp
from learnfbp.system.checks import InputError, LearnFBPWarning, printable
from learnfbp.system.signals import requeue_on_signal, stop_on_signals

# The module with each subcommand's `run(name, arguments)`, and its line in the help.
COMMANDS = {
    "train": ("experiment", "fit a filter to images, and compare it with the optima"),
    "evaluate": ("experiment", "score a saved filter on any data set and noise"),
    "compare": ("compare", "turn runs or a sweep into tables and figures for a paper"),
    "reconstruct": ("reconstruct", "turn a measured scan into images"),
    "assess": ("assess", "tell which method is best on a scan, from views that are held out"),
    "export": ("export", "hand a saved filter to another program"),
    "check-gpu": ("check_gpu", "test and time the operators on a GPU"),
}
EXPECTED = (InputError, OSError, MemoryError)  # They come from the input or the machine, and get no traceback.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def say(*lines: object, file: TextIO | None = None) -> None:
    """Print lines that may hold a user's text, with control codes and unencodable letters escaped."""
    stream = file or sys.stdout
    encoding = stream.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say_error(error: Exception) -> None:
    """Print one of the `EXPECTED` errors as one line."""
    message = " ".join(str(error).split()) or "Out of memory. Use a smaller image or batch."
    say(f"error: {message}", file=sys.stderr)


class Parser(argparse.ArgumentParser):
    """Reports a wrong argument in one line, like every other error."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")  # Argparse's own takes -1e-05 for a flag.

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print each distinct warning once, as one line, from the first process. Yield the list of those so far."""
    shown: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown and os.environ.get("LOCAL_RANK", "0") == "0":
            shown.append(str(message))
            say(f"warning: {' '.join(str(message).splitlines())}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LearnFBPWarning)
        warnings.showwarning = show
        yield shown


def _parser() -> Parser:
    listing = "\n".join(f"  {name:<13}{summary}" for name, (_, summary) in COMMANDS.items())
    parser = Parser(
        prog="learnfbp",
        usage="learnfbp COMMAND [arguments]",
        description=f"Find the best filter for filtered back projection in CT.\n\ncommands:\n{listing}",
        epilog="Each command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"learnfbp {learnfbp.__version__}")
    parser.add_argument("command", choices=COMMANDS, help=argparse.SUPPRESS)
    return parser


def guarded(work: Callable[[], None]) -> int:
    """Do the work, report bad input in one line, and return the exit status."""
    try:
        with plain_warnings():
            work()
    except EXPECTED as error:
        say_error(error)
        return 2
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)

    def work() -> None:
        name = _parser().parse_args(words[:1] or ["--help"]).command
        importlib.import_module(f"learnfbp.cli.{COMMANDS[name][0]}").run(name, words[1:])

    if arguments is None:
        stop_on_signals()
        # Torch and Numba make a million objects that live to the end. Collecting garbage among them again and again,
        # and once more at exit, would take a quarter of a short run.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    with requeue_on_signal() if words[:1] in (["train"], ["evaluate"]) else nullcontext():
        return guarded(work)
