"""The primal-dual method of Chambolle and Pock (2011), for total variation."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.geometry import Geometry
from learnfbp.models.workspace import InMemory, Stack, Workspace
from learnfbp.operators import BackProjection, Radon
from learnfbp.solvers import largest_eigenvalue

_POWER_ITERATIONS, _NORM_MARGIN = 8, 1.1
_NORM_ROWS, _CONE_MARGIN = 8, 1.3  # A cone's norm is estimated on 8 rows, and raised by this margin for the rest.
# The step sizes are tuned to this frequency, in cycles per cell, above which the penalty outweighs the data term.
_CROSSOVER_FREQUENCY = 0.06


def _differences(images: Tensor, depth: int) -> Tensor:
    """Return forward differences, (slices, directions, N, N). With `depth` > 1 slices a volume, also along z."""
    parts = [functional.pad(images.diff(dim=-2), (0, 0, 0, 1)), functional.pad(images.diff(dim=-1), (0, 1))]
    if depth > 1:
        parts.append(functional.pad(images.unflatten(0, (-1, depth)).diff(dim=1), (0, 0, 0, 0, 0, 1)).flatten(0, 1))
    return torch.stack(parts, dim=1)


def _differences_transposed(field: Tensor, depth: int) -> Tensor:
    total = -functional.pad(field[:, 0], (0, 0, 1, 0)).diff(dim=-2) - functional.pad(field[:, 1], (1, 0)).diff(dim=-1)
    if depth > 1:
        total -= functional.pad(field[:, 2].unflatten(0, (-1, depth)), (0, 0, 0, 0, 1, 0)).diff(dim=1).flatten(0, 1)
    return total


class ChambollePock:
    """Finds the image x that minimises |A x - g|^2 / 2 + weight * sum over the pixels of |grad x|.

    A is the Radon transform, g the sinogram, and grad takes forward differences. The dual step is preconditioned by
    a ramp filter. The minimiser stays the same, and tens of iterations replace thousands.
    """

    def __init__(self, geometry: Geometry, interpolation: str, iterations: int, across_slices: bool) -> None:
        self.geometry, self.iterations, self.across_slices = geometry, iterations, across_slices
        self.radon, self.back = Radon(geometry, interpolation), BackProjection(geometry, interpolation)

        # A^T A falls like 1 / v, until the views are too sparse to overlap.
        spacing, step = geometry.axis_spacing, float(geometry.at_a_voxel.directions().gaps.mean())
        lowest, highest = spacing / geometry.width / 2, max(spacing / (geometry.width * step), spacing / geometry.width)
        self._ramp = torch.fft.rfftfreq(geometry.detectors).clamp(lowest, highest)
        self._crossover = min(max(_CROSSOVER_FREQUENCY, lowest), highest)
        self._norm = self._norm_of_some_rows() if geometry.is_circular else None

    def _filtered(self, views: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(views) * gains, self.geometry.detectors)

    def _largest_eigenvalue(self, space: Workspace, radon: Radon, back: BackProjection, start: Stack) -> float:
        """Return the largest eigenvalue of A^T R A, where R is the ramp filter."""
        area = self.geometry.pixel_size**2  # Dividing by it keeps the values within the range of float32.

        def product(images: Stack, scale: float) -> Stack:
            gains = self._ramp * scale / area
            (views,) = space.each(lambda some: [self._filtered(some, gains.to(some))], space.project(radon, images))
            return space.spread(back, views)

        return area * (largest_eigenvalue(product, space.norm, start, _POWER_ITERATIONS) or 1)

    def _norm_of_all(self, space: Workspace, images: Stack) -> float:
        """Estimate the eigenvalue on the whole scan. Unless the orbit is a circle, a few rows do not represent it."""
        numbers = itertools.count()

        def random(some: Tensor) -> list[Tensor]:
            generators = (torch.Generator().manual_seed(next(numbers) % self.geometry.image_shape[0]) for _ in some)
            return [torch.stack([torch.randn(some.shape[1:], generator=one) + 1 for one in generators]).to(some)]

        return self._largest_eigenvalue(space, self.radon, self.back, space.each(random, images)[0])

    def _norm_of_some_rows(self) -> float:
        thin, _ = self.geometry.thin_part(_NORM_ROWS, None, _NORM_ROWS)
        radon, back = Radon(thin, self.radon.interpolation), BackProjection(thin, self.radon.interpolation)
        images = torch.randn(thin.image_shape, generator=torch.Generator().manual_seed(0)) + 1
        images = images.reshape(-1, *images.shape[-2:])
        space = InMemory(math.prod(thin.sinogram_shape[:-2]), len(images))
        return self._largest_eigenvalue(space, radon, back, images) * (_CONE_MARGIN if thin.couples_slices else 1)

    def iterate(self, space: Workspace, rows: Stack, start: Stack, weights: Tensor, positives: Stack) -> Stack:
        """Return the minimiser for the measured `rows`, starting from the images `start`.

        `weights` is a scalar, or in memory (slices, 1, 1). `positives` is (slices, 1, 1), with 1 for each slice that
        is constrained to be nonnegative.
        """
        self._norm = self._norm or self._norm_of_all(space, start)
        scale = 1 / (_NORM_MARGIN * self._norm)
        step = scale * self._crossover
        # Convergence bounds the product of the primal and dual step sizes. Half of the bound goes to the data term, and
        # half to the differences, whose squared norm is 4 for each direction.
        data_steps, penalty_step = self._ramp * scale / (2 * step), 1 / (8 * (2 + self.across_slices) * step)

        def dual_step(measured: Tensor, made: Tensor, *before: Tensor) -> list[Tensor]:
            steps = data_steps.to(made)
            spectra = steps * torch.fft.rfft(made - measured) + (torch.view_as_complex(before[0]) if before else 0)
            spectra = spectra / (1 + steps)
            return [torch.view_as_real(spectra), torch.fft.irfft(spectra, self.geometry.detectors)]

        def primal_step(
            depth: int, own: slice, push: Tensor, positive: Tensor, image: Tensor, ahead: Tensor, *before: Tensor
        ) -> list[Tensor]:
            depth = depth if self.across_slices else 1
            field = _differences(ahead, depth).mul_(penalty_step).add_(before[0] if before else 0)
            sizes = field.square().sum(1).sqrt_().clamp_(min=torch.finfo(field.dtype).tiny)
            field *= (weights.to(field) / sizes).clamp_(max=1)[:, None]
            moved = image - step * (push + _differences_transposed(field, depth))
            moved = moved.clamp_(min=torch.where(positive > 0, 0, -torch.inf).to(moved))
            return [moved[own], (2 * moved - image)[own], field[own]]

        def advance(_: int, state: Sequence[Stack]) -> Sequence[Stack]:
            """The state is the image and its extrapolation. After the first round, both dual variables follow."""
            spectra, views = space.each(dual_step, rows, space.project(self.radon, state[1]), *state[3:])
            push = space.spread(self.back, views)
            return *space.with_neighbours(primal_step, push, positives, *state[:3]), spectra

        return space.repeated(lambda: (start, start), advance, self.iterations)[0]
