"""A workspace for volumes that do not fit in the memory. Each step is a pass over temporary files."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Filter
from learnfbp.models import FBP, Advance, Begin, Work
from learnfbp.operators import BackProjection, Piece, Radon, apply_operator, make_table
from learnfbp.scans.imaging.rounds import Rounds
from learnfbp.scans.imaging.row_bands import Band, cut
from learnfbp.scans.imaging.rows import Read

_VALUES_AT_ONCE = 2**24  # Values of the largest stack that are in memory at once.
_SLAB_VOXELS, _SLAB_STEP = 2**26, 16  # The kernels of a cone take so many slices at once.
Reconstruct = Callable[[FBP, Read, int], Iterable[Any]]  # (fbp, read, number of rows) to slices.


class FileStack:
    """`count` float32 arrays of one shape, in a temporary file."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self.count, self.shape = count, shape
        self._band = Band(range(count), shape[0], math.prod(shape[1:]))

    @classmethod
    def of(cls, items: Iterable[Any], count: int) -> "FileStack":
        """Store `count` tensors or arrays, one at a time."""
        stack = None
        for number, item in enumerate(items):
            stack = stack or cls(count, tuple(item.shape))
            stack.write(number, torch.as_tensor(item)[None])
        assert stack is not None
        return stack

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Tensor]:
        return (self.read(number, number + 1)[0] for number in range(self.count))

    def write(self, first: int, items: Tensor, view: int = 0) -> None:
        """Store `items` from number `first` on. Sinograms may be partial, and begin at `view`."""
        for number, item in enumerate(items.numpy(force=True), first):
            self._band.write(number, view, item.reshape(len(item), -1))

    def read(self, start: int, stop: int, views: range | None = None) -> Tensor:
        """Return some items, or some `views` of some rows."""
        views = views or range(self.shape[0])
        values = cut(dict.fromkeys(range(start, stop), self._band), views)
        return torch.from_numpy(values).reshape(stop - start, len(views), *self.shape[1:])


class DiskWorkspace:
    """The workspace of one volume. Its parts are worked on by `device`."""

    def __init__(self, reconstruct: Reconstruct, device: torch.device, rounds: Rounds) -> None:
        self._reconstruct, self._device, self._rounds = reconstruct, device, rounds

    def _through(self, work: Work, stacks: tuple[FileStack, ...], reach: int) -> list[FileStack]:
        """Apply `work` to the stacks in chunks, each with `reach` neighbours on both sides."""
        count = stacks[0].count
        results: list[FileStack] = []
        step = max(1 + 2 * reach, _VALUES_AT_ONCE // max(math.prod(stack.shape) for stack in stacks))
        for first in range(0, count, step):
            start, stop = max(0, first - reach), min(count, first + step + reach)
            parts = [stack.read(start, stop).to(self._device) for stack in stacks]
            own = slice(first - start, min(first + step, count) - start)
            made = work(stop - start, own, *parts) if reach else work(*parts)
            results = results or [FileStack(count, tuple(part.shape[1:])) for part in made]
            for result, part in zip(results, made, strict=True):
                result.write(first, part)
        return results

    def each(self, work: Work, *stacks: FileStack) -> list[FileStack]:
        return self._through(work, stacks, 0)

    def with_neighbours(self, work: Work, *stacks: FileStack, reach: int = 1) -> list[FileStack]:
        return self._through(work, stacks, reach)

    def largest(self, stack: FileStack) -> float:
        return max(float(item.max()) for item in stack)

    def norm(self, stack: FileStack) -> float:
        return math.hypot(*(float(item.double().norm()) for item in stack))

    def _parts(self, operator: Radon | BackProjection) -> Iterator[tuple[range, list[Piece]]]:
        """Yield each slab of a cone, and the pieces of the scan that it touches."""
        (slices, size, _), rays = operator.geometry.image_shape, make_table(operator.geometry, operator.interpolation)
        height = max(1, _SLAB_VOXELS // size**2 // _SLAB_STEP) * _SLAB_STEP
        for first in range(0, slices, height):
            slab = range(first, min(first + height, slices))
            yield slab, cast(Any, rays).pieces(slab, _SLAB_VOXELS)

    def project(self, radon: Radon, images: FileStack) -> FileStack:
        if not radon.geometry.couples_slices:
            return self.each(lambda some: [radon(some)], images)[0]
        count, *shape = radon.geometry.sinogram_shape
        total = FileStack.of([torch.zeros(shape)] * count, count)
        for slab, pieces in self._parts(radon):
            volume = images.read(slab.start, slab.stop).to(self._device)
            for rows, (views,), rays in pieces:
                added = total.read(rows.start, rows.stop, views) + apply_operator(volume, rays, forward=True).cpu()
                total.write(rows.start, added, views.start)
        return total

    def spread(self, back: BackProjection, rows: FileStack) -> FileStack:
        if not back.geometry.couples_slices:
            return self.each(lambda some: [back(some)], rows)[0]
        count, *shape = back.geometry.image_shape
        result = FileStack(count, tuple(shape))
        for slab, pieces in self._parts(back):
            total = torch.zeros(len(slab), *shape, device=self._device)
            for seen, (views,), rays in pieces:
                total += apply_operator(rows.read(seen.start, seen.stop, views).to(self._device), rays, forward=False)
            result.write(slab.start, total)
        return result

    def filter_back(self, plan: FBPPlan, rows: FileStack, window: Tensor) -> FileStack:
        fbp = FBP(plan.geometry, Filter.on(plan, window), **plan.options)
        return FileStack.of(self._reconstruct(fbp, rows.read, rows.count), plan.geometry.slices_from(rows.count))

    def repeated(self, begin: Begin, advance: Advance, rounds: int) -> Sequence[FileStack]:
        return self._rounds.run(begin, advance, rounds, FileStack.of)
