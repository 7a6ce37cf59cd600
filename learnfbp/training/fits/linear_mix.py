"""What all banks share that have a truth to learn from. They start at the best linear mix of their bands."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from learnfbp.data import Examples
from learnfbp.models import FilterBank
from learnfbp.training import patches
from learnfbp.training.distributed import gathered, mean_over
from learnfbp.training.regression import Stage
from learnfbp.training.settings import FitSettings

_USUAL = (0.02, 0.98)  # The quantiles of the training data that count as its range.


@torch.no_grad()
def fit_linear_mix(
    bank: FilterBank, batches: Iterable[Examples], keep: Callable[[Tensor, Tensor], None] | None = None
) -> dict[str, list[float]]:
    """Set the mix, and return the bank's `trained_on`. `keep` is shown the band images and the truth of each batch."""
    descriptions = []

    def products(batch: Examples) -> Tensor:
        bands = bank.bands(batch.inputs)
        descriptions.append(bank.describe(batch.inputs))
        if keep:
            keep(bands, batch.targets)
        return patches.moments(bands, batch.targets)

    patches.start_linear(bank.mixer, mean_over(batches, products, "Fitting the linear mix"))
    pooled = [one for some in gathered(descriptions) for one in some]
    return {
        name: torch.cat([one[name].flatten() for one in pooled]).quantile(torch.tensor(_USUAL)).tolist()
        for name in pooled[0]
    }


def on_cached(fit: FitSettings) -> FitSettings:
    """Return the settings for the stage on cached values. It sees no whole images, so it cannot use a user's loss."""
    return replace(fit, loss="mse") if callable(fit.loss) else fit


def final_steps(fit: FitSettings, usual: int) -> int:
    """Return the steps on whole images. A user's loss acts only there, and so gets as many as a filter does."""
    return fit.steps or (Stage.steps if callable(fit.loss) else usual)
