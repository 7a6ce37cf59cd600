"""Where an iterative model keeps its rows and slices, so that one iteration runs both in memory and on a disk."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.operators import BackProjection, Radon
from learnfbp.system.precision import full_precision

Stack = Any  # Rows or slices: a tensor in memory, or a handle of a temporary file.
Work = Callable[..., Sequence[Tensor]]
Begin = Callable[[], Sequence[Stack]]
Advance = Callable[[int, Sequence[Stack]], Sequence[Stack]]


class Workspace(Protocol):
    """Holds stacks of rows (rows, views, cells) and of slices (slices, N, N), and works through them."""

    def each(self, work: Work, *stacks: Stack) -> Sequence[Stack]:
        """Return `work(*stacks)`. The work must treat each row or slice alone, since it may get them in blocks."""

    def with_neighbours(self, work: Work, *stacks: Stack, reach: int = 1) -> Sequence[Stack]:
        """As `each`, for work that reads `reach` slices on each side.

        It is called as work(depth, own, *blocks). `depth` slices are one volume, and it returns the slices `own`.
        """

    def largest(self, stack: Stack) -> float:
        """Return the largest value in a stack."""

    def norm(self, stack: Stack) -> float:
        """Return the Euclidean norm of a stack."""

    def project(self, radon: Radon, images: Stack) -> Stack:
        """Return the line integrals."""

    def spread(self, back: BackProjection, rows: Stack) -> Stack:
        """Return the plain back-projection."""

    def filter_back(self, plan: FBPPlan, rows: Stack, window: Tensor) -> Stack:
        """Return the FBP under one window."""

    def repeated(self, begin: Begin, advance: Advance, rounds: int) -> Sequence[Stack]:
        """Return the state after some rounds. `advance(number, state)` makes one, and `begin()` the first state.

        Long work shows its progress, and may go on from a state that an earlier run has saved.
        """


class InMemory:
    """A differentiable workspace for some scans with `rows` rows each, which give `depth` slices each.

    Its stacks are tensors in which the rows or slices of all scans follow each other.
    """

    def __init__(self, rows: int, depth: int) -> None:
        self._rows, self._depth = rows, depth

    def each(self, work: Work, *stacks: Tensor) -> Sequence[Tensor]:
        return work(*stacks)

    def with_neighbours(self, work: Work, *stacks: Tensor, reach: int = 1) -> Sequence[Tensor]:
        return work(self._depth, slice(None), *stacks)

    def largest(self, stack: Tensor) -> float:
        return float(stack.max())

    def norm(self, stack: Tensor) -> float:
        return float(stack.double().norm())

    def project(self, radon: Radon, images: Tensor) -> Tensor:
        return radon(images.unflatten(0, (-1, self._depth))).flatten(0, 1)

    def spread(self, back: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        return back(rows.unflatten(0, (-1, self._rows))).flatten(0, 1)

    @full_precision
    def filter_back(self, plan: FBPPlan, rows: Tensor, window: Tensor) -> Tensor:
        if torch.is_grad_enabled() and window.requires_grad:
            return self.spread(lambda scans: plan(scans, window), rows)
        return self.spread(lambda scans: plan.with_constant(scans, window.detach().cpu().double()), rows)

    def repeated(self, begin: Begin, advance: Advance, rounds: int) -> Sequence[Tensor]:
        state = begin()
        for number in range(rounds):
            state = advance(number, state)
        return state
