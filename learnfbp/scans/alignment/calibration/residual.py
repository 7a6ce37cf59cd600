"""The residual of binned projections against a fitted coarse volume, and its derivatives by the panel's parameters."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.geometry import VectorGeometry
from learnfbp.operators import BackProjection, Radon
from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.solvers import conjugate_gradients

_SMOOTHING = 1.0  # In bins. Finer detail is aliased, in the bins and in the voxels alike.
_FADE = 3  # Bins over which the weight falls at the panel's edges.
_MARGIN, _WIDE_MARGIN = 1.1, 1.6  # The volume's width over the field of view, for a narrow and a wide object.
_CLEAR = 0.6  # The volume's largest radius, as a share of the source's distance, so that its corners stay clear.
_ITERATIONS = 12


class Linearised(NamedTuple):
    """The weighted residual, and its derivative by each parameter with the volume refitted."""

    rest: np.ndarray
    slopes: np.ndarray

    @property
    def misfit(self) -> float:
        """The share of the views' variance that is unexplained."""
        return float(np.square(self.rest).sum())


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
        self._down = torch.from_numpy(_smoothed(rows)).float()
        self._across = torch.from_numpy(_half_ramp(cells) @ _smoothed(cells)).float()
        values = torch.from_numpy(binned.values / (np.abs(binned.values).max() or 1)).float()[None]
        self._data = self._weighted(values)
        self._data /= float(_moving(self._data).norm()) or 1.0

    def _weighted(self, values: Tensor) -> Tensor:
        return (self._down @ (_even(values) @ self._across.T).flatten(2)).reshape(values.shape)

    def _transposed(self, values: Tensor) -> Tensor:
        return _even((self._down.T @ values.flatten(2)).reshape(values.shape) @ self._across)

    def _vectors(self, panel: Panel) -> np.ndarray:
        """Return the (views, 12) vectors in bins, with the panel moved to the axis and the volume centred on it."""
        binned, rays = self._binned, panel.rays()
        source = np.array([0, -panel.distance, panel.aspect * (binned.middle[1] - panel.middle_row)])
        # If the sample drifts one way, the source and the panel both move the other way about it.
        sources = source - panel.drift(binned.angles)[binned.frames].mean(1) @ rays[:, :2].T
        parts = np.empty((len(sources), 4, 3))
        parts[:, 0], parts[:, 2:] = sources, (rays[:, :2] * binned.bin).T
        parts[:, 1] = sources + rays @ np.append(binned.middle, 1)
        turns = np.exp(1j * binned.angles[binned.frames].mean(1, keepdims=True))
        level = (parts[..., 0] + 1j * parts[..., 1]) * turns / binned.bin[0]
        return np.stack([level.real, level.imag, parts[..., 2] / binned.bin[1] / panel.aspect], -1).reshape(-1, 12)

    def _geometry(self, panel: Panel) -> VectorGeometry:
        binned, (rows, _, cells) = self._binned, self._binned.values.shape
        reach = binned.middle[0] + abs(panel.axis - binned.middle[0])
        radius = reach * panel.distance / math.hypot(reach, panel.distance)
        radius = min(radius * (_WIDE_MARGIN if binned.is_wide else _MARGIN), _CLEAR * panel.distance)
        size = max(2, math.ceil(2 * radius / binned.bin[0]))
        return VectorGeometry(size, self._vectors(panel), cells, rows, 1).with_all_slices()

    def _fitted(self, geometry: VectorGeometry, data: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """Fit volumes to a batch of weighted data by conjugate gradients. Return the volumes and the residuals."""
        radon, back = Radon(geometry), BackProjection(geometry)
        inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) <= geometry.width / 2)

        def transposed(views: Tensor) -> Tensor:
            return back(self._transposed(views)) * inside

        def projected(volumes: Tensor) -> Tensor:
            return self._weighted(radon(volumes))

        iterates = conjugate_gradients(projected, data, transpose=transposed, is_batch=True)
        last = next(islice(iterates, iterations - 1, None))
        return last.solution, last.residual

    def misfit(self, panel: Panel) -> float:
        """Return the share of the views' variance that a quickly fitted volume leaves unexplained."""
        return float(_moving(self._fitted(self._geometry(panel), self._data, _ITERATIONS)[1]).square().sum())

    def linearised(self, panel: Panel, nearby: Sequence[Panel]) -> Linearised:
        """Return the residual, its finite difference to each `nearby` panel, and last its slope by beam hardening."""
        geometry = self._geometry(panel)
        volume, rest = self._fitted(geometry, self._data, _ITERATIONS)
        rest = self._fitted(geometry, rest, _ITERATIONS)[1]  # Later steps fit noise, which must not enter the slopes.
        radon = Radon(geometry)
        own = radon(volume)
        others = [radon(volume, torch.from_numpy(self._vectors(one))) - own for one in nearby]
        slopes = self._fitted(geometry, self._weighted(torch.cat([*others, own**2])), _ITERATIONS)[1]
        return Linearised(_moving(rest)[0].double().numpy(), _moving(slopes).double().numpy())
