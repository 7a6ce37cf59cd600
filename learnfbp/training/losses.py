"""Losses that need no ground truth, and the way in which any loss asks for its arguments.

Each built-in loss is a squared error in the directions of some views, relative to the power of those views.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, detector_blur, is_truncated
from learnfbp.geometry import Geometry
from learnfbp.models import rotated
from learnfbp.operators import Radon
from learnfbp.system.checks import InputError, positive_number
from learnfbp.validation import ADDED, FOLDS, AddedNoise, Residual, field_of_view, power_of, split_views, why_no_split

BY_NAME = ("sinograms", "geometry", "model")  # A loss gets each of these that it names.
_BY_PLACE = ("images", "truths")  # Its other arguments get these, in this order.


def arguments_of(loss: object) -> list[str]:
    """Return what a loss asks for, in the order of its arguments. Those with a default are left alone.

    Example:
        >>> arguments_of(lambda output, target: 0), arguments_of(lambda x, sinograms, weight=1: 0)
        (['images', 'truths'], ['images', 'sinograms'])
    """
    try:
        parameters = inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters  # type: ignore[arg-type]
    except (TypeError, ValueError):  # A name such as `mse`, or a function in C.
        return list(_BY_PLACE)
    names = [name for name, one in parameters.items() if one.default is one.empty and one.kind < one.VAR_POSITIONAL]
    others = [name for name in names if name not in BY_NAME]
    if len(others) > len(_BY_PLACE):
        raise InputError(
            f"The loss has an argument `{others[-1]}`. It can get the images, the truths, and any of "
            f"{', '.join(BY_NAME)} by name. Give further ones a value, as in loss.{others[-1]}=1."
        )
    if len(others) == len(names):
        return list(_BY_PLACE)
    return [name if name in BY_NAME else _BY_PLACE[others.index(name)] for name in names]


def _residual_for(sinograms: Tensor, geometry: Geometry, views: Any = slice(None)) -> Residual:
    """The corners count, or the model could draw anything there. Those of a wide object are not measured."""
    rows = sinograms.detach().cpu().flatten(0, -3)
    is_wide = is_truncated(rows)
    return Residual(geometry.take_views(views), detector_blur(rows, geometry), is_wide, with_corners=not is_wide)


def _power(residual: Residual, views: Tensor) -> Tensor:
    return power_of(residual.of_views(views)).mean().clamp(min=torch.finfo(views.dtype).tiny)


class Splitting:
    """The model gets seven eighths of the views, and its image is projected onto the others (Yaman et al. 2020).

    It assumes only that the noise of one view is independent of the others'. It also teaches the model to fill the
    gaps between few views.
    """

    def __init__(self) -> None:
        self._fold = 0

    def __call__(self, sinograms: Tensor, geometry: Geometry, model: Callable[..., Tensor]) -> Tensor:
        if reason := why_no_split(geometry):
            raise InputError(f"loss=splitting cannot be used, since {reason}. Use loss=equivariant.")
        self._fold = (self._fold + 1) % FOLDS
        kept, held, weights = split_views(geometry, self._fold)
        images = model(sinograms[..., kept, :], geometry.take_views(kept))
        residual, views = _residual_for(sinograms, geometry, held), sinograms[..., held, :]
        return (residual(images, views) @ torch.from_numpy(weights).to(images)).mean() / _power(residual, views)


class Recorrupted:
    """The model gets the scan y + a n, and its image is compared with y - n / a (Pang et al. 2021).

    n is drawn like the scan's own noise, which is measured. The loss teaches nothing about missing views.
    """

    def __init__(self) -> None:
        self._generator = torch.Generator().manual_seed(0)

    def _noises_like(self, sinograms: Tensor, geometry: Geometry, count: int) -> Tensor:
        """Return `count` draws of noise for a batch."""
        if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
            raise InputError(f"This loss measures the noise, which takes {LEAST_VIEWS} views of {LEAST_CELLS} cells.")
        scans = sinograms.detach().cpu().float().reshape(len(sinograms), -1, *sinograms.shape[-2:])
        added = [AddedNoise.of(scan, geometry, self._generator) for scan in scans]
        draws = torch.stack([one.draw() for _ in range(count) for one in added])
        return draws.reshape(count, *sinograms.shape).to(sinograms)

    def __call__(self, sinograms: Tensor, geometry: Geometry, model: Callable[..., Tensor]) -> Tensor:
        (noise,), residual = self._noises_like(sinograms, geometry, 1), _residual_for(sinograms, geometry)
        images = model(sinograms + ADDED * noise)
        return residual(images, sinograms - noise / ADDED).mean() / _power(residual, sinograms)


class Equivariant(Recorrupted):
    """`Recorrupted`, plus the error with which the model restores a turned copy of its own image (Chen et al. 2022).

    It assumes that a turned sample is as likely as the sample itself. So the model learns the missing directions from
    the measured ones.

    Args:
        weight: Of the second term. At 1, an error counts alike in both.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self.weight = positive_number("loss.weight", weight)

    def __call__(self, sinograms: Tensor, geometry: Geometry, model: Callable[..., Tensor]) -> Tensor:
        (noise, fresh), residual = self._noises_like(sinograms, geometry, 2), _residual_for(sinograms, geometry)
        images = model(sinograms + ADDED * noise)
        consistency = residual(images, sinograms - noise / ADDED).mean()
        seen = field_of_view(geometry).to(images)
        turned = rotated(images * seen, math.tau * float(torch.rand((), generator=self._generator))) * seen
        restored = model(Radon(geometry, "linear")(turned) + fresh)
        equivariance = ((restored - turned) * seen).square().mean() / seen.mean()
        return (consistency + self.weight * equivariance) / _power(residual, sinograms)
