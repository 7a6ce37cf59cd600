"""Measures of image quality. Each takes a result and the truth, (..., N, N), and gives one value an image.

That is float64, or float32 on a device without it.
"""

import skimage.metrics
import torch
from torch import Tensor

from learnfbp.checks import InputError
from learnfbp.precision import widened

__all__ = ["mse", "psnr", "relative_bv_error", "relative_l2_error", "ssim"]

_IMAGE = (-2, -1)


def _difference(image: Tensor, truth: Tensor) -> Tensor:
    if image.ndim < 2 or image.shape[-2:] != truth.shape[-2:]:
        raise InputError(f"Cannot compare images of shapes {tuple(image.shape)} and {tuple(truth.shape)}.")
    return widened(image) - widened(truth)


def _ranges(truth: Tensor, data_range: float | None) -> Tensor:
    own = widened(truth).amax(_IMAGE) - widened(truth).amin(_IMAGE)
    return torch.where(own > 0, own, 1.0) if data_range is None else torch.full_like(own, data_range)


def mse(image: Tensor, truth: Tensor) -> Tensor:
    """Return the mean squared error."""
    return _difference(image, truth).square().mean(_IMAGE)


def psnr(image: Tensor, truth: Tensor, data_range: float | None = None) -> Tensor:
    """Return 10 log10(data_range^2 / MSE) in dB. The default range is max - min of each truth, or 1 if that is 0."""
    return 10 * torch.log10(_ranges(truth, data_range) ** 2 / mse(image, truth))


def ssim(image: Tensor, truth: Tensor, data_range: float | None = None) -> Tensor:
    """Return the structural similarity with scikit-image's defaults, a 7 x 7 box. The range is as for `psnr`."""
    shape = _difference(image, truth).shape
    if min(shape[-2:]) < 7:
        raise InputError("SSIM needs images of at least 7 x 7 pixels.")
    images, truths = (side.detach().cpu().double().expand(shape).reshape(-1, *shape[-2:]) for side in (image, truth))
    values = [
        skimage.metrics.structural_similarity(first.numpy(), second.numpy(), data_range=float(extent))
        for first, second, extent in zip(images, truths, _ranges(truths, data_range), strict=True)
    ]
    return torch.tensor(values, dtype=torch.float64).reshape(shape[:-2])


def relative_l2_error(image: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return |image - truth| / |truth| over the pixels of `mask`: equation (5.2) of Rieder and Schneck."""
    weight = 1 if mask is None else mask
    return ((_difference(image, truth) ** 2 * weight).sum(_IMAGE) / (widened(truth) ** 2 * weight).sum(_IMAGE)).sqrt()


def relative_bv_error(image: Tensor, truth: Tensor, pixel_size: float, mask: Tensor | None = None) -> Tensor:
    """Return the relative error in the norm of bounded variation, the integral of |f| + |grad f| over `mask`.

    The gradient is taken by forward differences. `pixel_size` sets the balance of the two terms.
    """

    def norm(values: Tensor) -> Tensor:
        down, right = values.diff(dim=-2, append=values[..., -1:, :]), values.diff(dim=-1, append=values[..., -1:])
        return ((values.abs() + torch.hypot(down, right) / pixel_size) * (1 if mask is None else mask)).sum(_IMAGE)

    return norm(_difference(image, truth)) / norm(widened(truth))
