"""A table of rays as the Triton kernels read it: a few small tensors on the device, some counts, and a variant."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.operators import footprints
from learnfbp.operators.cone import ConeRays
from learnfbp.operators.fan import CUBIC, LINEAR, SUPPORTS, FanRays
from learnfbp.operators.footprints import Footprints, least_ramp
from learnfbp.operators.resident import copy_of, resident

Direct = Footprints | FanRays | ConeRays
BEAMS = PARALLEL, FLAT, CURVED, CONE = range(4)
OF_VIEW = ("cos", "sin", "fine cos", "fine sin", "width", "ramp", "height", "sweep")
OF_ALL = ("axis", "fine axis", "source", "pitch", "top", "middle row", "row pitch", "least ramp")
_COARSE = 2**10  # Positions are split into multiples of 1 / _COARSE cells, exact in float32, and a fine rest.
_ITEMS = 4  # Of a batch, that share one program and its weights.
_PLANE_BLOCK, _CONE_BLOCK = (1, 128), (4, 128)  # Heights, and places in the plane. A thread has one of those places.


class Variant(NamedTuple):
    """The compile-time constants of a kernel. `kernels` explains each."""

    beam: int
    shape: int
    for_fbp: bool
    items: int
    depth: int
    width: int


class Layout(NamedTuple):
    """The kernels' arguments from `table` to `gain_cells`, but for the size of the batch."""

    tensors: tuple[Tensor, ...]
    counts: tuple[int, ...]


def variant_for(rays: Direct, count: int) -> Variant:
    """Return the variant for a batch of `count`."""
    items = _ITEMS if count > 1 else 1
    if isinstance(rays, Footprints):  # Its table has the ramp of each trapezoid.
        return Variant(PARALLEL, CUBIC if rays.cubic else LINEAR, rays.swept, items, *_PLANE_BLOCK)
    if isinstance(rays, FanRays):
        return Variant(CURVED if rays.curved else FLAT, rays.shape, rays.for_fbp, items, *_PLANE_BLOCK)
    return Variant(CONE, rays.shape, rays.for_fbp, items, *_CONE_BLOCK)


def _coarse(values: Tensor) -> Tensor:
    return (values * _COARSE).round() / _COARSE


def _views(rays: Direct, dtype: torch.dtype) -> Tensor:
    steps = rays.table[:, :2]
    if not isinstance(rays, Footprints):
        return torch.nn.functional.pad(steps, (0, len(OF_VIEW) - 2))
    shape = rays.table[:, footprints.WIDTH :].clone()
    shape[:, footprints.RAMP - footprints.WIDTH].clamp_(min=least_ramp(dtype))
    return torch.cat([_coarse(steps), steps - _coarse(steps), shape], dim=1)


def _directions(rays: Direct) -> Tensor:
    """Return the lean and the run of each cell's ray."""
    if isinstance(rays, Footprints):
        return torch.zeros(1)
    turns = (torch.arange(rays.sinogram_shape[-1], dtype=torch.float64) - rays.axis) * rays.pitch
    is_curved = isinstance(rays, FanRays) and rays.curved
    return torch.stack([turns.sin(), turns.cos()] if is_curved else [turns, torch.ones_like(turns)], dim=1)


def _setting(rays: Direct, dtype: torch.dtype) -> Tensor:
    axis = round(rays.axis * _COARSE) / _COARSE
    beam = (0.0, 0.0) if isinstance(rays, Footprints) else (rays.source, rays.pitch)
    heights = (rays.top, rays.middle_row, rays.row_pitch) if isinstance(rays, ConeRays) else (0.0, 0.0, 0.0)
    return torch.tensor([axis, rays.axis - axis, *beam, *heights, least_ramp(dtype)], dtype=torch.float64)


def _pixel_taps(rays: Direct) -> int:
    """Return the most pixels that a ray touches in a row or a column that it crosses steeply."""
    if isinstance(rays, Footprints):
        table = rays.table
        ramps = table[:, footprints.RAMP].clamp(min=1 if rays.swept else least_ramp(torch.float32))
        return math.ceil(((table[:, footprints.WIDTH] + ramps) / table[:, :2].abs().amax(1)).max() - 1e-12)
    if (rays.fan if isinstance(rays, ConeRays) else rays).on_detector:
        furthest = rays.source + rays.size / math.sqrt(2)
        return math.ceil(SUPPORTS[rays.shape] * furthest * rays.pitch * math.sqrt(2)) + 1
    return 4 if rays.shape == CUBIC else 3


def _height_taps(rays: Direct, forward: bool) -> int:
    if not isinstance(rays, ConeRays):
        return 1
    least, most = rays.steps()
    return math.ceil(2 * (1 if forward != rays.for_fbp else 1 / least if forward else most))


def layout_for(rays: Direct, like: Tensor, forward: bool) -> Layout:
    """Return the arguments. They are copied to the device once."""

    def make() -> tuple[tuple[Tensor, ...], int]:
        parts = _views(rays, like.dtype), _directions(rays), _setting(rays, like.dtype), torch.ones(1)
        return tuple(part.to(like).contiguous() for part in parts), _pixel_taps(rays)

    numbers = (field for field in rays if not isinstance(field, Tensor))
    (table, directions, setting, one), pixel_taps = resident(rays.table, like, make, "triton", *numbers)
    gains = one if isinstance(rays, Footprints) else copy_of(rays.gains, like).contiguous()
    strides = (gains.shape[-1] if gains.ndim == 2 and len(gains) > 1 else 0), int(gains.shape[-1] > 1)
    slices, rows = (rays.slices, rays.rows) if isinstance(rays, ConeRays) else (1, 1)
    taps = pixel_taps if forward else rays.taps, _height_taps(rays, forward)
    return Layout(
        (table, directions, gains, setting), (rays.size, slices, rows, *rays.sinogram_shape[-2:], *taps, *strides)
    )
