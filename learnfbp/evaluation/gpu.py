"""Check the operators on a device against those on the CPU, and time them there."""

import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from learnfbp.devices import CPU
from learnfbp.geometry import ConeGeometry, FanGeometry, Geometry, ParallelGeometry
from learnfbp.models import FBP
from learnfbp.operators import FOOTPRINTS, BackProjection, Radon, portable_call, triton_call
from learnfbp.system.checks import LearnFBPWarning

# Odd sizes, offset axes, and angles on the axes and the diagonals.
_ANGLES = (0.0, math.pi / 4, math.pi / 2, 3 * math.pi / 4, 2.9, 4.1)
_SMALL: dict[str, Geometry] = {
    "parallel": ParallelGeometry(13, _ANGLES, 23, 1.0, 0.8, 9.3),
    "flat fan": FanGeometry(13, _ANGLES, 23, 30.0, 50.0, 1.0, 1.4, 9.3),
    "curved fan": FanGeometry(13, _ANGLES, 23, 30.0, 50.0, 1.0, 1.9, 9.3, curved=True),
    "cone": ConeGeometry(7, _ANGLES, 11, 5, 20.0, 40.0, 1.0, 1.7, 4.3, slices=3, middle_row=1.4, row_spacing=2.3),
}
_LARGE: dict[str, tuple[Geometry, int]] = {  # Each with its batch.
    "parallel": (ParallelGeometry(512, 360, 512, 1.0), 4),
    "flat fan": (FanGeometry(512, 360, 768, 1000.0, 2000.0, 1.0), 4),
    "cone": (ConeGeometry(256, 180, 256, 256, 768.0, 1536.0, 1.0), 1),
}
_MOST_DIFFERENCE = 1e-5
_MOST_DOT_ERROR = {torch.float64: 1e-12, torch.float32: 1e-5}
_BATCH, _ROUNDS = 3, 3


def _on(device: torch.device, module: Radon | BackProjection, source: Tensor) -> Tensor:
    """Apply an operator on a device. On the CPU, Triton's interpreter stands in for a GPU."""
    return (triton_call(module, source) if device == CPU else module(source.to(device))).cpu()


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


def _measured(device: torch.device, geometry: Geometry, interpolation: str) -> dict[str, Any]:
    radon, back = Radon(geometry, interpolation), BackProjection(geometry, interpolation)
    generator = torch.Generator().manual_seed(0)
    dtype = torch.float32 if device.type == "mps" else torch.float64
    image, data = (
        torch.rand(_BATCH, *shape, dtype=dtype, generator=generator)
        for shape in (geometry.image_shape, geometry.sinogram_shape)
    )
    dot_error = _difference((_on(device, radon, image) * data).sum(), (image * _on(device, back, data)).sum())
    pairs = ((radon, image[0].float()), (back, data[0].float()))
    difference = max(_difference(_on(device, module, source), module(source)) for module, source in pairs)
    is_right = difference < _MOST_DIFFERENCE and dot_error < _MOST_DOT_ERROR[dtype]
    return {"from the CPU": difference, "dot test": dot_error, "outcome": "ok" if is_right else "WRONG"}


def kernel_checks(device: torch.device) -> Iterator[dict[str, Any]]:
    """Yield a row for each beam and interpolation. If a kernel fails its self-check, the last row has the reason."""
    for beam, geometry in _SMALL.items():
        for interpolation in FOOTPRINTS:
            with warnings.catch_warnings(record=True, action="always", category=LearnFBPWarning) as caught:
                row = {"beam": beam, "interpolation": interpolation} | _measured(device, geometry, interpolation)
            if failures := [str(one.message) for one in caught if one.category is LearnFBPWarning]:
                yield row | {"outcome": failures[0]}
                return
            yield row


def _milliseconds(device: torch.device, call: Callable[[], Tensor]) -> float:
    times = []
    for _ in range(_ROUNDS + 1):  # The first call compiles.
        start = time.perf_counter()
        call()
        if device != CPU:
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])


def timings(device: torch.device) -> Iterator[dict[str, Any]]:
    """Yield the milliseconds of each operator on the device, in plain torch operations there, and on the CPU."""
    for beam, (geometry, batch) in _LARGE.items():
        for module in (Radon(geometry), BackProjection(geometry), FBP(geometry)):
            source = torch.rand(
                batch, *(geometry.image_shape if isinstance(module, Radon) else geometry.sinogram_shape)
            )
            there = source.to(device)
            own, on_cpu = _milliseconds(device, partial(module, there)), _milliseconds(CPU, partial(module, source))
            portable = "" if isinstance(module, FBP) else _milliseconds(device, partial(portable_call, module, there))
            updates = batch * math.prod(geometry.image_shape) * geometry.views
            row = {"beam": beam, "work": type(module).__name__, "ms": own, "GUPS": updates / own / 1e6}
            yield row | {"portable, ms": portable, "CPU, ms": on_cpu}
