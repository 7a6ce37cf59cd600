"""Cut the main material and the air out of an image, and fit images to them."""

import numpy as np
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.scans.corrections.tube.coarse import Coarse
from learnfbp.scans.corrections.tube.terms import WINDOW, smoothed
from learnfbp.scans.noise import robust_size

_EDGE = 2  # So many pixels beside another material are left out.
_SQUARES = 48  # The fit sees the means of squares, about so many to a side of the image, which have little noise.
_LEAST_SQUARES = 30  # Of the main material.
_REWEIGHTINGS, _OUTLIER = 8, 2.0  # The weight of a square falls to a half at so many standard deviations.
_RIDGE = 1e-6
_FLAT = 0.1  # A pixel lies inside a material if the image changes by less than this share to the next.
_MODE_BINS, _MODE_RANGE, _MODE_WIDTH = 200, 200.0, 0.1  # The histogram's bins, its largest ratio, and its smoothing.


def main_level(image: Tensor) -> float:
    """Return the value of the material whose inner parts absorb the most in all, or 0 if there are none."""
    smooth = smoothed(image)
    values = smooth[torch.hypot(*torch.gradient(smooth, dim=(1, 2))) < _FLAT * smooth].numpy()
    if not values.size:
        return 0.0
    top = float(values.max())
    values = values[values > top / _MODE_RANGE]
    masses, edges = np.histogram(np.log(values), _MODE_BINS, (np.log(top / _MODE_RANGE), np.log(top)), weights=values)
    peak = scipy.ndimage.gaussian_filter1d(masses, _MODE_WIDTH / (edges[1] - edges[0]), mode="constant").argmax()
    return float(np.exp(edges[peak : peak + 2].mean()))


def _inner(mask: Tensor) -> Tensor:
    return functional.max_pool2d((~mask).float(), 2 * _EDGE + 1, 1, _EDGE) == 0


class Regions:
    """The squares of the main material and of the air in an `image` ."""

    def __init__(self, coarse: Coarse, image: Tensor) -> None:
        image = image / (main_level(image) or 1.0)
        smooth, seen = smoothed(image), coarse.seen
        if coarse.geometry.couples_slices:
            seen = seen & torch.from_numpy(np.isin(range(len(image)), coarse.geometry.seen_slices()))[:, None, None]  # type: ignore[attr-defined]
        body, air = (_inner(((smooth - level).abs() < WINDOW) & seen) for level in (1, 0))
        self._masks, self.side = torch.stack([body, air]).float(), max(2, round(image.shape[-1] / _SQUARES))
        shares = functional.avg_pool2d(self._masks, self.side)
        self._used = shares > 0
        self._shares = shares[self._used]
        self.is_body = (torch.arange(2).reshape(2, 1, 1, 1) == 0).expand_as(shares)[self._used].numpy()
        self.sizes = self._shares.double().numpy()
        self.wanted = self.is_body.astype(float)
        if coarse.is_sparse:  # The ideal image must have the same streaks as the terms' images.
            self.wanted = self.means(coarse.fbp(coarse.radon(torch.where(body, 1, torch.where(air, 0, image)))))

    @property
    def are_enough(self) -> bool:
        """Whether the main material has enough inner pixels to be judged."""
        return bool(self.sizes[self.is_body].sum() >= _LEAST_SQUARES)

    def means(self, image: Tensor) -> np.ndarray:
        """Return the image's mean in each square."""
        return (functional.avg_pool2d(self._masks * image, self.side)[self._used] / self._shares).double().numpy()

    def unevenness(self, image: Tensor) -> float:
        """Return the robust standard deviation of an image's main material, as a share of its value."""
        means = self.means(image)[self.is_body]
        return float(robust_size(means / np.median(means) - 1))


def least_squares(columns: np.ndarray, regions: Regions, lowest: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the weights, at least `lowest`, that fit `columns` (squares, terms) to the wanted values, robustly.

    For the weights w, the sum of squares over the pixels gets the penalty w' `roughness` w.
    """
    norms = np.sqrt(np.mean(columns**2, axis=0)) + np.finfo(float).tiny
    columns, trust = columns / norms, np.ones(len(columns))
    penalty = roughness / np.outer(norms, norms) / (regions.side**2 * len(columns)) + _RIDGE**2 * np.eye(len(norms))
    for _ in range(_REWEIGHTINGS):
        weighted = columns.T * (regions.sizes * trust / len(columns))
        factor = np.linalg.cholesky(weighted @ columns + penalty)
        right = np.linalg.solve(factor, weighted @ regions.wanted)
        found = scipy.optimize.lsq_linear(factor.T, right, (lowest * norms, np.inf), "bvls").x
        misses = (columns @ found - regions.wanted) * np.sqrt(regions.sizes)
        trust = 1 / (1 + (misses / (_OUTLIER * robust_size(misses[regions.is_body]) + _RIDGE)) ** 2)
    return found / norms
