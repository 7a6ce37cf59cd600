"""The true minimiser of an FBP's empirical risk.

FBP is linear in its window, so the risk is a convex quadratic. Conjugate gradients solve its normal equations, with
one pass over the data for each step.
"""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from learnfbp.checks import LearnFBPWarning
from learnfbp.data import Examples
from learnfbp.fbp_plans import FBPPlan
from learnfbp.progress import track
from learnfbp.training.distributed import mean_over

_PATIENCE = 4  # The gain of conjugate gradients is uneven, so it is judged over this many steps.


def _pass(plan: FBPPlan, batches: Iterable[Examples], window: Tensor, truth: bool) -> tuple[float, Tensor]:
    """Return the mean of |FBP(g) - image|^2, or of |FBP(g)|^2 without `truth`, and half its gradient."""

    def sums(batch: Examples) -> Tensor:
        with torch.enable_grad():
            variable = window.to(batch.inputs).detach().requires_grad_()
            images = plan(batch.inputs, variable)
            error = images.detach() - batch.targets if truth else images.detach()
            (gradient,) = torch.autograd.grad(images, variable, error)
        return torch.cat([error.double().square().sum()[None], gradient.flatten().double()])

    means = mean_over(batches, sums, "One pass of the exact fit")
    return float(means[0]), means[1:].reshape(window.shape)


def exact_window(
    plan: FBPPlan, batches: Iterable[Examples], start: Tensor, data_power: Tensor, tolerance: float, steps: int
) -> Tensor:
    """Return the window with the least mean squared error on `batches`.

    Args:
        plan: The FBP.
        batches: The data, which must be the same in every pass.
        start: A first guess, with shape (1, F) or (views, F).
        data_power: The mean power of the noisy views, with the same shape.
        tolerance: Stop when the last few steps together lowered the loss by less than this fraction.
        steps: The most steps to take.
    """
    # In the continuous limit the normal equations are diagonal, with |v| times the data's power.
    lowest = 0.5 * plan.geometry.axis_spacing / plan.geometry.width
    diagonal = data_power.clamp(min=1e-12 * float(data_power.max()) or 1) * plan.ramp.clamp(min=lowest)
    window = start.double()
    loss, gradient = _pass(plan, batches, window, truth=True)
    direction, alignment = -gradient / diagonal, float((gradient**2 / diagonal).sum())
    gains, floor = [], 1e-10 * loss
    for _ in track(iter(range(steps)), "Steps of the exact fit"):
        curvature, product = _pass(plan, batches, direction / direction.abs().max().clamp(min=1e-300), truth=False)
        if not curvature > 0:
            return window
        size = float(direction.abs().max())
        length = alignment / (curvature * size**2)
        window, gradient = window + length * direction, gradient + length * size * product
        gains.append(length * alignment)
        loss -= gains[-1]
        if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) <= tolerance * max(loss, floor):
            return window
        previous, alignment = alignment, float((gradient**2 / diagonal).sum())
        direction = alignment / previous * direction - gradient / diagonal
    warnings.warn(
        f"The exact fit stopped at its limit of {steps} steps, the last of which lowered the loss by "
        f"{gains[-1] / max(loss, floor):.1e} of itself. Raise fit.exact_steps to go on.",
        LearnFBPWarning,
        stacklevel=2,
    )
    return window
