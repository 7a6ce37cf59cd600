"""The operation that undoes the hardening of the main material, of dense parts and of metal."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation, Reader
from learnfbp.scans.corrections.tube.bridging import Bridge, bridge_for
from learnfbp.scans.corrections.tube.coarse import Coarse, rays_in_cells
from learnfbp.scans.corrections.tube.terms import SIZES, DenseParts, Weights, corrected, dense_images
from learnfbp.scans.opening.scan import Scan
from learnfbp.system.checks import InputError

_BEYOND = 1.1  # Other slices may exceed the fit's longest projections by this factor, as noise makes them.


class _Projections(NamedTuple):
    bridge: Bridge | None
    parts: DenseParts | None


@dataclass(frozen=True, eq=False)
class Materials(Operation):
    """Adds the weighted terms of `terms.py` to the line integrals.

    Dense parts are found anew in each slice. Those of a cone are found once, in a coarse copy of all of it.

    Attributes:
        rays: The scan's rays, in cells.
        weights: Of the terms.
        thickest: The line integral to which the main material's terms are scaled.
        level: The value of the main material before this correction.
        longest: The largest projections of the dense parts and of the metal in the fit. Longer ones count as those,
            since a polynomial is wild beyond its data.
        bridges: Whether the rays through metal are replaced.
        row: The row in which the weights were fitted, for the report.
    """

    rays: Geometry
    weights: Weights
    thickest: float
    level: float
    longest: tuple[float, ...]
    bridges: bool
    row: int
    holds_for_series = True

    def __post_init__(self) -> None:
        sizes = zip(self.weights, SIZES.values(), strict=True)
        has_wrong_size = any(len(group) not in (0, size) for group, size in sizes)
        lacks_limits = self.weights.dense and len(self.longest) != len(DenseParts._fields)
        if has_wrong_size or lacks_limits or not min(self.thickest, self.level) > 0:
            raise InputError("The correction of hardening has wrong numbers. Make the recipe again.")

    @property
    def changes_metal(self) -> bool:
        """Whether the metal is corrected in any way."""
        return self.bridges or bool(self.weights.metal)

    def for_next_scan(self, scan: Scan, rays: Rays) -> Self:
        return replace(self, rays=rays_in_cells(scan, rays))

    def shown_as(self) -> dict[str, Operation]:
        hardening = replace(self, weights=Weights(self.weights.main), bridges=False)
        if not self.changes_metal:
            return {"hardening": self}
        return {"hardening": hardening, "metal": self} if self.weights.main else {"metal": self}

    def shown_row(self) -> int | None:
        return self.row

    @cached_property
    def _coarse(self) -> Coarse:
        return Coarse(self.rays)

    @cached_property
    def _of_cones(self) -> tuple[Any, list[Any]]:
        """A lock, and the last cone's data with its projections."""
        return threading.Lock(), [None, None]

    def _projections(self, lines: Tensor) -> _Projections:
        """Find the metal and the dense parts in coarse rows."""
        coarse, bridge = self._coarse, bridge_for(self._coarse, lines, self.level) if self.bridges else None
        if not self.weights.dense:
            return _Projections(bridge, None)
        images = dense_images(coarse.image(bridge.without_metal(lines) if bridge else lines), self.level)
        parts = (coarse.radon(one).clamp(max=_BEYOND * most) for one, most in zip(images, self.longest, strict=True))
        return _Projections(bridge, DenseParts(*parts))

    def _of_cone(self, read: Reader, scan: Scan) -> _Projections:
        lock, last = self._of_cones
        with lock:
            if last[0] is not scan.data:
                rows = self._coarse.of_cone(lambda start, stop: torch.from_numpy(read(start, stop).values))
                last[:] = scan.data, self._projections(rows)
            return last[1]

    @torch.no_grad()
    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        lines = torch.from_numpy(sample.values)
        if not (self.bridges or self.weights.dense):
            return sample._replace(values=corrected(lines, None, self.weights, self.thickest).numpy())
        coarse = self._coarse
        found = self._of_cone(read, scan) if self.rays.couples_slices else self._projections(coarse.of_slices(lines))
        enlarged = partial(coarse.enlarged, rows=sample.slices)
        bridge = found.bridge and Bridge(*map(enlarged, found.bridge))
        parts = found.parts and DenseParts(*map(enlarged, found.parts))
        lines = corrected(bridge.without_metal(lines) if bridge else lines, parts, self.weights, self.thickest)
        return sample._replace(values=(lines + bridge.metal if bridge else lines).numpy())

    def after(self, read: Reader, scan: Scan) -> Reader:
        _ = self._coarse, self._of_cones  # They are made before any threads run.
        return lambda start, stop: self.on_sample(read(start, stop), read, scan)
