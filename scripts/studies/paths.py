"""Reconstruct exact scans of balls on a helix and by laminography, and learn a filter for the latter."""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.evaluation import write_csv
from learnfbp.models import TotalVariation
from learnfbp.system.progress import track

_CONE = lf.ConeGeometry(96, 240, 112, 96, 200, 400, 1.0, 2.0, slices=64)
_BOARDS, _FIRST_BOARD, _RATE = 16, 100, 0.05  # Of the training.
Balls = np.ndarray  # Each has x, y, z, a radius and a value.


def helix(pitch: float = 24) -> lf.ConeGeometry:
    """Return five turns. At a pitch of 24, the source rises by the detector's height at the axis in each."""
    return _CONE.replace(angles=np.radians(np.arange(1000) * 1.8), rows=24, middle_row=None, pitch=pitch)


def laminography() -> lf.VectorGeometry:
    return _CONE.leaned(math.radians(30))


def _beads(random: np.random.Generator, count: int, height: float) -> Balls:
    places = random.uniform(-1, 1, (count, 3)) * [22, 22, height]
    return np.column_stack([places, random.uniform(3, 7, count), random.choice([-0.006, 0.012], count)])


def tower(seed: int) -> Balls:
    """Return beads in a pile of large balls that is longer than the volume."""
    random = np.random.default_rng(seed)
    pile = [(*random.uniform(-4, 4, 2), height, 38, 0.005) for height in np.linspace(-90, 90, 6)]
    return np.vstack([pile, _beads(random, 25, 40)])


def board(seed: int) -> Balls:
    """Return beads in a thin layer."""
    return _beads(np.random.default_rng(seed), 14, 4)


def integrals(balls: Balls, geometry: Any) -> Tensor:
    sources, centres, cell_steps, row_steps = torch.tensor(geometry.vectors()).reshape(-1, 4, 1, 3).unbind(1)
    cells, rows = (torch.arange(count) - (count - 1) / 2 for count in (geometry.detectors, geometry.rows))
    rays = centres - sources + cells[:, None] * cell_steps + rows[:, None, None, None] * row_steps
    if geometry.has_parallel_rays:
        sources, rays = rays + sources, sources.expand_as(rays)
    rays, total = rays / rays.norm(dim=-1, keepdim=True), torch.zeros(geometry.sinogram_shape)
    for ball in torch.from_numpy(balls):
        towards = ball[:3] - sources
        half_chords = (rays * towards).sum(-1) ** 2 - towards.square().sum(-1) + ball[3] ** 2
        total += 2 * ball[4] * half_chords.clamp(min=0).sqrt()
    return total


def volume(balls: Balls, geometry: Any) -> Tensor:
    """Return the mean of eight points in each voxel."""
    fine = geometry.replace(image_size=2 * geometry.image_size, slices=2 * geometry.slices, pixel_size=0.5)
    (x, y), z = fine.pixel_positions(), fine.slice_positions()[:, None, None]
    values = sum(value * ((x - a) ** 2 + (y - b) ** 2 < radius**2 - (z - c) ** 2) for a, b, c, radius, value in balls)
    return torch.nn.functional.avg_pool3d(torch.tensor(values)[None].float(), 2)[0]


def error(found: Tensor, truth: Tensor) -> float:
    """Return the relative error in the disc."""
    inside = torch.from_numpy(np.hypot(*_CONE.pixel_positions()) < 0.47 * _CONE.width)
    return float((found - truth)[:, inside].norm() / truth[:, inside].norm())


def learned(geometry: lf.VectorGeometry, steps: int) -> lf.FBP:
    """Return the window and the weights on the views that Adam finds on other boards."""
    pairs = [
        (integrals(balls, geometry), volume(balls, geometry))
        for balls in map(board, range(_FIRST_BOARD, _FIRST_BOARD + _BOARDS))
    ]
    model = lf.FBP(geometry, learnable=True)
    groups: list[dict[str, Any]] = [{"params": model.window}, {"params": model.view_weights, "lr": _RATE / 30}]
    optimizer = torch.optim.Adam(groups, _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in track(range(steps), "Learning a filter"):
        data, truth = pairs[step % _BOARDS]
        optimizer.zero_grad()
        ((model(data) - truth).square().sum() / truth.square().sum()).backward()
        optimizer.step()
        schedule.step()
    return model


def _rows(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    scans: dict[str, tuple[Any, Any]] = {f"helix, pitch {pitch:g}": (tower, helix(pitch)) for pitch in (12, 24, 31.2)}
    scans |= {"the helix of 24 as vectors": (tower, helix().leaned(0)), "laminography": (board, laminography())}
    for name, (make, geometry) in scans.items():
        models: dict[str, torch.nn.Module] = {"ram-lak": lf.FBP(geometry)}
        models["auto"] = lf.FBP(geometry, "auto", across_slices=True)
        if make is board and arguments.steps:
            models["learned"] = learned(geometry, arguments.steps)
        if make is board and arguments.iterate:
            models |= {
                "loop": lf.FilterLoop(geometry, across_slices=True),
                "tv": TotalVariation(geometry, across_slices=True),
            }
        for seed in arguments.seeds:
            data, truth = integrals(make(seed), geometry), volume(make(seed), geometry)
            with torch.no_grad():
                errors = {method: error(model(data), truth) for method, model in models.items()}
            yield (
                {"scan": name, "seed": seed} | dict.fromkeys(("ram-lak", "auto", "learned", "loop", "tv"), "") | errors
            )


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the objects")
    parser.add_argument("--steps", type=int, default=300, help="of learning, or 0 for none")
    parser.add_argument("--iterate", action=argparse.BooleanOptionalAction, default=True, help="run loop and tv too")
    arguments = parser.parse_args()
    write_csv(printed(_rows(arguments)), arguments.output / "paths.csv")
