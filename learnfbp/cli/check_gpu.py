"""`learnfbp check-gpu`."""

import importlib.metadata
import platform
from collections.abc import Iterable, Sequence
from typing import Any

import learnfbp
from learnfbp.cli.main import Parser
from learnfbp.system.checks import InputError


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "missing"


def _table(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Print rows in Markdown as they come."""
    done: list[dict[str, Any]] = []
    for row in rows:
        if not done:
            print(f"\n| {' | '.join(row)} |\n{'|---' * len(row)}|")
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)
        done.append(row)
    return done


def run(name: str, words: Sequence[str]) -> None:
    """Print the versions, the check of each kernel, and the timings."""
    parser = Parser(
        prog="learnfbp check-gpu", description="Test and time the operators on a GPU, and print a table to send us."
    )
    parser.add_argument(
        "--device",
        default="auto",
        metavar="NAME",
        help="cuda:1, mps, or cpu for Triton's interpreter (default: the first GPU)",
    )
    given = parser.parse_args(words)

    import torch

    from learnfbp.devices import CPU, as_device
    from learnfbp.evaluation import kernel_checks, timings

    device = as_device(given.device)
    if device == CPU and given.device != "cpu":
        raise InputError("This torch sees no GPU. With --device cpu, the kernels run in Triton's interpreter.")
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    if device == CPU:
        card = "Triton's interpreter"
    versions = f"learnfbp {learnfbp.__version__}, torch {torch.__version__}, Triton {_version('triton')}"
    print(f"{versions}, {platform.system()}, {card}")
    rows = _table(kernel_checks(device))
    if device != CPU:
        _table(timings(device))
    if any(row["outcome"] != "ok" for row in rows):
        raise InputError("Some kernels failed. Set LEARNFBP_TRITON=0 to do without them, and send us the table above.")
