"""Score images against noisy targets, on pixels that no training has seen.

On the training's pixels, a network that has overfitted the scan's own noise would seem to do well.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

HELD_SIDE, _HELD_ONE_IN = 12, 7  # One in so many squares of this many pixels a side is held out.
_LEAST_GAIN = 0.05  # A gain is clear if it is this share of the noise's power,
_STANDARD_ERRORS = 1  # and this many times its own standard error.


def held_out(size: int) -> Tensor:
    """Return a mask of the pixels that are kept for validation: squares that are spread evenly over the image."""
    squares = torch.arange(size) // HELD_SIDE
    return (squares[:, None] + 3 * squares) % _HELD_ONE_IN == 0


def held_out_errors(images: Tensor, targets: Tensor) -> Tensor:
    """Return the mean squared difference of (images, N, N) in each held-out square."""
    squares = (images - targets).double().square().mean(0, keepdim=True)
    means = functional.avg_pool2d(squares, HELD_SIDE, ceil_mode=True)[0]
    return means[held_out(images.shape[-1])[::HELD_SIDE, ::HELD_SIDE]]


def is_clear_gain(errors: Tensor, baseline_errors: Tensor, noise_power: float) -> bool:
    """Compare the `held_out_errors` of a model and a baseline. The targets' own noise adds the same to both."""
    gains = (baseline_errors - errors) / noise_power
    return float(gains.mean()) > max(_LEAST_GAIN, _STANDARD_ERRORS * float(gains.std()) / math.sqrt(len(gains)))
