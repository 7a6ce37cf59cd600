"""Shear the views of a path, so that in each of them the source moves along the rows."""

import math

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import VectorGeometry
from learnfbp.operators import sheared

_ROUNDING = 1e-6  # Of a row.
_LEVEL = math.tan(math.radians(3))  # Up to this slope, the shear's interpolation would cost more than it gains.


class Levelling:
    """Shears measured data (..., rows, views, cells) onto the detector of the attribute `geometry`.

    A view whose source moves more along the columns than along the rows is transposed first.

    With `continues_edges`, the nearest row stands in where nothing was measured.
    """

    def __init__(self, measured: VectorGeometry, continues_edges: bool) -> None:
        along_cells, along_rows, _ = measured.motions_on_the_detector().T
        is_steep = np.abs(along_rows) > np.abs(along_cells)
        run, rise = np.where(is_steep, (along_rows, along_cells), (along_cells, along_rows))
        slopes, parts = rise / np.where(run == 0, 1, run), measured.vectors().reshape(-1, 4, 3)
        parts[is_steep] = parts[is_steep][:, [0, 1, 3, 2]]
        shapes = np.where(is_steep[:, None], (measured.detectors, measured.rows), (measured.rows, measured.detectors))
        self._shape = height, width = shapes.max(0).tolist()
        before = (self._shape - shapes) // 2  # The views that are smaller than others lie in the middle.
        parts[:, 1] += (((self._shape - shapes) / 2 - before)[..., None] * parts[:, [3, 2]]).sum(1)
        parts[:, 2] += slopes[:, None] * parts[:, 3]
        margin = math.ceil(np.abs(slopes).max() * (width - 1) / 2 - _ROUNDING)
        self.geometry = measured.replace(vectors=parts.reshape(-1, 12), detectors=width, rows=height + 2 * margin)
        self._starts = torch.from_numpy(slopes[:, None] * (np.arange(width) - (width - 1) / 2) - margin)
        self._is_steep, self._continues_edges = torch.from_numpy(is_steep)[:, None], continues_edges
        self._has_steep, self._has_flat = bool(is_steep.any()), not is_steep.all()

    @staticmethod
    def is_needed(geometry: VectorGeometry) -> bool:
        """Tell whether the source moves across the rows in any view."""
        along_cells, along_rows, _ = np.abs(geometry.motions_on_the_detector().T)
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
