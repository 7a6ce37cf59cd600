"""Average the weights of loops that were trained one from the other, and write weights.npz.

python scripts/mean_loop.py FILE FILE ...
"""

import argparse
from pathlib import Path

import torch

import learnfbp as lf
from learnfbp.cli import run_script


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+")
    given = parser.parse_args()
    loops = [lf.load(file) for file in given.files]
    states = [loop.state_dict() for loop in loops]
    loops[-1].load_state_dict({name: torch.stack([state[name] for state in states]).mean(0) for name in states[0]})
    loops[-1].save(given.output / "weights.npz")


if __name__ == "__main__":
    run_script(main, __doc__)
