"""The solver of `FilterLoop`, and the default number of its rounds."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from learnfbp.fbp_plans import make_plan
from learnfbp.geometry import Geometry
from learnfbp.models.iteration import ScanStatistics, Solver
from learnfbp.models.loop import helical, missing_cone
from learnfbp.models.loop.divergence import DivergenceWatch
from learnfbp.models.loop.pooling import pooled
from learnfbp.models.loop.regions import share_map
from learnfbp.models.loop.rounds import Conditions, Preconditioner, Round, State, first_state
from learnfbp.models.loop.turning import rotated
from learnfbp.models.workspace import Stack, Workspace
from learnfbp.operators import Radon
from learnfbp.solvers import largest_eigenvalue

_ROUNDS = {"dense": 6, "sparse": 16, "limited": 16}  # At most.
_ROUNDS_BY_SPARSITY = 2  # The further apart the views, the more rounds it takes to fill the gaps.
_ROUNDS_FOR_A_CONE = 10  # The least for a cone with few views, which also has a missing cone to fill.
_FEWEST_ROUNDS = 2
# No data constrains a missing wedge, so the network lets the image drift there. Round k after the first _FULL_ROUNDS is
# therefore relaxed by the factor _FADING^k.
_FULL_ROUNDS, _FADING = 16, 2 / 3
# With dense views, later rounds add little. Rounds times pixels is limited to this.
_DENSE_WORK = 2**23
# The iteration diverges above a spectral radius of 2.5, and with the network's correction a little sooner.
_MOST_SPECTRAL_RADIUS, _POWER_ITERATIONS = 2.15, 12
_CACHED_GEOMETRIES = 8  # The spectral radius is cached, so that the slices of a stack share it.


def usual_rounds(geometry: Geometry) -> int:
    """Return the default number of rounds for a geometry."""
    most = _ROUNDS[geometry.sampling]
    if geometry.sampling == "sparse":
        least = _ROUNDS_FOR_A_CONE if geometry.couples_slices else _ROUNDS["dense"]
        return min(most, max(least, round(_ROUNDS_BY_SPARSITY * geometry.sparsity)))
    affordable = max(_FEWEST_ROUNDS, math.floor(_DENSE_WORK / geometry.image_size**2))
    return min(most, affordable) if geometry.sampling == "dense" else most


@lru_cache(_CACHED_GEOMETRIES)
@torch.no_grad()
def _plane_spectral_radius(geometry: Geometry, options: tuple[tuple[str, Any], ...], gains: tuple[float, ...]) -> float:
    """Return the largest eigenvalue of a projection followed by its FBP, from a power iteration."""
    plan, window = make_plan(geometry, **dict(options)), torch.tensor([gains], dtype=torch.float64)
    radon = Radon(geometry, plan.options["interpolation"])
    error = torch.randn(geometry.image_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)

    def step(image: Tensor, scale: float) -> Tensor:
        return plan.with_constant(radon(scale * image), window)

    return largest_eigenvalue(step, lambda image: float(image.norm()), error, _POWER_ITERATIONS)


def _between(space: Workspace, first: Stack, last: Stack, share: float) -> Stack:
    return space.each(lambda start, end: [torch.lerp(start, end, share)], first, last)[0]


class UnrolledSolver(Solver):
    """Runs the unrolled iterations from the FBP image x0, and returns x0 + s (x - x0).

    Each of the `rounds` adds the filtered back-projection of the residual, and then the network's correction.
    The share s is blended from the `shares` of the regions. It works on views that are turned by `turn`, and turns
    the result back.
    """

    def __init__(
        self,
        geometry: Geometry,
        statistics: ScanStatistics,
        interpolation: str,
        across_slices: bool,
        weights: Round,
        rounds: int = 0,
        shares: Sequence[float] = (1.0,),
        turn: float = 0.0,
    ) -> None:
        super().__init__(geometry.turned(turn) if turn else geometry, statistics, interpolation, across_slices)
        self.reach = (rounds + 1) * across_slices
        self._weights, self._rounds, self._shares, self._turn = weights, rounds, shares, turn

    def _spectral_radius(self, preconditioner: Preconditioner) -> float:
        """Return the spectral radius of projection followed by the FBP of a later round, within one plane."""
        own = self.start.plan
        plane = own.plane.geometry if own.geometry.is_circular else own.at_a_voxel
        window = preconditioner.window(self._weights.gains_of(1))[0].tolist()
        return _plane_spectral_radius(plane, tuple(own.options.items()), tuple(window))

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The step's filter. It is damped where few rays bunch, as opposite views of a fan do, lest it diverge."""
        full = Preconditioner(self.start.plan)
        damping = self._spectral_radius(full) / _MOST_SPECTRAL_RADIUS if self.geometry.has_few_views else 1.0
        damping = max(1.0, damping) * (helical.DAMPING if self.geometry.is_helical else 1)
        return Preconditioner(self.start.plan, damping) if damping > 1 else full

    def prepared(self, space: Workspace, rows: Stack, start: Stack) -> tuple[Stack, Stack]:
        """Return the data that the loop fits, and the noise variance of each sample."""
        targets, (variances,) = self.targets(space, rows, start), space.each(lambda some: [self.variances(some)], rows)
        if self.across_slices:
            targets, variances = space.with_neighbours(partial(pooled, self.start), targets, variances)
        return targets, variances

    def begin(self, space: Workspace, start: Stack, variances: Stack) -> State:
        """Return the state before the first round."""
        means = space.filter_back(self.start.plan, variances, self.preconditioner.unfiltered)
        return State(*space.each(first_state, start, means))

    def advance(
        self, space: Workspace, targets: Stack, state: State, number: int, watch: DivergenceWatch | None = None
    ) -> State:
        """Return the state after the round `number`, counted from 0. Any `watch` sees the residual before it."""
        is_positive = self.statistics.is_positive

        def corrected(depth: int, own: slice, step: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
            # Given adjacent slices, the network sharpens along the axis, and relies on the next data step to limit
            # that. Rays that cross several slices do not limit it, so the network then sees single slices.
            depth = depth if self.across_slices and not self.geometry.couples_slices else 1
            return self._weights(State(*parts), step, own, Conditions(self.preconditioner, depth, number, is_positive))

        if number and is_positive:
            state = state._replace(image=space.each(self._weights.without_negatives, state.image)[0])
        if number and self.across_slices and (opening := self.geometry.widest_missing_cone):
            diffuse = partial(missing_cone.diffuse_across_slices, opening, self.preconditioner.noise_gains[1])
            (image,) = space.with_neighbours(diffuse, state.image, state.noise, reach=missing_cone.DIFFUSION_STEPS)
            state = state._replace(image=image)
        window = self.preconditioner.window(self._weights.gains_of(number))
        filter_back = partial(helical.transposed_step, space) if self.geometry.is_helical else space.filter_back
        residual = self.residual(space, targets, state.image)
        if watch and number:
            watch.see(state.image, space.norm(residual))
        step = filter_back(self.start.plan, residual, window)
        del residual  # It may be a whole scan.
        image, memory = space.with_neighbours(corrected, step, *state)
        return state._replace(image=image, memory=memory)

    def iterate(self, space: Workspace, rows: Stack, start: Stack) -> Stack:
        return self.rounds_from(space, start, *self.prepared(space, rows, start))

    def rounds_from(self, space: Workspace, start: Stack, targets: Stack, variances: Stack) -> Stack:
        """Run all rounds on the result of `prepared`."""
        watch = None if torch.is_grad_enabled() else DivergenceWatch(space.norm(targets))

        def advance(number: int, before: Sequence[Stack]) -> State:
            if watch and watch.has_diverged:
                return State(*before)
            state = self.advance(space, targets, State(*before), number, watch)
            if watch and watch.has_diverged:
                return state._replace(image=watch.best)
            if number < _FULL_ROUNDS or self.geometry.sampling != "limited":
                return state
            return state._replace(image=_between(space, before[0], state.image, _FADING ** (number + 1 - _FULL_ROUNDS)))

        image = space.repeated(partial(self.begin, space, start, variances), advance, self._rounds)[0]
        image = image if min(self._shares) == 1 else space.each(self._kept, start, image)[0]
        return space.each(lambda some: [rotated(some, -self._turn)], image)[0] if self._turn else image

    def _kept(self, start: Tensor, image: Tensor) -> list[Tensor]:
        return [torch.lerp(start, image, share_map(image, self.statistics.value, self._shares))]
