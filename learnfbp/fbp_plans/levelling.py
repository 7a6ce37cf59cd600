"""Shear the views of a path, so that in each of them the source moves along the rows."""

import math

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import VectorGeometry, fit_orbit
from learnfbp.operators import sheared

_ROUNDING = 1e-6  # Of a row.
_LEVEL = math.tan(math.radians(3))  # Up to this slope, the shear's interpolation would cost more than it gains.


class Levelling:
    """Shears measured data (..., rows, views, cells) onto the detector of the attribute `geometry`.

    A view whose source moves more along the columns than along the rows is transposed first.

    With `continues_edges`, the nearest row stands in where nothing was measured. `vectors` are the measured ones as a
    tensor, which may need a gradient. The attribute `vectors` has those of `geometry` in the same way.
    """

    def __init__(self, measured: VectorGeometry, vectors: Tensor, continues_edges: bool) -> None:
        motions, parts = fit_orbit(vectors, measured.parallel).motions[:, :2], vectors.unflatten(1, (4, 3))
        self._is_steep, self._continues_edges = motions[:, 1:].abs() > motions[:, :1].abs(), continues_edges
        run, rise = torch.where(self._is_steep, motions.flip(1), motions).split(1, dim=1)
        slopes, is_steep = rise / torch.where(run == 0, 1, run), self._is_steep.numpy()
        first, centres, *steps = parts.unbind(1)
        cell_steps, row_steps = torch.where(self._is_steep, torch.stack(steps[::-1]), torch.stack(steps))
        shapes = np.where(is_steep, (measured.detectors, measured.rows), (measured.rows, measured.detectors))
        self._shape = height, width = shapes.max(0).tolist()
        # The views that are smaller than others lie in the middle, to within half a cell.
        down, right = torch.from_numpy((self._shape - shapes) % 2 / 2).split(1, dim=1)
        centres = centres + down * row_steps + right * cell_steps
        self.vectors = torch.cat([first, centres, cell_steps + slopes * row_steps, row_steps], dim=1)
        margin = math.ceil(float(slopes.detach().abs().max()) * (width - 1) / 2 - _ROUNDING)
        self.geometry = measured.replace(vectors=self.vectors.detach(), detectors=width, rows=height + 2 * margin)
        self._starts = slopes * torch.from_numpy(np.arange(width) - (width - 1) / 2) - margin
        self._has_steep, self._has_flat = bool(is_steep.any()), not is_steep.all()

    @staticmethod
    def is_needed(geometry: VectorGeometry) -> bool:
        """Tell whether the source moves across the rows in any view."""
        along_cells, along_rows, _ = geometry.orbit.motions.abs().T
        return bool((along_rows > _LEVEL * along_cells).any())

    def _filled_up(self, data: Tensor) -> Tensor:
        for dimension, count in zip((-3, -1), self._shape, strict=True):
            places = torch.arange(count, device=data.device) - (count - data.shape[dimension]) // 2
            nearest = places.clamp(0, data.shape[dimension] - 1)
            is_kept = (self._continues_edges | (places == nearest)).reshape(-1, *[1] * (-1 - dimension))
            data = data.index_select(dimension, nearest) * is_kept
        return data

    def __call__(self, data: Tensor, views: range) -> Tensor:
        """Shear some `views`."""
        own = slice(views.start, views.stop)
        if self._has_steep and self._has_flat:
            is_steep = self._is_steep[own].to(data.device)
            data = torch.where(is_steep, self._filled_up(data.transpose(-3, -1)), self._filled_up(data))
        elif self._has_steep:
            data = data.transpose(-3, -1)
        return sheared(data, self._starts[own], -3, self.geometry.rows, self._continues_edges)
