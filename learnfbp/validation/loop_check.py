"""Check the loop on held-out views, and keep only as much of its change as those support.

Let x0 be the image of `auto`, and x that of the loop. The result is x0 + s (x - x0), with one share s for each of
the `REGIONS`. The projection of that is linear in the shares, so they follow from a small least-squares fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from learnfbp.models import REGIONS, FilterLoop, ScanStatistics, share_map
from learnfbp.validation.held_views import Difference, Fold, HeldOutViews, Part, fold_numbers
from learnfbp.validation.residual import power_of

_SIGNIFICANCE = 0.005  # The level at which the loop must predict the views better without deblurring.
_SMOOTHING = 0.6  # Cells. That test leaves out the finest detail, which is aliased.
# The test lacks some views, and so is harder on the loop than the full scan is. A share that falls short of 1 by less
# than this counts as 1, and from twice this on it counts as it is.
_MARGIN = 0.1
_RIDGE = 0.01  # As a share of the mean diagonal. It keeps all of the change in a region that the sample lacks.
_SHARP = "The held-out views show sharp edges, so only the noise is blurred, and no blur is undone."


class Checked(NamedTuple):
    """The checked `loop`, its `images` on the folds of `views`, and `notes` for the user."""

    loop: FilterLoop
    views: HeldOutViews
    images: list[Tensor]
    notes: list[str]


def _as_detected(views: HeldOutViews, images: list[Tensor], blur: float) -> np.ndarray:
    """Return the errors of images whose projections pass through a detector with this `blur`."""
    errors = []
    for fold, image in zip(views.folds, images, strict=True):
        differences = fold.residual.of_images(image) * fold.residual.response(blur) - fold.target
        errors.append(power_of(fold.weighted(differences * fold.residual.response(_SMOOTHING))).mean(0))
    return torch.cat(errors).double().numpy()


def checked_blur(loop: FilterLoop, parts: Sequence[Part], numbers: Sequence[int]) -> Checked:
    """Test the detector's blur, which was inferred from the noise alone. Undoing a false blur would draw halos.

    With few views, too few are held out to tell, and the streaks matter far more.
    """
    statistics = loop.statistics or ScanStatistics()
    views = HeldOutViews(parts, numbers, statistics)
    images = views.images(loop)
    if not statistics.blur or parts[0].is_binned or loop.geometry.has_few_views:
        return Checked(loop, views, images, [])
    sharp = statistics._replace(blur=0.0)
    plain_views, plain = HeldOutViews(parts, numbers, sharp), loop.for_scan(sharp)
    plain_images = plain_views.images(plain)
    # In the logarithm, a few views along a straight edge do not drown the others.
    ratios = np.log(_as_detected(plain_views, images, statistics.blur) / _as_detected(plain_views, plain_images, 0.0))
    if Difference.of(ratios, np.full(len(ratios), 1 / len(ratios))).is_above_zero(_SIGNIFICANCE):
        return Checked(plain, plain_views, plain_images, [_SHARP])
    return Checked(loop, views, images, [])


def _equations(fold: Fold, image: Tensor, start: Tensor, typical: float) -> np.ndarray:
    """Return the normal equations (regions, regions + 1) for the share that is dropped in each region."""
    changes = [share_map(image, typical, one) * (start - image) for one in np.eye(len(REGIONS)).tolist()]
    spectra = [*map(fold.residual.of_images, changes), fold.target - fold.residual.of_images(image)]
    weighted = torch.view_as_real(fold.weighted(torch.stack(spectra))).flatten(1).double()
    return (weighted[:-1] @ weighted.T).numpy()


def _shares(equations: np.ndarray) -> tuple[float, ...]:
    normal, right = equations[:, :-1], equations[:, -1]
    scale = normal.trace() / len(normal) or 1.0
    factor = np.linalg.cholesky(normal / scale + _RIDGE * np.eye(len(normal)))
    dropped = scipy.optimize.lsq_linear(factor.T, np.linalg.solve(factor, right / scale), (0, 1), "bvls").x
    return tuple((1 - np.clip(2 * (dropped - _MARGIN), 0, dropped)).round(2).tolist())


def _in_words(shares: tuple[float, ...]) -> str:
    lower = [f"{share:.0%} in {name}" for name, share in zip(REGIONS, shares, strict=True) if share < 1]
    if not lower:
        return "Checked on held-out views: they support all of the loop's change from auto."
    rest = ", and all of it elsewhere" if len(lower) < len(shares) else ""
    return f"Checked on held-out views: of the loop's change from auto, this is kept: {', '.join(lower)}{rest}."


@torch.no_grad()
def checked_shares(checked: Checked) -> Checked:
    """Fit the shares of a loop whose images on the folds are known."""
    loop, views, images, notes = checked
    statistics, auto = loop.statistics or ScanStatistics(), loop.under_auto()
    starts = [fold.image(auto, statistics.blur) for fold in views.folds]
    each = zip(views.folds, images, starts, strict=True)
    shares = _shares(np.sum([_equations(*one, statistics.value) for one in each], axis=0))
    kept = [x0.lerp(x, share_map(x, statistics.value, shares)) for x0, x in zip(starts, images, strict=True)]
    return Checked(loop.with_shares(shares), views, kept, [*notes, _in_words(shares)])


def checked_loop(loop: FilterLoop, parts: Sequence[Part]) -> Checked:
    """Test the blur, and fit the shares. If few held-out views speak against the loop, as many more are heard."""
    numbers = fold_numbers(loop.geometry)
    first = checked_blur(loop, parts, numbers)
    checked = checked_shares(first)
    if min(checked.loop.shares) == 1 or not loop.geometry.has_few_views:
        return checked
    statistics, twice = first.loop.statistics or ScanStatistics(), range(2 * len(numbers))
    views = HeldOutViews(parts, twice, statistics)
    images = [*first.images, *(fold.image(first.loop) for fold in views.folds[len(first.images) :])]
    return checked_shares(first._replace(views=views, images=images))
