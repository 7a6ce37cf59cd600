"""Time this checkout's operators in turns with those of other commits, and compare their bits.

Runs on a shared machine differ by a fifth, so only calls that alternate can show a small loss. Each commit keeps a
process of its own, which runs this file.
"""

import hashlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

import learnfbp as lf

ROOT = Path(__file__).resolve().parents[2]
SIZE, VIEWS, CELLS = 256, 256, 365
# The beam, the interpolation and the batch. A cone has so many slices instead.
CASES = [
    ("parallel", "linear", 32),
    ("parallel", "exact", 32),
    ("parallel", "linear", 1),
    ("parallel", "fourier", 1),
    ("fan", "linear", 32),
    ("cone", "linear", 32),
]


def _geometry(beam: str, batch: int) -> Any:
    if beam == "cone":
        return lf.ConeGeometry(SIZE, VIEWS, CELLS, batch, 2, 4, slices=batch)
    return lf.FanGeometry(SIZE, VIEWS, CELLS, 2, 4) if beam == "fan" else lf.ParallelGeometry(SIZE, VIEWS, CELLS)


def _serve() -> None:
    """Answer each line, which names a case, with the seconds of one call and a digest of its result."""
    prepared: dict[str, Any] = {}
    for line in sys.stdin:
        beam, interpolation, batch, operator = line.split()
        try:
            if line not in prepared:
                rays = _geometry(beam, int(batch))
                shape = (rays.image_shape if operator == "Radon" else rays.sinogram_shape)[-2:]
                source = torch.rand(int(batch), *shape, generator=torch.Generator().manual_seed(0))
                prepared = {line: (getattr(lf, operator)(rays, interpolation), source)}
        except (AttributeError, lf.InputError):  # This commit does not have it yet.
            print("nan none", flush=True)
            continue
        module, source = prepared[line]
        module(source)  # The other processes have displaced this one's data from the CPU's caches.
        start = time.perf_counter()
        result = module(source)
        seconds = time.perf_counter() - start
        print(seconds, hashlib.sha256(result.numpy().tobytes()).hexdigest(), flush=True)


def checked_out(commit: str, folder: Path) -> Path:
    """Put the package of a commit into a folder."""
    archive = subprocess.run(["git", "archive", "--end-of-options", commit, "learnfbp"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise lf.InputError(f"Git has no commit {commit} here. Give a hash, a branch or a tag of this repository.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _ask(process: "subprocess.Popen[str]", case: str) -> tuple[float, str]:
    assert process.stdin and process.stdout
    time.sleep(0.02)  # The threads of the previous process spin for a while.
    print(case, file=process.stdin, flush=True)
    seconds, digest = process.stdout.readline().split()
    return float(seconds), digest


def in_turns(commits: Sequence[str], rounds: int) -> Iterator[dict[str, Any]]:
    """Yield the speed here and at each commit, in billions of pixel-view updates a second."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folders = [ROOT, *(checked_out(commit, scratch / str(number)) for number, commit in enumerate(commits))]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes = [
            stack.enter_context(
                subprocess.Popen([sys.executable, __file__], env=os.environ | {"PYTHONPATH": str(one)}, **pipes)
            )
            for one in folders
        ]
        for beam, interpolation, batch in CASES:
            for operator in ("BackProjection", "Radon"):
                case, updates = f"{beam} {interpolation} {batch} {operator}", batch * SIZE**2 * VIEWS / 1e9
                ours, *others = zip(*([_ask(one, case) for one in processes] for _ in range(rounds)), strict=True)
                for commit, theirs in zip(commits, others, strict=True):
                    if theirs[0][1] != "none":
                        here, there = (updates / statistics.median(s for s, _ in runs) for runs in (ours, theirs))
                        speeds = {"GUPS here": here, "GUPS there": there, "here over there": here / there}
                        yield {"case": case, "commit": commit} | speeds | {"same bits": ours[0][1] == theirs[0][1]}


if __name__ == "__main__":
    _serve()
