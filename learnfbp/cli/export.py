"""`learnfbp export`."""

from collections.abc import Sequence
from pathlib import Path

from learnfbp.cli.main import Parser, say
from learnfbp.system.files import check_distinct


def run(name: str, words: Sequence[str]) -> None:
    """Write the filter, and print the lines that use it."""
    parser = Parser(prog="learnfbp export", description="Hand a saved filter to another program.")
    parser.add_argument("file", type=Path, metavar="FILE", help="a filter.npz")
    parser.add_argument("--to", required=True, metavar="TARGET", help="astra, algotom, tomopy, kernel, torch or onnx")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help=".npy; .csv or .mat too for kernel; .pt2 for torch; .onnx for onnx",
    )
    parser.add_argument("--model", metavar="CLASS|YAML", help="for the weights of your own network: its class")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    arguments = parser.parse_args(words)
    check_distinct(arguments.file, output=arguments.output)

    from learnfbp.cli.building import network_of
    from learnfbp.export import export_filter
    from learnfbp.models import load

    model = load(arguments.file, model=network_of(arguments.model))
    usage = export_filter(model, arguments.to, arguments.output, arguments.overwrite)
    say(f"Wrote {arguments.output}. Use it like this:", "", *usage.removesuffix("\n").split("\n"))
