"""Scatter. Photons that the sample deflects still reach the detector, and make thick parts look thinner.

A ray with the line integral q and the transmission T = exp(-q) scatters in proportion to T q. The detector gets that
source, blurred by a sum of two broad Gaussians (Ohnesorge, Flohr and Klingenbeck-Regn 1999). Their weights are fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation, Reader
from learnfbp.scans.corrections.tube.coarse import interpolated
from learnfbp.scans.corrections.tube.terms import weighted_sum
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import binned, spread_over
from learnfbp.system.checks import InputError

WIDTHS = (0.1, 0.3)  # The standard deviations of the Gaussians, as shares of the detector's width.
_ROWS, _BINS = 12, 48  # The source is sampled in so many rows, and so many bins along each.
_LEAST_PRIMARY = 0.05  # At least this share of a measured transmission is taken as unscattered.


class ScatterField:
    """The blurred source of a whole scan, from some of its rows."""

    def __init__(self, read: Reader, scan: Scan) -> None:
        rows, _, self._cells = scan.shape
        self._rows, self._row_spacing = spread_over(rows, _ROWS), scan.cone.row_spacing if scan.cone else 1.0
        lines = (read(row, row + 1).values[0].clip(0) for row in self._rows)
        self._sources = torch.from_numpy(np.stack([binned(one * np.exp(-one), _BINS, 1) for one in lines]))

    def at(self, rows: np.ndarray, width: float) -> Tensor:
        """Return (rows, views, bins) under the Gaussian of one width. The sample goes on above and below the rows."""
        bins = self._sources.shape[-1]
        lags = (np.arange(bins) - np.arange(bins)[:, None]) / (width * bins)
        along = np.exp(-0.5 * lags**2) / (np.sqrt(2 * np.pi) * width * bins)
        squares = ((rows[:, None] - self._rows) * self._row_spacing / (width * self._cells)) ** 2
        across = np.exp(-0.5 * (squares - squares.min(1, keepdims=True)))
        across = torch.from_numpy(across / across.sum(1, keepdims=True)).float()
        return torch.tensordot(across, self._sources, 1) @ torch.from_numpy(along).float()


def on_cells(field: Tensor, cells: int) -> Tensor:
    """Interpolate a field from its bins to so many cells."""
    return interpolated(field, (np.arange(cells) + 0.5) * field.shape[-1] / cells - 0.5, 2)


def without_scatter(lines: Tensor, scattered: Tensor, offset: float) -> Tensor:
    """Take the `scattered` share of the open beam off the transmission, and add `offset` to the line integrals."""
    return lines - torch.log((1 - scattered * lines.exp()).nan_to_num(0).clamp(min=_LEAST_PRIMARY)) + offset


@dataclass(frozen=True, eq=False)
class Scatter(Operation):
    """Removes scatter. `weights` has one for each of `WIDTHS`. `offset` undoes the scaling of air that had scatter."""

    weights: tuple[float, ...]
    offset: float
    holds_for_series = True

    def __post_init__(self) -> None:
        if len(self.weights) != len(WIDTHS):
            raise InputError(f"The correction of scatter needs {len(WIDTHS)} weights. Make the recipe again.")

    def shown_as(self) -> dict[str, Operation]:
        return {"scatter": self}

    def after(self, read: Reader, scan: Scan) -> Reader:
        field = cache(partial(ScatterField, read, scan))
        return lambda start, stop: self._corrected(read(start, stop), field)

    def on_sample(self, sample: Block, read: Reader, scan: Scan) -> Block:
        return self._corrected(sample, partial(ScatterField, read, scan))

    def _corrected(self, block: Block, field: Callable[[], ScatterField]) -> Block:
        own, lines = field(), torch.from_numpy(block.values)
        scattered = weighted_sum(self.weights, [own.at(block.slices, width) for width in WIDTHS])
        return block._replace(values=without_scatter(lines, on_cells(scattered, lines.shape[-1]), self.offset).numpy())
