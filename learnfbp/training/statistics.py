"""Closed forms from one streamed pass over the training data."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.data.module import Batch
from learnfbp.estimation import power, view_spectra
from learnfbp.filters.closed_forms import plane_window
from learnfbp.filters.pipeline import Pipeline
from learnfbp.models import Spectral
from learnfbp.training.distributed import mean_over


class Powers(NamedTuple):
    """Pi, Delta and Gamma of Kabri et al.: the mean products of signal and noise."""

    signal: Tensor
    noise: Tensor
    cross: Tensor

    def shared(self, weights: Tensor) -> "Powers":
        """Average (views, F) over the views, to (1, F)."""
        return Powers(*((weights / weights.sum() @ values)[None] for values in self))


def view_powers(pipeline: Pipeline, batches: Iterable[Batch]) -> Powers:
    """Return the terms of equation (17), with shape (views, F)."""

    def sums(batch: Batch) -> Tensor:
        signal, noise = (view_spectra(part, pipeline.length) for part in (batch.clean, batch.noisy - batch.clean))
        return torch.stack([power(signal).sum(0), power(noise).sum(0), (signal * noise.conj()).real.sum(0)])

    return Powers(*mean_over(batches, sums, "Summing spectra"))


def spectral_powers(model: Spectral, batches: Iterable[Batch]) -> Powers:
    """Return Pi, Delta / sigma^2 and Gamma / sigma of equation (9), pooled over equal singular values.

    The noise is taken as whatever the pseudo-inverse adds to the truth. That is the paper's definition when the data
    follows the model, and still gives the exact minimiser when it does not.
    """

    def sums(batch: Batch) -> Tensor:
        signal = model.analyse(batch.image).double()
        noise = model.invert(batch.noisy).double() - signal
        return model.pool(torch.stack([signal**2, noise**2, signal * noise]).sum(1))

    return Powers(*mean_over(batches, sums, "Summing components"))


def expected_factors(model: Spectral, signal_power: Tensor, noise_level: float) -> Tensor:
    """Return sigma_n g_n by equation (6), for white noise."""
    return plane_window(signal_power, noise_level**2 * model.multiplicities / model.singular_values**2)


def noise_level(batches: Iterable[Batch]) -> float:
    """Return the root mean square of the noise."""
    variance = mean_over(batches, lambda batch: (batch.noisy - batch.clean).square().mean((1, 2)).sum(), "Noise")
    return float(variance.sqrt())
