"""The statistics of the data from which the closed forms are computed. Each takes one streamed pass."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.data import Batch, Examples
from learnfbp.estimation import power, view_spectra
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import WaveSums
from learnfbp.models import Spectral
from learnfbp.training.distributed import mean_over


class Powers(NamedTuple):
    """Pi, Delta and Gamma of Kabri et al.: the power of the signal, the power of the noise, and their mean product."""

    signal: Tensor
    noise: Tensor
    cross: Tensor

    def shared(self, weights: Tensor) -> "Powers":
        """Average (views, frequencies) over the views with these weights, to (1, frequencies)."""
        return Powers(*((weights / weights.sum() @ values)[None] for values in self))


def view_powers(plan: FBPPlan, batches: Iterable[Batch]) -> Powers:
    """Return the terms of equation (17) of Kabri et al., with shape (views, frequencies)."""

    def sums(batch: Batch) -> Tensor:
        parts = (part.flatten(0, -3) for part in (batch.clean, batch.noisy - batch.clean))
        signal, noise = (view_spectra(part, plan.length) for part in parts)
        total = torch.stack([power(signal).sum(0), power(noise).sum(0), (signal * noise.conj()).real.sum(0)])
        return total / (len(signal) // len(batch.clean))  # A volume counts as its mean row.

    return Powers(*mean_over(batches, sums, "Summing spectra"))


def wave_sums(plan: FBPPlan, batches: Iterable[Batch]) -> WaveSums:
    """Return the mean of the terms from which a window across slices is solved."""

    def sums(batch: Batch) -> Tensor:
        pairs = zip(batch.clean, batch.noisy, strict=True)
        return torch.stack([WaveSums.of(*pair, plan).terms for pair in pairs]).sum(0)

    return WaveSums(mean_over(batches, sums, "Summing spectra"))


def spectral_powers(model: Spectral, batches: Iterable[Examples]) -> Powers:
    """Return Pi, Delta / sigma^2 and Gamma / sigma of equation (9), summed over each group of vectors.

    The noise is taken as whatever the pseudo-inverse adds to the truth. That is the paper's definition when the data
    follows the model, and still gives the exact minimiser when it does not.
    """

    def sums(batch: Examples) -> Tensor:
        signal = model.analyse(batch.targets).double()
        noise = model.invert(batch.inputs).double() - signal
        return model.pool(torch.stack([signal**2, noise**2, signal * noise]).sum(1))

    return Powers(*mean_over(batches, sums, "Summing components"))


def image_power(batches: Iterable[Examples]) -> float:
    """Return the mean square of the truth."""
    return float(mean_over(batches, lambda batch: batch.targets.double().square().flatten(1).mean(1).sum(), "Images"))


def noise_level(batches: Iterable[Batch]) -> float:
    """Return the root mean square of the noise."""
    variance = mean_over(batches, lambda batch: (batch.noisy - batch.clean).square().flatten(1).mean(1).sum(), "Noise")
    return float(variance.sqrt())
