"""Judge a bank that a scan has trained, on pixels and on a draw of noise that training has not seen.

On the other pixels, a network that has learned the scan's own noise by heart would seem to do well.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.models import FilterBank
from learnfbp.training.recorruption import ADDED, HELD_SIDE, Recorrupted, held_out

_LEAST_GAIN = 0.05  # The bank must remove this share of the noise's power in `auto`'s image,
_STANDARD_ERRORS = 1  # and this many times the uncertainty of that share.


def _in_held_squares(values: Tensor) -> Tensor:
    """Return the mean of (draws, rows, columns) in each square that is held out."""
    means = functional.avg_pool2d(values.double().mean(0, keepdim=True), HELD_SIDE, ceil_mode=True)[0]
    return means[held_out(values.shape[-1])[::HELD_SIDE, ::HELD_SIDE]]


@torch.no_grad()
def beats_auto(bank: FilterBank, images: list[Recorrupted]) -> bool:
    """Compare the errors of the bank and of its first band. The targets' own noise adds the same to both."""
    gains, noises = [], []
    for one in images:
        values = one.scan + torch.cat([one.noises, -one.noises])
        ours, autos, targets = bank.mixer.in_parts(values[..., :-1]), values[..., 0], values[..., -1]
        gains.append(_in_held_squares((autos - targets).double().square() - (ours - targets).double().square()))
        noises.append(float(one.noises[..., 0].double().square().mean()) * (1 + ADDED**-2))
    shares = torch.cat(gains) / (sum(noises) / len(noises))
    return float(shares.mean()) > max(_LEAST_GAIN, _STANDARD_ERRORS * float(shares.std()) / math.sqrt(len(shares)))
