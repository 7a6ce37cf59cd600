"""The sections of benchmark.py on the whole command for a cone: beside the last release, and beside the bare FDK."""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch

import learnfbp as lf
from benchmarks.commits import ROOT, checked_out
from benchmarks.cone import cube, write_folder
from benchmarks.large import timed_command
from benchmarks.timing import Rows, medians

RELEASE = "f32dc10"
_LATTICE = "--cone 308.7 457.7 --detector-spacing 0.3703 --transpose"
_WORK = {"binned by 2": "--bin 2", "unbinned": "", "the loop, binned by 2": "--bin 2 --views ::4 --filter loop"}
_SIZE, _VIEWS, _MOST_ROUNDS = 512, 720, 3


def measured_cone(rounds: int) -> Rows:
    """The lattice in the folder LEARNFBP_TEST_DATA, here and at the last release, after a run that compiles."""
    if not (data := os.environ.get("LEARNFBP_TEST_DATA")):
        return
    with tempfile.TemporaryDirectory() as scratch:
        words = ["reconstruct", str(Path(data, "scans", "cone").resolve()), "-o", f"{scratch}/out.tif", "--overwrite"]
        packages = ROOT, checked_out(RELEASE, Path(scratch, "release"))
        for work, flags in _WORK.items():
            run = partial(timed_command, *words, *_LATTICE.split(), *flags.split())
            for package in packages if "loop" in flags or work == next(iter(_WORK)) else ():
                run("--bin", "5", package=package)
            runs = [[run(package=package) for package in packages] for _ in range(min(rounds, _MOST_ROUNDS))]
            (here, there), peaks = (
                [statistics.median(one[side][part] for one in runs) for side in (0, 1)] for part in (0, 1)
            )
            row = {"work": work, "s": here, "s at the release": there, "times as fast": there / here}
            yield row | {"GB": peaks[0] / 1e9, "GB at the release": peaks[1] / 1e9}


def simulated_cone(rounds: int) -> Rows:
    """From a folder of raw counts to a TIFF stack, beside the FDK of its line integrals in memory."""
    cone = cube(_SIZE, _VIEWS)
    bare = medians({"FDK": partial(lf.FBP(cone), torch.rand(cone.sinogram_shape))}, 1)["FDK"]
    with tempfile.TemporaryDirectory() as folder:
        (scan := Path(folder, "scan")).mkdir()
        write_folder(scan, _SIZE, _VIEWS)
        seconds, peak = timed_command("reconstruct", str(scan), "-o", f"{folder}/out.tif")
    yield {"s": seconds, "GB": peak / 1e9, "s for the bare FDK": bare, "bare FDKs": seconds / bare}
