"""`learnfbp assess`."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path

from learnfbp.cli.main import Parser, say
from learnfbp.cli.reconstruct_flags import FORMATS, add_scan_flags, choices, network_in, parsed_by, reading_arguments
from learnfbp.system.checks import InputError
from learnfbp.system.files import check_distinct, check_output
from learnfbp.system.leases import leased
from learnfbp.system.memory import keep_freed_memory


def _add_own_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="for report.html and scores.csv")
    add("--filters", nargs="+", metavar="NAME|FILE", help="default: auto hann tv loop. learn takes minutes.")
    add("--overwrite", action="store_true", help="replace an earlier assessment in FOLDER")


def _parsed(words: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="learnfbp assess", description="Tell which method is best on a scan, by held-out views.")
    parser.add_argument("scan", type=Path, metavar="SCAN", help=FORMATS)
    _add_own_flags(parser)
    add_scan_flags(parser)
    parser.set_defaults(filter="auto", recipe=None)
    return parsed_by(parser, words)


def _command_for(method: str, words: Sequence[str]) -> str:
    """Return the `reconstruct` command with the user's own scan and flags."""
    parser = Parser(add_help=False)
    _add_own_flags(parser)
    shared = parser.parse_known_args(words)[1]
    return shlex.join(["learnfbp", "reconstruct", *shared, "--filter", method, "-o", "slices.tif"])


def _outputs(given: argparse.Namespace) -> tuple[Path, Path]:
    """Return the paths of the page and of the table, if they may be written."""
    folder = given.output
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    paths = folder / "report.html", folder / "scores.csv"
    for path in paths if folder.exists() else ():
        check_distinct(given.scan, given.angles, given.vectors, output=check_output(path, given.overwrite))
    return paths


def run(name: str, words: Sequence[str]) -> None:
    """Rank the methods, print the ranking and the winner's command, and write the page."""
    given = _parsed(words)
    page, table = _outputs(given)
    from learnfbp.cli.table import print_table
    from learnfbp.scans import ABOUT_THE_ERROR, USUAL_METHODS, Options, assess, read_scan, write_assessment

    keep_freed_memory()
    given.output.parent.mkdir(parents=True, exist_ok=True)
    with leased(given.output):
        options = Options(**choices(given), network=network_in(given))
        assessment = assess(read_scan(given.scan, **reading_arguments(given)), given.filters or USUAL_METHODS, options)
        command = _command_for(assessment.ranking[0].method, words)
        say(*assessment.notes)
        print_table(assessment.rows())
        say(ABOUT_THE_ERROR, "This makes the images by the best method:", f"  {command}")
        given.output.mkdir(exist_ok=True)
        write_assessment(assessment, given.scan.name, command, page, table)
    say(f"Wrote {page} and {table}.")
