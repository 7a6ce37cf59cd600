"""The stop watch and the memory gauge of benchmark.py."""

import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil

import learnfbp as lf

Rows = Iterator[dict[str, Any]]


def medians(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Return the median time of each call, taken in turns after a warm-up. A call stops after three seconds in all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            if len(times[name]) < 2 or sum(times[name][1:]) < 3:
                time.sleep(0.02)  # The threads of the previous library spin for a while.
                start = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def square(size: int, views: int) -> lf.ParallelGeometry:
    """Return the one geometry that all the libraries can do."""
    return lf.ParallelGeometry(size, views, size, pixel_size=1.0)


def against(label: str, calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Any]:
    """Compare two calls."""
    (first, one), (second, other) = medians(calls, rounds).items()
    return {"work": label, "a": first, "a, ms": 1e3 * one, "b": second, "b, ms": 1e3 * other, "a over b": one / other}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def with_peak(call: Callable[[], Any]) -> tuple[float, int]:
    """Return the seconds that a call takes, and the most resident bytes that it adds, sampled each millisecond."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        result = call()
        samples.append(process.memory_info().rss)
        del result
    finally:
        done.set()
    return time.perf_counter() - start, max(samples) - samples[0]
