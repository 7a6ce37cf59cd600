"""`learnfbp compare`."""

from collections.abc import Sequence
from pathlib import Path

from learnfbp.cli.main import Parser, say


def run(name: str, words: Sequence[str]) -> None:
    """Write the comparison, and print what could not be paired."""
    parser = Parser(prog="learnfbp compare", description="Turn runs or a sweep into tables and figures for a paper.")
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN_OR_SWEEP", help="an output_dir of `train` or `evaluate`")
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="for the page, the tables and the figures")
    add("--images", type=int, nargs="+", metavar="N", help="the test images to show (default: 0)")
    add(
        "--zoom",
        type=int,
        nargs=3,
        metavar=("TOP", "LEFT", "SIDE"),
        help="in pixels (default: the part with most edges)",
    )
    add("--overwrite", action="store_true", help="replace an earlier comparison in FOLDER")
    given = parser.parse_intermixed_args(words)

    from learnfbp.evaluation import compare_runs

    notes = compare_runs(given.runs, given.output, given.images, given.zoom, given.overwrite)
    say(*notes, f"Wrote {given.output / 'index.html'}, with its tables and figures beside it.")
