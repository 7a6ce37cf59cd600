"""Pairs from one noisy scan, by Recorrupted-to-Recorrupted (Pang et al. 2021) on the sinogram.

Let y be the scan, and n be drawn like its noise. Then the noise of the input y + a n is uncorrelated with that of the
target y - n / a. So the squared error against the target's image is that against the clean scan's, plus a constant.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation import NoiseModel, noise_model, row_correlations
from learnfbp.filters import Analysed, analyse
from learnfbp.geometry import Geometry

ADDED = 0.6  # The a above. Less makes the targets noisier, and more trains a network for more noise than it will see.
_BANDS = 64  # Frequency bands along the cells. Each has one correlation matrix of the rows.


def _correlation_factors(rows: Sequence[Analysed]) -> Tensor:
    """Return (bands, rows, rows): Cholesky factors, which give independent noises the correlation of the scan's own."""
    frequencies = rows[0].power.frequencies
    middles = np.array([band.mean() for band in np.array_split(frequencies, min(_BANDS, len(frequencies)))])
    factors = np.linalg.cholesky(row_correlations([row.noise for row in rows], middles))
    return torch.from_numpy(factors / np.linalg.norm(factors, axis=-1, keepdims=True)).to(torch.complex64)


class AddedNoise:
    """Draws noise like that of some neighbouring rows of a scan.

    Args:
        models: The noise of each row.
        generator: The source of the random numbers.
        factors: How the noise of the rows correlates, if there are several.
    """

    input_factor, target_factor = ADDED, -1 / ADDED

    def __init__(self, models: Sequence[NoiseModel], generator: torch.Generator, factors: Tensor | None = None) -> None:
        self._models, self._generator, self._factors = models, generator, factors

    @classmethod
    def of_analysed(cls, rows: Sequence[Analysed], geometry: Geometry, generator: torch.Generator) -> "AddedNoise":
        """Take the noise from rows whose spectra have been measured."""
        models = [noise_model(row.sinogram, geometry.angles, row.power) for row in rows]
        return cls(models, generator, _correlation_factors(rows) if len(rows) > 1 else None)

    @classmethod
    def of(cls, rows: Tensor, geometry: Geometry, generator: torch.Generator) -> "AddedNoise":
        """Measure the noise of (rows, views, cells)."""
        return cls.of_analysed([analyse(row, geometry) for row in rows], geometry, generator)

    def draw(self) -> Tensor:
        """Return a new n, with the shape (rows, views, cells)."""
        if self._factors is None:
            return torch.stack([model.draw(self._generator) for model in self._models])
        white = torch.stack([model.white(self._generator) for model in self._models])
        for factor, band in zip(self._factors, white.tensor_split(len(self._factors), dim=-1), strict=True):
            band.copy_(torch.tensordot(factor, band, 1))
        return torch.stack([model.shaped(one) for model, one in zip(self._models, white, strict=True)])

    @classmethod
    def factors_for(cls, inputs: int) -> Tensor:
        """Return the factors on the images of n: a for each of `inputs` images of the input, and -1 / a for the
        target.

        FBP is linear, so FBP(y + c n) = FBP(y) + c FBP(n), and the images of y and n need to be made only once.
        """
        return torch.tensor([cls.input_factor] * inputs + [cls.target_factor])
