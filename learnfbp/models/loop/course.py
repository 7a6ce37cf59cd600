"""The course of the loop on one grid: its start, and its rounds."""

import math

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.iteration import Facts, Solver
from learnfbp.models.loop.pooling import pooled
from learnfbp.models.loop.rounds import Round, State, Steps, first_state
from learnfbp.models.workspace import Stack, Workspace

_DENSE_ROUNDS, _SPARSE_ROUNDS, _WEDGE_ROUNDS = 6, 14, 24
_FEWEST_ROUNDS = 2
# With dense views, later rounds add little. They stop once they have taken this many pixels in all.
_DENSE_WORK = 2**23


def usual_rounds(geometry: Geometry) -> int:
    """Return how many rounds pay on some rays."""
    if geometry.directions().missing:
        return _WEDGE_ROUNDS
    if geometry.has_few_views:
        return _SPARSE_ROUNDS
    return min(_DENSE_ROUNDS, max(_FEWEST_ROUNDS, math.floor(_DENSE_WORK / geometry.image_size**2)))


class Course(Solver):
    """Makes so many `rounds` with the `weights`. Of what they change in the start, the share `strength` is kept."""

    def __init__(
        self,
        geometry: Geometry,
        facts: Facts,
        interpolation: str,
        across_slices: bool,
        weights: Round,
        rounds: int = 0,
        strength: float = 1.0,
    ) -> None:
        super().__init__(geometry, facts, interpolation, across_slices)
        self.steps, self.reach = Steps(self.start.plan), (rounds + 1) * across_slices
        self._weights, self._rounds, self._strength = weights, rounds, strength

    def begin(self, space: Workspace, start: Stack, variances: Stack) -> State:
        """Return the state before the first round."""
        means = space.filter_back(self.start.plan, variances, self.steps.unfiltered)
        return State(*space.each(first_state, start, means))

    def advance(self, space: Workspace, targets: Stack, state: State, number: int) -> State:
        """Make the round `number`, counted from 0."""

        def corrected(depth: int, own: slice, step: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
            return self._weights(State(*parts), step, self.steps, depth if self.across_slices else 1, own)

        window = self._weights.window(self.steps, number)
        step = space.filter_back(self.start.plan, self.residual(space, targets, state.image), window)
        image, memory = space.with_neighbours(corrected, step, *state)
        return state._replace(image=image, memory=memory)

    def iterate(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        targets, (variances,) = self.targets(space, rows, start), space.each(lambda some: [self.variances(some)], rows)
        if self.across_slices:
            targets, variances = space.with_neighbours(
                lambda _, own, *parts: pooled(*parts, own=own, fbp=self.start), targets, variances
            )
        state = self.begin(space, start, variances)
        for number in space.counted(self._rounds):
            state = self.advance(space, targets, state, number)
        if self._strength == 1:
            return state.image
        return space.each(lambda first, last: [torch.lerp(first, last, self._strength)], start, state.image)[0]
