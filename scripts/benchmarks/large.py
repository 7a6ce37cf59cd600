"""The sections of benchmark.py on large scans: the Fourier operators, and the whole of `reconstruct`."""

import math
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import psutil
import torch

import learnfbp as lf
from benchmarks.peers import finufft_fbp
from benchmarks.timing import Rows, medians, square
from learnfbp import data, metrics
from learnfbp.fbp_plans import faster_interpolation

SIZE, VIEWS = 2048, 1500
_FEW_SLICES, _MANY_SLICES = 16, 144
_PHOTONS, _DARK, _THICKEST = 20000, 100, 2.0


def one_slice(rounds: int) -> Rows:
    """Ram-Lak FBP beside FINUFFT and the direct kernel, on one thread and on all."""
    geometry, phantom, most = square(SIZE, VIEWS), data.shepp_logan(0.48 * SIZE), torch.get_num_threads()
    sinogram, truth = phantom.sinogram(geometry), phantom.image(geometry, 2)
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < SIZE / 2)
    for threads in sorted({1, most}):
        torch.set_num_threads(threads)
        models = {"FINUFFT": finufft_fbp(geometry)} | {
            name: lf.FBP(geometry, interpolation=name) for name in ("fourier", "linear")
        }
        seconds = medians({name: partial(model, sinogram) for name, model in models.items()}, rounds)
        for name, model in models.items():
            psnr = float(metrics.psnr(model(sinogram) * inside, truth))
            row = {"threads": threads, "work": name, "s": seconds[name]}
            yield row | {"times FINUFFT": seconds["FINUFFT"] / seconds[name], "PSNR": psnr}


def write_scan(path: Path, slices: int) -> None:
    """Write 16-bit projections with flats and darks, and with stripes, zingers, dead cells and a wavering beam."""
    geometry, random = square(SIZE, VIEWS).replace(axis=SIZE / 2 + 7.3), np.random.default_rng(0)
    lines = data.shepp_logan(0.45 * SIZE).sinogram(geometry).numpy()
    passed = np.exp(-lines * (_THICKEST / lines.max())) * (1 + 0.02 * np.sin(np.arange(VIEWS) / 9))[:, None]
    beam = _PHOTONS * (1 + 0.02 * random.normal(size=(slices, SIZE)))
    changed = beam * (1 + 0.003 * random.normal(size=beam.shape)) * (random.random(beam.shape) > 5e-4)

    def counted(mean: np.ndarray) -> np.ndarray:
        return (_DARK + mean + np.sqrt(mean) * random.standard_normal(mean.shape, np.float32)).astype(np.uint16)

    with h5py.File(path, "w") as file:
        frames = file.create_dataset("exchange/data", (VIEWS, slices, SIZE), np.uint16)
        for view in range(VIEWS):
            frame = counted(changed * passed[view])
            frame.flat[random.integers(frame.size, size=random.poisson(2e-5 * frame.size))] = 3 * _PHOTONS
            frames[view] = frame
        file["exchange/data_white"] = np.stack([counted(beam) for _ in range(20)])
        file["exchange/data_dark"] = np.stack([counted(0 * beam) for _ in range(5)])
        file["exchange/theta"] = np.degrees(geometry.angles)


def timed_command(*words: str, package: Path | None = None) -> tuple[float, int]:
    """Return the seconds of a command, and its most resident bytes. `package` is a folder with another learnfbp."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "learnfbp", *words], stdout=subprocess.DEVNULL, cwd=package)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise lf.InputError("The command failed. Its error is above.")
    return time.perf_counter() - start, peak


def volume(rounds: int) -> Rows:
    """Time the whole command on two numbers of slices, to separate the time for a slice from the start-up time."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder, "scan.h5"), _MANY_SLICES)
        words = ["reconstruct", str(scan), "-o", str(Path(folder, "out.tif")), "--overwrite", "--slices"]
        (_, _), (few, _), (many, peak) = (timed_command(*words, f"0:{n}") for n in (1, _FEW_SLICES, _MANY_SLICES))
    peer = medians({"peer": partial(finufft_fbp(square(SIZE, VIEWS)), torch.rand(VIEWS, SIZE))}, rounds)["peer"]
    each = (many - few) / (_MANY_SLICES - _FEW_SLICES)
    row = {"s a slice": each, "s to start": few - _FEW_SLICES * each, "GB": peak / 1e9}
    yield row | {"FINUFFT's bare FBP, s": peer, "times as fast": peer / each}


def learning_volume(rounds: int) -> Rows:
    """The whole command with `--filter learn`, once. The time includes the training and the choice of a model."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder, "scan.h5"), _MANY_SLICES)
        words = ["reconstruct", str(scan), "-o", str(Path(folder, "out.tif")), "--overwrite"]
        timed_command(*words, "--slices", "0:1")  # This compiles the kernels.
        seconds, peak = timed_command(*words, "--filter", "learn")
    yield {"slices": _MANY_SLICES, "minutes": seconds / 60, "s a slice": seconds / _MANY_SLICES, "GB": peak / 1e9}


def growth(rounds: int) -> Rows:
    """The time for one slice, over N^2 log N."""
    for size in (512, 1024, 2048, 4096):
        geometry = square(size, size * VIEWS // SIZE)
        call = partial(lf.FBP(geometry, interpolation="fourier"), torch.rand(geometry.sinogram_shape))
        seconds = medians({"fourier": call}, rounds)["fourier"]
        yield {"size": size, "s": seconds, "ns over N^2 log2 N": 1e9 * seconds / (size**2 * math.log2(size))}


def crossover(rounds: int) -> Rows:
    """Compare the times of `linear` and `fourier`, and show which of them `reconstruct` chooses."""
    shapes = [(size, size * VIEWS // SIZE) for size in (128, 192, 256, 384, 512, 768)]
    for batch in (1, 32):
        for size, views in [*shapes, (1024, 60), (1024, 180)]:
            geometry = square(size, views)
            sinograms = torch.rand(batch, views, size)
            calls = {name: partial(lf.FBP(geometry, interpolation=name), sinograms) for name in ("linear", "fourier")}
            linear, fourier = medians(calls, min(rounds, 7)).values()
            row = {"batch": batch, "size": size, "views": views, "linear, ms": 1e3 * linear / batch}
            yield row | {"over fourier": linear / fourier, "chosen": faster_interpolation(geometry, batch)}
