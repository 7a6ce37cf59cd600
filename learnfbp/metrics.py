"""Measures of image quality. Each takes a result and the truth, (..., N, N), and gives one value an image.

That is float64, or float32 on a device without it. MSE, PSNR and SSIM can serve in a loss.
With `dimensions=3`, the last three axes are a volume, which gets one value.
One truth may serve a batch of results, and either side may have a channel axis of length one that the other lacks.
"""

import torch
from torch import Tensor

from learnfbp.system.checks import InputError, whole_number
from learnfbp.system.precision import widened

__all__ = ["mse", "psnr", "relative_bv_error", "relative_l2_error", "ssim"]

_IMAGE = (-2, -1)
SSIM_SIDE = 7  # Of the box in which means and variances are taken.
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01, 0.03  # K1 and K2 of Wang et al. (2004), as shares of the range.


def _axes(dimensions: int) -> tuple[int, ...]:
    return tuple(range(-whole_number("dimensions", dimensions, 2, 3), 0))


def without_channel(values: Tensor, like: Tensor) -> Tensor:
    """Drop the channel axis of (batch, 1, ...), if `like` is (batch, ...). Return any other tensor as it is."""
    if values.ndim == like.ndim + 1 and like.ndim > 2:
        for axis in (1, -3):
            if values.shape[axis] == 1 and values.squeeze(axis).shape == like.shape:
                return values.squeeze(axis)
    return values


def _paired(image: Tensor, truth: Tensor, dimensions: int = 2) -> tuple[Tensor, Tensor]:
    """Return both in the widest float type. Refuse shapes whose broadcast would compare each image with every other."""
    image, truth = without_channel(image, truth), without_channel(truth, image)
    sizes = list(zip(reversed(image.shape), reversed(truth.shape), strict=False))
    are_alike = len(sizes) >= dimensions and all(ours == theirs for ours, theirs in sizes[:dimensions])
    do_broadcast = all(ours == theirs or 1 in (ours, theirs) for ours, theirs in sizes)
    if are_alike and do_broadcast:
        shape = torch.broadcast_shapes(image.shape, truth.shape)
        if image.ndim == truth.ndim or shape in (image.shape, truth.shape):
            return widened(image), widened(truth)
    raise InputError(
        f"Cannot compare images of shapes {tuple(image.shape)} and {tuple(truth.shape)}. Give both the same shape."
    )


def _ranges(truth: Tensor, data_range: float | None, axes: tuple[int, ...]) -> Tensor:
    own = truth.detach().amax(axes) - truth.detach().amin(axes)
    return torch.where(own > 0, own, 1.0) if data_range is None else torch.full_like(own, data_range)


def mse(image: Tensor, truth: Tensor, dimensions: int = 2) -> Tensor:
    """Return the mean squared error.

    Args:
        image: Reconstructions, with shape (..., N, N) or (..., slices, N, N).
        truth: What they should be, with the same shape.
        dimensions: How many of the last dimensions make one image: 2, or 3 for volumes.

    Returns:
        One value for each image, with shape (...), in the unit of the values squared.

    Example:
        >>> mse(torch.full((4, 4), 0.5), torch.zeros(4, 4)).item()
        0.25
    """
    image, truth = _paired(image, truth, dimensions)
    return (image - truth).square().mean(_axes(dimensions))


def psnr(image: Tensor, truth: Tensor, data_range: float | None = None, dimensions: int = 2) -> Tensor:
    """Return 10 log10(data_range^2 / MSE) in dB. The default range is max - min of each truth, or 1 if that is 0.

    Args:
        image: Reconstructions, with shape (..., N, N) or (..., slices, N, N).
        truth: What they should be, with the same shape.
        data_range: The difference between the highest and the lowest possible value.
        dimensions: How many of the last dimensions make one image: 2, or 3 for volumes.

    Returns:
        One value in dB for each image, with shape (...). Higher is better.

    Example:
        >>> round(psnr(torch.full((4, 4), 0.1), torch.zeros(4, 4), data_range=1.0).item())
        20
    """
    image, truth = _paired(image, truth, dimensions)
    return 10 * torch.log10(_ranges(truth, data_range, _axes(dimensions)) ** 2 / mse(image, truth, dimensions))


def _box_means(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the mean in each box that lies wholly inside."""
    for axis in axes:
        count = values.shape[axis] - SSIM_SIDE + 1
        total = values.narrow(axis, 0, count).clone()
        for offset in range(1, SSIM_SIDE):
            total += values.narrow(axis, offset, count)
        values = total
    return values / SSIM_SIDE ** len(axes)


def ssim(image: Tensor, truth: Tensor, data_range: float | None = None, dimensions: int = 2) -> Tensor:
    """Return the structural similarity with scikit-image's defaults, a box of side 7. The range is as for `psnr`.

    Args:
        image: Reconstructions, with shape (..., N, N) or (..., slices, N, N).
        truth: What they should be, with the same shape.
        data_range: The difference between the highest and the lowest possible value.
        dimensions: How many of the last dimensions make one image: 2, or 3 for volumes.

    Returns:
        One value for each image, with shape (...). It is 1 for a perfect one.
    """
    (image, truth), axes = _paired(image, truth, dimensions), _axes(dimensions)
    if min(image.shape[-dimensions:]) < SSIM_SIDE:
        raise InputError(f"SSIM needs at least {SSIM_SIDE} pixels along each side.")
    extent = _ranges(truth, data_range, axes)[(..., *[None] * dimensions)]
    image, truth = image / extent, truth / extent
    ours, theirs = _box_means(image, axes), _box_means(truth, axes)
    squares, products = ours**2 + theirs**2, ours * theirs
    unbiased = SSIM_SIDE**dimensions / (SSIM_SIDE**dimensions - 1)
    variances = unbiased * (_box_means(image**2 + truth**2, axes) - squares)
    covariance = unbiased * (_box_means(image * truth, axes) - products)
    luminance = (2 * products + _LUMINANCE_FLOOR**2) / (squares + _LUMINANCE_FLOOR**2)
    return (luminance * (2 * covariance + _CONTRAST_FLOOR**2) / (variances + _CONTRAST_FLOOR**2)).mean(axes)


def _masked_sum(values: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return values.sum(_IMAGE)
    lacks_channel = mask.ndim > 2 and without_channel(values, mask) is not values
    return (values * (mask.reshape(values.shape) if lacks_channel else without_channel(mask, values))).sum(_IMAGE)


def relative_l2_error(image: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return |image - truth| / |truth| over the pixels of `mask`: equation (5.2) of Rieder and Schneck.

    Args:
        image: Reconstructions, with shape (..., N, N).
        truth: What they should be, with the same shape.
        mask: Booleans with shape (N, N): the pixels that count. By default all do.

    Returns:
        One value for each image, with shape (...) and no unit.
    """
    image, truth = _paired(image, truth)
    return (_masked_sum((image - truth) ** 2, mask) / _masked_sum(truth**2, mask)).sqrt()


def relative_bv_error(image: Tensor, truth: Tensor, pixel_size: float, mask: Tensor | None = None) -> Tensor:
    """Return the relative error in the norm of bounded variation, the integral of |f| + |grad f| over `mask`.

    The gradient is taken by forward differences. `pixel_size` sets the balance of the two terms.

    Args:
        image: Reconstructions, with shape (..., N, N).
        truth: What they should be, with the same shape.
        pixel_size: The side of a pixel, in the unit in which the gradient is taken.
        mask: Booleans with shape (N, N): the pixels that count. By default all do.

    Returns:
        One value for each image, with shape (...) and no unit.
    """

    def norm(values: Tensor) -> Tensor:
        down, right = values.diff(dim=-2, append=values[..., -1:, :]), values.diff(dim=-1, append=values[..., -1:])
        return _masked_sum(values.abs() + torch.hypot(down, right) / pixel_size, mask)

    image, truth = _paired(image, truth)
    return norm(image - truth) / norm(truth)
