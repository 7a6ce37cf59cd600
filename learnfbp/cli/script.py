"""Helpers for the programs in scripts/."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from learnfbp.cli.main import Parser, guarded, say


def run_script(main: Callable[[argparse.ArgumentParser], None], description: str | None) -> None:
    """Call `main` with a parser that has `--output`, a new folder, and report errors as the command line does.

    Args:
        main: A function that adds its own flags to the parser, parses them, and does the work.
        description: For `--help`.
    """
    folders = []

    def new_folder(text: str) -> Path:
        folder = Path(text)
        if folder.exists() and any(folder.iterdir()):
            raise argparse.ArgumentTypeError(f"{folder} is not empty, so choose another")
        folder.mkdir(parents=True, exist_ok=True)
        folders.append(folder)
        return folder

    parser = Parser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = f"runs/{Path(parser.prog).stem}_{time.strftime('%Y-%m-%d_%H-%M-%S')}"
    parser.add_argument("-o", "--output", type=new_folder, default=default, help="by default a new folder under runs/")
    status = guarded(lambda: main(parser))
    if status == 0:
        say(f"Results are in {folders[-1]}")
    sys.exit(status)


def printed(rows: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Print each row of results as it arrives, and return them all.

    Args:
        rows: Each maps the names of the columns to values.

    Returns:
        The same rows, for `write_csv`.
    """
    kept = []
    for row in rows:
        cells = (f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items())
        print(" | ".join(cells), flush=True)
        kept.append(row)
    return kept
