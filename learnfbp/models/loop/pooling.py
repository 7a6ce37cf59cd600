"""Denoise each detector row of a volume by averaging it with the adjacent rows, as far as that lowers its error.

A row y becomes y + a D, where D is the sum of (neighbour - y) over its n neighbours. If the noise has the variance
s^2 and D has the power P, the error is least at a = n s^2 / P. So rows that differ by more than noise are hardly
mixed.
"""

import torch
from torch import Tensor

from learnfbp.models.fbp import FBP

_MOST_SHARE = 0.25  # With more, a pattern that alternates from row to row would change its sign.


def _power_in_the_image(differences: Tensor, row: Tensor, fbp: FBP) -> float:
    """Return the mean power of `differences`, with each frequency weighted as in the image of `row` under `fbp`."""
    plan = fbp.plan.plane
    weights = plan.ramp * fbp.filter_for(row).sample(plan)[0] ** 2
    power = torch.fft.rfft(differences.detach().cpu().double(), plan.length).abs().square().mean(0) / row.shape[-1]
    return float((weights * power).sum() / weights.sum())


def pooled(fbp: FBP, _depth: int, own: slice, rows: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows `own` of (rows, views, cells) and their variances, after they have been pooled."""
    results = []
    for number in range(len(rows))[own]:
        row, variance = rows[number], variances[number]
        around = rows[max(0, number - 1) : number + 2]
        neighbours, differences = len(around) - 1, (around - row).sum(0)
        power = _power_in_the_image(differences, row, fbp)
        share = min(_MOST_SHARE, neighbours * float(variance.mean()) / power) if power > 0 else 0.0
        results.append((row + share * differences, variance * ((1 - neighbours * share) ** 2 + neighbours * share**2)))
    pooled_rows, pooled_variances = map(torch.stack, zip(*results, strict=True))
    return pooled_rows, pooled_variances
