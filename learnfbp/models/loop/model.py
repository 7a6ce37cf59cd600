"""`FilterLoop`: the unrolled solver as a model that can be trained and saved."""

from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import seeded
from learnfbp.filters import Filter
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Number
from learnfbp.models.iteration import Iterative, ScanStatistics, measure
from learnfbp.models.loop.bootstrap import Uncertainty, bootstrap
from learnfbp.models.loop.rounds import Preconditioner, Round
from learnfbp.models.loop.unrolled import UnrolledSolver, usual_rounds
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile
from learnfbp.system.checks import flag, real_number, whole_number

MAX_ROUNDS = 200
WEIGHTS = Path(__file__).with_name("weights.npz")  # The filter file of `learnfbp train experiment=loop`.


@cache
def _shipped() -> dict[str, np.ndarray]:
    return FilterFile.read(WEIGHTS).arrays


class FilterLoop(Iterative):
    """Rounds of filtered back projection, with a small network between them. It is for few views, a wedge, or noise.

    It starts from `auto`. Each round projects the image, back-projects the filtered residual, and lets the network
    correct the sum. It serves any views, size and scale of values, and measures the noise and the detector's blur of
    each scan. It is differentiable, and gradients treat those measurements as constants.

    Its prior is learned, so it can invent what the views do not show. `doubts` estimates where.

    Args:
        geometry: The rays.
        rounds: By default it chooses them from the rays: more for few views, and most for a wedge.
        across_slices: Take the last leading dimension as the slices of a volume, or a cone's rows. It then starts from
            `auto` across them, and pools the noise of neighbouring rows. Unless the rays pass through several slices,
            its network also sees the slice on each side.
        pretrained: Start from the weights in the package, and not from random ones.
        interpolation: As for `FBP`. By default the faster of `linear` and `fourier`.
        pad_edges: Whether the object is wider than the detector. By default that is found from each scan.
        strength: The result is x0 + strength * (x - x0), where x0 is the image of `auto` and x that of the loop.

    Attributes:
        weights: All that is learnable: `weights.gains` has the filters, and `weights.corrector` is the network.

    Example:
        >>> from learnfbp import ParallelGeometry, data
        >>> geometry = ParallelGeometry(image_size=64, angles=16)
        >>> with torch.no_grad():
        ...     image = FilterLoop(geometry)(data.shepp_logan(0.5).sinogram(geometry))
        >>> image.shape
        torch.Size([64, 64])
    """

    kind = "loop"
    number = Number("ROUNDS", int, 1, MAX_ROUNDS)
    estimates_error = True

    def __init__(
        self,
        geometry: Geometry,
        rounds: int | None = None,
        across_slices: bool = False,
        pretrained: bool = True,
        *,
        interpolation: str | None = None,
        pad_edges: bool | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(geometry, "loop", across_slices, interpolation, pad_edges)
        self.rounds = None if rounds is None else whole_number("The number of rounds", rounds, most=MAX_ROUNDS)
        self.strength = real_number("strength", strength, 0, 1)
        if flag("pretrained", pretrained):
            with seeded(0):  # The caller's random numbers stay as they are.
                self.weights = Round()
            self._take(_shipped())
        else:
            self.weights = Round()

    def _take(self, arrays: dict[str, np.ndarray]) -> None:
        # Older files lack these two parameters. Zeros switch them off.
        neutral = {name: 0 * self.weights.get_parameter(name) for name in ("positivity", "corrector.adaptation")}
        self.weights.load_state_dict(neutral | {name: torch.from_numpy(values) for name, values in arrays.items()})

    def with_rounds(self, rounds: int | None, strength: float) -> Self:
        """Return a loop with the same weights, and with other `rounds` and another `strength`."""
        other = self._shallow_copy()
        other.rounds, other.strength = rounds, strength
        return other

    def _new_solver(self, geometry: Geometry, statistics: ScanStatistics, interpolation: str) -> UnrolledSolver:
        rounds = self.rounds or usual_rounds(self.geometry)
        return UnrolledSolver(
            geometry, statistics, interpolation, self.across_slices, self.weights, rounds, self.strength
        )

    def in_words(self) -> str:
        return f"Loop: {self.rounds or usual_rounds(self.geometry)} rounds."

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        preconditioner = Preconditioner(self.under_auto().plan)
        first, later = (preconditioner.filter(self.weights.gains_of(number)) for number in (0, 1))
        return {"first round": first, "later rounds": later}

    @torch.no_grad()
    def doubts(self, sinogram: Tensor, seed: int = 0) -> Uncertainty:
        """Reconstruct one scan, and say how far the image can be trusted. That takes three times as long.

        Returns:
            The `image`, the estimated standard deviation of its `error` in each pixel, and its `misfit`: the root mean
            square of the residual over the noise, which is about 1 for an image that explains the views.
        """
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        scan = sinogram.reshape(-1, *sinogram.shape[-2:])
        solver = self.solver(self.statistics or measure(scan, self.geometry))
        sharp = solver.statistics._replace(blur=0.0)  # The scans of the bootstrap are not blurred.
        found = bootstrap(solver, scan, lambda rays: self._new_solver(rays, sharp, solver.radon.interpolation), seed)
        first, count = solver.first_slice(self.geometry), self.geometry.slices_from(len(scan))
        shape = (*sinogram.shape[: -len(self.geometry.sinogram_shape)], *self.geometry.image_shape)
        image, error = (solver.cropped(one[first : first + count], self.geometry).reshape(shape) for one in found[:2])
        return Uncertainty(image, error, found.misfit)

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {name: values.numpy(force=True).copy() for name, values in self.weights.state_dict().items()}
        return self._options() | {"rounds": self.rounds, "strength": self.strength}, arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        loop = cls(geometry, pretrained=False, **file.options)
        loop._take(file.arrays)
        return loop
