"""Check the images that a model returns, and measure their quality."""

import math
from typing import Any

import torch
from torch import Tensor

from learnfbp import metrics
from learnfbp.metrics import without_channel
from learnfbp.system.checks import InputError

_PERFECT_PSNR = 300.0  # A perfect image has no finite PSNR, and JSON has no infinity.


def as_images(output: Any, truth: Tensor) -> Tensor:
    """Return a model's output in the shape of its truth. It may have a channel axis of length one."""
    if isinstance(output, Tensor) and (images := without_channel(output, truth)).shape == truth.shape:
        return images
    found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
    raise InputError(
        f"The model returned {found}. It must return a tensor with the shape of the truth, {tuple(truth.shape)}, "
        "or that with one channel after the batch."
    )


def measures(images: Tensor, truths: Tensor, data_range: float | None) -> Tensor:
    """Return (batch, 3): the MSE, the PSNR and the SSIM of each image or volume."""
    dimensions = truths.ndim - 1
    psnr = metrics.psnr(images, truths, data_range, dimensions).clamp(max=_PERFECT_PSNR)
    # A volume that is thinner than SSIM's box gets the mean over its slices.
    is_thin = min(truths.shape[1:]) < metrics.SSIM_SIDE
    if min(truths.shape[-2:]) < metrics.SSIM_SIDE:
        ssim = torch.full_like(psnr, math.nan)
    else:
        ssim = metrics.ssim(images, truths, data_range, 2 if is_thin else dimensions).reshape(len(truths), -1).mean(1)
    return torch.stack([metrics.mse(images, truths, dimensions), psnr, ssim], dim=1)


def pooled(means: Tensor, data_range: float | None) -> tuple[float, float, float]:
    """Return the mean MSE, PSNR and SSIM from the mean of `measures`. A fixed range gives the PSNR of the mean MSE."""
    mse, psnr, ssim = means.tolist()
    if data_range is not None:
        psnr = min(_PERFECT_PSNR, 10 * math.log10(data_range**2 / mse)) if mse else _PERFECT_PSNR
    return mse, math.nan if math.isnan(mse) else psnr, ssim
