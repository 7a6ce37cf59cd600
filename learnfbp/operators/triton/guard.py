"""Use a Triton kernel only after it has matched the portable path on a small case, on the same device."""

import os
import threading
import warnings
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from learnfbp.operators.cone import ConeRays
from learnfbp.operators.fan import FanRays
from learnfbp.operators.triton import launch
from learnfbp.operators.triton.layout import Direct, variant_for
from learnfbp.system.checks import LearnFBPWarning

SWITCH = "LEARNFBP_TRITON"
_SIZE, _VIEWS, _CELLS, _ROWS, _COUNT = 13, 5, 27, 6, 5  # Of the small case. Each leaves a block that is not full.
_TOLERANCE = 1e-3  # Far above the rounding of float32, also where a ray grazes a pixel.

Portable = Callable[[Tensor, Direct], Tensor]
_passed: set[Hashable] = set()
_failed: set[torch.device] = set()
_lock = threading.Lock()


def _small(rays: Direct) -> Direct:
    """Return a few of the views, with a small image in the middle of a small detector."""
    size, cells = min(rays.size, _SIZE), min(rays.sinogram_shape[-1], _CELLS)
    table, axis = rays.table[:: -(-len(rays.table) // _VIEWS)].clone(), (cells - 1) / 2 + 0.3
    if isinstance(rays, FanRays):
        return rays._replace(table=table, size=size, axis=axis, gains=rays.gains[:cells])
    rays = rays._replace(table=table, size=size, axis=axis, cells=cells)
    if isinstance(rays, ConeRays):
        rows = min(rays.rows, _ROWS)
        return rays._replace(
            gains=rays.gains[:rows, :cells], rows=rows, slices=_ROWS, top=2.2, middle_row=rows / 2 - 0.4
        )
    return rays


def _check(like: Tensor, rays: Direct, forward: bool, portable: Portable) -> None:
    small, generator = _small(rays), torch.Generator().manual_seed(0)
    shape = (_COUNT if len(like) > 1 else 1, *(small.image_shape if forward else small.sinogram_shape))
    source = torch.randn(shape, generator=generator).to(like)
    expected = portable(source, small)
    if not (launch.launch(source, small, forward) - expected).norm() <= _TOLERANCE * expected.norm():
        raise ArithmeticError("its result differs from that of plain torch operations")


def guarded(batch: Tensor, rays: Direct, forward: bool, portable: Portable) -> Tensor:
    """Compute with Triton. After any failure on a device, warn once and use `portable` there from then on."""
    if os.environ.get(SWITCH) == "0" or batch.device in _failed or len(batch) == 0:
        return portable(batch, rays)
    key = batch.device, batch.dtype, forward, variant_for(rays, len(batch))
    try:
        with _lock:
            if key not in _passed:
                _check(batch, rays, forward, portable)
                _passed.add(key)
        return launch.launch(batch, rays, forward)
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # Triton and the drivers below it raise errors of many kinds.
        with _lock:
            is_first = batch.device not in _failed
            _failed.add(batch.device)
        if is_first:
            reason = (str(error).strip().splitlines() or [type(error).__name__])[-1]
            warnings.warn(
                f"The Triton kernel is not used on {batch.device}: {reason}. The results are right, but come more "
                f"slowly. `learnfbp check-gpu` tells more, and {SWITCH}=0 silences this.",
                LearnFBPWarning,
                stacklevel=2,
            )
    return portable(batch, rays)
