"""`FilterLoop`: the unrolled solver as a model that can be trained and saved."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from learnfbp.devices import seeded
from learnfbp.filters import Filter
from learnfbp.geometry import Geometry, check_geometry
from learnfbp.models.arguments import Maker, name_of
from learnfbp.models.base import Number, Reconstructor
from learnfbp.models.bootstrap import Uncertainty, bootstrap
from learnfbp.models.iteration import Iterative, ScanStatistics, Solver
from learnfbp.models.loop.denoising import Denoiser, DenoisingRound
from learnfbp.models.loop.regions import REGIONS
from learnfbp.models.loop.rounds import CorrectingRound, Preconditioner, Round
from learnfbp.models.loop.traceable import TraceableLoop
from learnfbp.models.loop.turning import turn_towards
from learnfbp.models.loop.unrolled import UnrolledSolver, usual_rounds
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, flag, real_number, whole_number
from learnfbp.system.files import PathLike

MAX_ROUNDS = 200
WEIGHTS = Path(__file__).with_name("weights.npz")  # The filter file of `learnfbp train experiment=loop`.


@cache
def _shipped() -> FilterFile:
    return FilterFile.read(WEIGHTS)


def _loop_in(pretrained: bool | PathLike) -> FilterFile | None:
    if not isinstance(pretrained, str | Path):
        return _shipped() if flag("pretrained", pretrained) else None
    if (file := FilterFile.read(pretrained)).model != FilterLoop.kind:
        raise InputError(f"{pretrained} holds a model of the kind {file.model}. A loop starts only from a loop's file.")
    return file


def _checked_shares(shares: Sequence[float] | None) -> tuple[float, ...]:
    if shares is None:
        return (1.0,) * len(REGIONS)
    if len(shares) != len(REGIONS):
        raise InputError(f"shares needs one number for each of: {', '.join(REGIONS)}.")
    return tuple(real_number("Each of the shares", share, 0, 1) for share in shares)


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
        pretrained: Start from the weights in the package, and not from random ones. A loop's file gives its own.
        interpolation: As for `FBP`. By default the faster of `linear` and `fourier`.
        pad_edges: Whether the object is wider than the detector. By default that is found from each scan.
        strength: The result is x0 + strength * (x - x0), where x0 is the image of `auto` and x that of the loop.
        shares: Further factors on that change, in air and in light, usual and dense matter. `reconstruct` finds them
            on held-out views.
        facing: For weights that were trained on one arc: the angle in its middle. A scan with a wedge is turned there,
            and its image back. By default it is that of the `pretrained` file.
        denoiser: A module or a function to take in place of the network: `denoiser(images, sigma)` or
            `denoiser(images)`, as deepinv's are. `pretrained` is then not used.

    Attributes:
        weights: All that is learnable: `weights.gains` has the filters, and `weights.corrector` is the network.

    Example:
        >>> import torch
        >>> from learnfbp import ParallelGeometry, data
        >>> geometry = ParallelGeometry(image_size=64, angles=16)
        >>> with torch.no_grad():
        ...     image = FilterLoop(geometry)(data.shepp_logan(0.5).sinogram(geometry))
        >>> image.shape
        torch.Size([64, 64])
    """

    kind = "loop"
    number = Number("ROUNDS", int, 1, MAX_ROUNDS)
    has_learned_prior = True

    def __init__(
        self,
        geometry: Geometry,
        rounds: int | None = None,
        across_slices: bool = False,
        pretrained: bool | PathLike = True,
        *,
        interpolation: str | None = None,
        pad_edges: bool | None = None,
        strength: float = 1.0,
        shares: Sequence[float] | None = None,
        facing: float | None = None,
        denoiser: Denoiser | None = None,
    ) -> None:
        super().__init__(geometry, "loop", across_slices, interpolation, pad_edges)
        self.rounds = None if rounds is None else whole_number("The number of rounds", rounds, most=MAX_ROUNDS)
        self.strength = real_number("strength", strength, 0, 1)
        self.shares = _checked_shares(shares)
        file = _loop_in(pretrained) if denoiser is None else None
        facing = file.options.get("facing") if file and facing is None else facing
        self.facing = None if facing is None else real_number("facing", facing)
        self._denoiser_class = None if denoiser is None else name_of(denoiser)
        with seeded(0) if file else nullcontext():  # If the weights are replaced, the caller's random numbers stay.
            self.weights: Round = CorrectingRound() if denoiser is None else DenoisingRound(denoiser)
        if file:
            self.weights.take(file.arrays)

    def on(self, geometry: Geometry) -> Self:
        other = self._with_views(check_geometry(geometry))
        other.weights = copy.deepcopy(self.weights)
        return other.cpu().requires_grad_(False).eval()

    def with_shares(self, shares: Sequence[float], strength: float = 1.0) -> Self:
        """Return a loop with the same weights, and with other `shares` and another `strength`."""
        other = self._shallow_copy()
        other.shares, other.strength = _checked_shares(shares), strength
        return other

    def solver(self, statistics: ScanStatistics | None = None) -> Solver:
        statistics = statistics or self.statistics or ScanStatistics()
        if turn_towards(self.facing, self.geometry) and statistics.radius > self.geometry.width / 2:
            statistics = statistics._replace(leaves_image=True)  # A turned grid lacks the image's corners.
        return super().solver(statistics)

    def _new_solver(self, geometry: Geometry, statistics: ScanStatistics, interpolation: str) -> UnrolledSolver:
        rounds, turn = self.rounds or usual_rounds(self.geometry), turn_towards(self.facing, geometry)
        shares = [self.strength * share for share in self.shares]
        return UnrolledSolver(
            geometry, statistics, interpolation, self.across_slices, self.weights, rounds, shares, turn
        )

    def in_words(self) -> str:
        return f"Loop: {self.rounds or usual_rounds(self.geometry)} rounds."

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        preconditioner = Preconditioner(self.under_auto().plan)
        first, later = (preconditioner.filter(self.weights.gains_of(number)) for number in (0, 1))
        return {"first round": first, "later rounds": later}

    def doubts(self, sinogram: Tensor, seed: int = 0) -> Uncertainty:
        """Reconstruct one scan, and say how far the image can be trusted. That takes three times as long.

        Unlike `learnfbp.models.uncertainty`, it also takes a scan with a missing wedge, whose error can be far larger.

        Returns:
            The `image`, the estimated standard deviation of its `error` in each pixel, and its `misfit`: the root mean
            square of the residual over the noise, which is about 1 for an image that explains the views.
        """
        return bootstrap(self, self, sinogram, seed)

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {name: values.numpy(force=True).copy() for name, values in self.weights.state_dict().items()}
        options = self._options() | {"rounds": self.rounds, "strength": self.strength}
        options |= {"shares": list(self.shares)} if min(self.shares) < 1 else {}
        optional = {"facing": self.facing, "denoiser": self._denoiser_class}
        return options | {name: value for name, value in optional.items() if value is not None}, arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        options = dict(file.options)
        if name := options.get("denoiser"):
            options["denoiser"] = maker() if maker else None
            if name_of(options["denoiser"]) != name:
                raise InputError(
                    f"This loop needs its denoiser, {name}, and a file's code is never run. Give it again: as "
                    "model.denoiser to `evaluate`, in the run's config.yaml to --model, or as `model` to `load`."
                )
        loop = cls(geometry, pretrained=False, **options)
        loop.weights.take(file.arrays)
        return loop

    def for_export(self) -> Reconstructor:
        return TraceableLoop(self, self.weights)
