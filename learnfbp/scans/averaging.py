"""Average the cells to the size of coarse pixels. Pixels that only sampled a finer image would keep all its noise."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from learnfbp.estimation import LEAST_CELLS
from learnfbp.geometry import Geometry

_COARSE = 1.5  # Pixels count as coarse from so many cells on. Below that, averaging would blur more than it gains.


def averaging_factor(geometry: Geometry) -> float:
    """Return how many cells should become one, which is 1 unless the pixels are coarse."""
    factor = min(geometry.pixel_size / geometry.axis_spacing, geometry.detectors / LEAST_CELLS)
    return round(factor, 9) if factor >= _COARSE else 1.0


def _shares(old: int, new: int, factor: float) -> scipy.sparse.csr_array:
    """Return (new, old): the share that each old cell has in each new one. Both rows have the same middle."""
    starts = (np.arange(new)[:, None] - new / 2) * factor + old / 2
    cells = np.floor(starts).astype(int) + np.arange(math.ceil(factor) + 1)
    overlaps = np.clip(np.minimum(cells + 1, starts + factor) - np.maximum(cells, starts), 0, None) / factor
    places = np.repeat(np.arange(new), cells.shape[1]), np.clip(cells, 0, old - 1).ravel()
    shares = scipy.sparse.csr_array((overlaps.ravel().astype(np.float32), places), shape=(new, old))
    shares.eliminate_zeros()
    return shares


class Averaging:
    """Maps the sinograms of `fine` to those of `geometry`, whose cells are `factor` times as wide.

    A cone's rows are averaged too. The rows of other scans are slices of their own.
    """

    def __init__(self, fine: Geometry, factor: float) -> None:
        self.geometry, down = fine.with_wider_cells(factor).with_higher_rows(fine.axis_spacing * factor)
        self._across = _shares(fine.detectors, self.geometry.detectors, factor)
        self._down = _shares(fine.sinogram_shape[0], self.geometry.sinogram_shape[0], down) if down > 1 else None

    def narrowed(self, sinograms: Tensor) -> Tensor:
        """Average (rows, views, cells) along the cells."""
        values = sinograms.numpy().reshape(-1, sinograms.shape[-1]) @ self._across.T
        return torch.from_numpy(np.ascontiguousarray(values)).reshape(*sinograms.shape[:-1], self.geometry.detectors)

    def rows(self, read: Callable[[int, int], Tensor], start: int, stop: int) -> Tensor:
        """Return the averaged rows from `start` to `stop`. `read` returns the original rows."""
        if self._down is None:
            return self.narrowed(read(start, stop))
        rows = []
        for shares in (self._down[[number]] for number in range(start, stop)):
            old = read(int(shares.indices[0]), int(shares.indices[-1]) + 1)
            rows.append(self.narrowed((torch.from_numpy(shares.data)[:, None, None] * old).sum(0, keepdim=True)))
        return torch.cat(rows)
