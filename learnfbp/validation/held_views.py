"""Score models on views that they were not given."""

import math
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import scipy.special
import torch
from torch import Tensor

from learnfbp.estimation import deblurred
from learnfbp.geometry import Geometry
from learnfbp.models import Reconstructor, ScanStatistics, measure
from learnfbp.system.checks import LearnFBPWarning
from learnfbp.validation.residual import Residual, power_of
from learnfbp.validation.splitting import Split, split_views

# A held-out view lies a whole step from the nearest kept one, and the usual direction lies a quarter of a step from
# the nearest view of the full scan. So with few views, the test also fails at frequencies that the full scan resolves.
# Below this multiple of the highest frequency that the views sample, the kept views take over as the judge.
_FURTHER = 4


class Part(NamedTuple):
    """Some neighbouring rows of a scan.

    Attributes:
        rows: The line integrals (rows, views, cells), before any rebinning, which would blend the views.
        geometry: Their rays, with an image that holds all that they meet.
        prepared: From the numbers of some views, it returns the sinograms that a model takes, and their geometry.
        is_binned: Whether it has been binned to save time, so that the scan's statistics do not hold for it.
    """

    rows: Tensor
    geometry: Geometry
    prepared: Callable[[np.ndarray], tuple[Tensor, Geometry]]
    is_binned: bool = False

    @classmethod
    def of(cls, rows: Tensor, geometry: Geometry, is_binned: bool = False) -> "Part":
        """Return a part whose rows a model takes as they are."""
        return cls(rows, geometry, lambda views: (rows[:, views], geometry.take_views(views)), is_binned)


class _KeptViews:
    """Judges coarse detail on the views that a model was given, by how far their residual exceeds their noise.

    Attributes:
        shares: Its part in the score at each frequency. Where noise outweighs the signal, the held-out views judge.
    """

    def __init__(self, part: Part, kept: np.ndarray, blur: float, is_wide: bool) -> None:
        rays, views = part.geometry.take_views(kept), part.rows[:, kept]
        self._residual = Residual(rays, blur, is_wide)
        self._target = self._residual.of_views(views)
        self._noise = measure(views, rays, blur).noise ** 2 * self._residual.of_white_noise
        sampled = 1 / (rays.image_size * float(part.geometry.at_a_voxel.directions().gaps.mean()))
        of_fine_detail = (self._residual.per_pixel / min(_FURTHER * sampled, 0.5)) ** 2
        of_noise = (self._noise / self._target.abs().square().mean((0, 1))).nan_to_num(1.0)
        self.shares = 1 - torch.maximum(of_fine_detail, of_noise).clamp(max=1)

    def error(self, image: Tensor) -> float:
        """Return the squared error of an image at those frequencies."""
        power = (self._residual.of_images(image) - self._target).abs().square().mean((0, 1))
        return max(0.0, float((power - self._noise) @ self.shares))


class Fold:
    """One part under one split. With few views, a fold that `ranks` judges coarse detail on the kept views.

    Attributes:
        sinograms: The kept views, as a model takes them.
        geometry: The rays of those.
        residual: Compares images with the held-out views.
        target: The weighted spectra of the held-out views.
        weights: The weight of each held-out view, over the power of all. So errors are relative, and have no unit.
    """

    def __init__(self, part: Part, split: Split, statistics: ScanStatistics, ranks: bool = True) -> None:
        rays, self._part = part.geometry, part
        self.sinograms, self.geometry = part.prepared(split.kept)
        blur = 0.0 if part.is_binned else statistics.blur * self.geometry.axis_spacing / rays.axis_spacing
        self.residual = Residual(rays.take_views(split.held), blur, statistics.is_wide)
        has_gaps = ranks and self.geometry.has_few_views
        self._kept = _KeptViews(part, split.kept, blur, statistics.is_wide) if has_gaps else None
        self._held_share = 1 - self._kept.shares if self._kept else torch.ones_like(self.residual.per_pixel)
        self.target, weights = self.residual.of_views(part.rows[:, split.held]), torch.from_numpy(split.weights)
        self.weights = weights / (float(power_of(self.target).double().mean(0) @ weights) or 1.0)

    @torch.no_grad()
    def image(self, model: Reconstructor, blur: float = 0.0) -> Tensor:
        """Reconstruct from the kept views, after undoing any `blur` of theirs."""
        with catch_warnings(action="ignore", category=LearnFBPWarning):  # These views are missing on purpose.
            copy = model.on(self.geometry)
            if self._part.is_binned:
                return copy.for_scan(None)(self.sinograms)
            return copy(deblurred(self.sinograms, blur))

    def errors(self, image: Tensor) -> Tensor:
        """Return each held-out view's part of the relative squared error."""
        differences = self.residual.of_images(image) - self.target.to(image.device)
        errors = power_of(self.weighted(differences)).mean(0)
        return errors + self._kept.error(image) * self.weights.to(errors) if self._kept else errors

    def weighted(self, spectra: Tensor) -> Tensor:
        """Weigh (rows, held views, F), so that their mean power over the rows is that of `errors`."""
        return spectra * (self.weights[:, None] * self._held_share).sqrt().to(spectra.real)


class Difference(NamedTuple):
    """By how much one model's squared error exceeds another's, with the standard error from so many `views`."""

    value: float
    standard_error: float
    views: int

    @classmethod
    def of(cls, changes: np.ndarray, weights: np.ndarray) -> "Difference":
        """Sum the `changes` of the views, each of which has been multiplied by its weight. The weights sum to one."""
        deviations, count = changes - weights * changes.sum(), len(changes)
        return cls(float(changes.sum()), math.sqrt(deviations @ deviations * count / max(1, count - 1)), count)

    def is_above_zero(self, significance: float) -> bool:
        """Apply Student's one-sided test at this level."""
        return self.value > -scipy.special.stdtrit(max(1, self.views - 1), significance) * self.standard_error


class HeldOutViews:
    """The folds on which models are compared. The `parts` and the fold `numbers` pair up, and the fewer repeat."""

    def __init__(self, parts: Sequence[Part], numbers: Sequence[int], statistics: ScanStatistics) -> None:
        pairs = list(islice(zip(cycle(parts), cycle(numbers)), max(len(parts), len(numbers))))
        splits = [split_views(part.geometry, number) for part, number in pairs]
        self.folds = [Fold(part, split, statistics) for (part, _), split in zip(pairs, splits, strict=True)]
        self.kept, self.held = len(splits[0].kept), np.unique(np.concatenate([split.held for split in splits]))
        self._weights = np.concatenate([split.weights for split in splits]) / len(splits)

    def images(self, model: Reconstructor) -> list[Tensor]:
        """Return the model's image for each fold."""
        return [fold.image(model) for fold in self.folds]

    def errors(self, images: Sequence[Tensor]) -> np.ndarray:
        """Return one number for each held-out view of each fold. Their sum is the relative squared error."""
        errors = [fold.errors(image) for fold, image in zip(self.folds, images, strict=True)]
        return torch.cat(errors).double().numpy() / len(errors)

    def difference(self, errors: np.ndarray, others: np.ndarray) -> Difference:
        """Compare two results of `errors` view by view, so that the noise which they share cancels."""
        return Difference.of(errors - others, self._weights)


def fold_numbers(geometry: Geometry, first: int = 0) -> range:
    """Return the folds that a comparison needs: two if the views are few, since each then holds out only a handful."""
    return range(first, first + (2 if geometry.has_few_views else 1))
