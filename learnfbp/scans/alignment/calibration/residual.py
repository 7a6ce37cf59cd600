"""The residual of binned projections against a fitted coarse volume, and its derivatives by a path's parameters."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.geometry import VectorGeometry
from learnfbp.operators import BackProjection, Radon
from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.solvers import Iterate, conjugate_gradients

_SMOOTHING = 1.0  # In bins. Finer detail is aliased, in the bins and in the voxels alike.
# In voxels. The slope of a blocky volume is mostly aliasing, which the views lack, and would shorten each step.
_VOXEL_SMOOTHING = 0.6
_FADE = 3  # Bins over which the weight falls at the panel's edges.
_MARGIN, _WIDE_MARGIN = 1.1, 1.6  # The volume's width over the field of view, for a narrow and a wide object.
_CLEAR = 0.6  # The volume's largest radius, as a share of the source's distance, so that its corners stay clear.
# The mean view is often the largest part of the data, and slows the fit down. So it gets this weight. With none, the
# round part of the object would be free, and a drift could make up for its size.
_STILL = 0.3
_ITERATIONS, _WITHOUT_REPEATS = 12, 24  # Lines that are seen only once contradict less, so the fit must be closer.


class Path(NamedTuple):
    """The vectors (views, 12) of a scan that turns about z. They have cell 0 of row 0 for the detector's centre."""

    vectors: np.ndarray
    parallel: bool = False


def _smoothed(count: int) -> np.ndarray:
    inside = np.minimum(np.arange(count), np.arange(count)[::-1]) + 1
    fading = np.sin(np.pi / 2 * np.minimum(inside / _FADE, 1))
    return scipy.ndimage.gaussian_filter1d(np.diag(fading), _SMOOTHING, axis=0, mode="constant")


def _half_ramp(count: int) -> np.ndarray:
    """Return the matrix of the ramp filter's square root, which preconditions conjugate gradients."""
    gains = np.sqrt(np.fft.rfftfreq(2 * count) + 1 / (2 * count))
    return np.fft.irfft(np.fft.rfft(np.eye(count), 2 * count) * gains)[:, :count]


def _even(values: Tensor) -> Tensor:
    """Subtract each view's brightness from (batch, rows, views, cells), relative to the mean of all views."""
    return values - _moving(values.mean((1, 3), keepdim=True))


def _moving(values: Tensor) -> Tensor:
    return values - values.mean(2, keepdim=True)


class Residual:
    """Fits coarse volumes to binned views. Static patterns and the brightness of each view are ignored."""

    def __init__(self, binned: BinnedViews) -> None:
        self._binned, (rows, _, cells) = binned, binned.values.shape
        self._iterations = _ITERATIONS if binned.sees_lines_twice else _WITHOUT_REPEATS
        self._down = torch.from_numpy(_smoothed(rows)).float()
        self._across = torch.from_numpy(_half_ramp(cells) @ _smoothed(cells)).float()
        values = torch.from_numpy(binned.values / (np.abs(binned.values).max() or 1)).float()[None]
        self._data = self._weighted(values)
        self._data /= float(_moving(self._data).norm()) or 1.0

    def _weighted(self, values: Tensor) -> Tensor:
        return (self._down @ (_even(values) @ self._across.T).flatten(2)).reshape(values.shape)

    def _transposed(self, values: Tensor) -> Tensor:
        return _even((self._down.T @ values.flatten(2)).reshape(values.shape) @ self._across)

    def _in_bins(self, path: Path) -> np.ndarray:
        """Return the (views, 4, 3) vectors of the binned views, with the volume's middle on their central rays."""
        binned = self._binned
        first, corner, cell_step, row_step = path.vectors[binned.frames].mean(1).reshape(-1, 4, 3).swapaxes(0, 1)
        centre = corner + binned.middle[0] * cell_step + binned.middle[1] * row_step
        ray = first if path.parallel else centre - first
        normal = np.cross(cell_step, row_step)
        # The panel is moved to the axis, along the rays. The steps to the next bin then give the voxels' sides.
        scale = np.ones(len(ray)) if path.parallel else -(first * normal).sum(1) / (ray * normal).sum(1)
        width, height = binned.bin * np.median(scale * np.linalg.norm([cell_step, row_step], axis=2), axis=1)
        back = (centre * ray)[:, :2].sum(1) / np.square(ray[:, :2]).sum(1).clip(min=np.finfo(float).tiny)
        middle = np.array([0, 0, np.median(centre[:, 2] - back * ray[:, 2])])
        parts = (
            first - middle * (not path.parallel),
            centre - middle,
            cell_step * binned.bin[0],
            row_step * binned.bin[1],
        )
        return np.stack(parts, axis=1) / (width, width, height)

    def _geometry(self, path: Path) -> VectorGeometry:
        parts, (rows, _, cells) = self._in_bins(path), self._binned.values.shape
        first, centre, cell_step, _ = parts.swapaxes(0, 1)
        edges = centre + np.array([-0.5, 0.5])[:, None, None] * cells * cell_step
        rays = np.broadcast_to(first if path.parallel else edges - first, edges.shape)
        sideways = edges[..., 0] * rays[..., 1] - edges[..., 1] * rays[..., 0]
        distances = np.abs(sideways) / np.linalg.norm(rays[..., :2], axis=-1).clip(min=np.finfo(float).tiny)  # From z.
        radius = float(np.median(distances.max(0))) * (_WIDE_MARGIN if self._binned.is_wide else _MARGIN)
        radius = radius if path.parallel else min(radius, _CLEAR * np.linalg.norm(first, axis=1).min())
        size = max(2, math.ceil(2 * radius))
        return VectorGeometry(size, parts.reshape(-1, 12), cells, rows, 1, parallel=path.parallel).with_all_slices()

    def _iterates(self, geometry: VectorGeometry, data: Tensor) -> Iterator[Iterate]:
        """Fit volumes to a batch of weighted data by conjugate gradients. Only the residual's moving part is kept."""
        radon, back = Radon(geometry), BackProjection(geometry)
        inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) <= geometry.width / 2)

        def part(views: Tensor) -> Tensor:
            return views - (1 - _STILL) * views.mean(2, keepdim=True)

        def transposed(views: Tensor) -> Tensor:
            return back(self._transposed(part(views))) * inside

        def projected(volumes: Tensor) -> Tensor:
            return part(self._weighted(radon(volumes)))

        for one in conjugate_gradients(projected, part(data), transpose=transposed, is_batch=True):
            yield one._replace(residual=_moving(one.residual))

    def _fitted(self, geometry: VectorGeometry, data: Tensor, iterations: int) -> Iterate:
        return next(islice(self._iterates(geometry, data), iterations - 1, None))

    def misfits(self, path: Path) -> Iterator[float]:
        """Yield the share of the views' variance that is unexplained, after each step of a quick fit of the volume."""
        for one in islice(self._iterates(self._geometry(path), self._data), self._iterations):
            yield float(one.residual.square().sum())

    def misfit(self, path: Path) -> float:
        """Return the last of the `misfits`."""
        return list(self.misfits(path))[-1]

    def closely_fitted(self, path: Path) -> tuple[np.ndarray, Tensor]:
        """Return the weighted residual of a closely fitted volume, and that volume."""
        last = self._fitted(self._geometry(path), self._data, 2 * self._iterations)
        return last.residual[0].double().numpy(), last.solution

    def slopes(self, path: Path, volume: Tensor, pairs: Sequence[tuple[Path, Path]]) -> np.ndarray:
        """Return the residual's difference between each of some `pairs` of paths, and last its slope by hardening."""
        geometry = self._geometry(path)
        radon = Radon(geometry)
        smooth = torch.from_numpy(scipy.ndimage.gaussian_filter(volume[0].numpy(), _VOXEL_SMOOTHING))[None]

        def projected(other: Path) -> Tensor:
            return radon(smooth, torch.from_numpy(self._in_bins(other).reshape(-1, 12)))

        changes = [projected(after) - projected(before) for before, after in pairs]
        weighted = self._weighted(torch.cat([*changes, radon(smooth) ** 2]))
        return self._fitted(geometry, weighted, self._iterations).residual.double().numpy()
