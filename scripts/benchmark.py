"""Time learnfbp beside other libraries: in one run, in turns, on the same threads.

python scripts/benchmark.py [--only SECTION ...] [--rounds N] [--against COMMIT ...]

RTK joins in for cones if it is installed: pip install '.[rtk]'.
So does mbirtorch for the helix: pip install mbirtorch.
torchtomo joins in if it is installed. Its licence is non-commercial, so no extra installs it.
To switch AVX-512 off, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES= (empty). The name alone keeps the features.
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from benchmarks import cluster, command, commits, cone, large, launches, loop, paths, small
from benchmarks.timing import Rows

from learnfbp.cli import printed, run_script
from learnfbp.evaluation import write_csv

SECTIONS: dict[str, Callable[[int], Rows]] = {
    "race": small.race,
    "algotom": partial(small.race, libraries=("learnfbp", "algotom")),  # The same without the slow peers.
    "pairs": small.pairs,
    "fan": small.fan,
    "cone": cone.operators,
    "cone-alone": partial(cone.operators, with_rtk=False),
    "cone-scan": cone.whole_scan,
    "cone-measured": command.measured_cone,
    "cone-512": command.simulated_cone,
    "vectors": paths.vectors,
    "helix": paths.helix,
    "launches": launches.portable,
    "fourier": large.one_slice,
    "volume": large.volume,
    "volume-learn": large.learning_volume,
    "cluster": cluster.workers,
    "growth": large.growth,
    "crossover": large.crossover,
    "svmbir": loop.beside_svmbir,
    "loop": loop.large_slice,
    "epoch": small.epoch,
    "lodopab": small.lodopab,
    "memory": small.memory,
    "start": partial(small.from_nothing, small.first_calls, "Radon and FBP on a batch of {}", (1, 32)),
    "svd": partial(small.from_nothing, small.first_decomposition, "SVD at {0} x {0}", (64, 128)),
}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        default=[name for name in SECTIONS if name not in ("algotom", "cone-alone")],
    )
    parser.add_argument("--rounds", type=int, default=15, help="the most times that each call is timed")
    parser.add_argument("--against", nargs="+", metavar="COMMIT", help="time only the operators, in turns with these")
    arguments = parser.parse_args()
    print(f"{torch.get_num_threads()} threads, torch {torch.__version__}")
    if arguments.against:
        write_csv(
            printed(commits.in_turns(arguments.against, max(1, arguments.rounds))), arguments.output / "commits.csv"
        )
        return
    for name in arguments.only:
        write_csv(printed(SECTIONS[name](max(1, arguments.rounds))), arguments.output / f"{name}.csv")


if __name__ == "__main__":
    run_script(main, __doc__)
