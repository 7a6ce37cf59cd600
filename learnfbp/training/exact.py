"""The true minimiser of an FBP's empirical risk.

FBP is linear in its window, so the risk is a convex quadratic. Conjugate gradients solve its normal equations, with
one pass over the data for each step.
"""

import warnings
from collections.abc import Callable, Iterable
from itertools import islice

import torch
from torch import Tensor

from learnfbp.data import Examples
from learnfbp.fbp_plans import FBPPlan
from learnfbp.solvers import conjugate_gradients
from learnfbp.system.checks import LearnFBPWarning
from learnfbp.system.progress import track
from learnfbp.training.distributed import mean_over

Reconstruct = Callable[[Tensor, Tensor], Tensor]  # From sinograms and a window to images.
_PATIENCE = 4  # Conjugate gradients lower the loss unevenly, so convergence is judged over this many steps.


def _pass(reconstruct: Reconstruct, batches: Iterable[Examples], window: Tensor, truth: bool) -> tuple[float, Tensor]:
    """Return the mean of |FBP(g) - f|^2 over sinograms g and truths f, and half its gradient by the window.

    Without `truth`, f is 0, and the half gradient is the normal matrix applied to the window.
    """

    def sums(batch: Examples) -> Tensor:
        with torch.enable_grad():
            variable = window.to(batch.inputs).detach().requires_grad_()
            images = reconstruct(batch.inputs, variable)
            error = images.detach() - batch.targets if truth else images.detach()
            (gradient,) = torch.autograd.grad(images, variable, error)
        return torch.cat([error.double().square().sum()[None], gradient.flatten().double()])

    means = mean_over(batches, sums, "One pass of the exact fit")
    return float(means[0]), means[1:].reshape(window.shape)


def floored_ramp(plan: FBPPlan) -> Tensor:
    """Return the ramp |v| over the frequencies v, clamped below at half a cycle per image width.

    In the continuous limit, the normal matrix is diagonal in v, and equals this ramp times the data's power.
    """
    return plan.ramp.clamp(min=0.5 * plan.geometry.axis_spacing / plan.geometry.width)


def exact_window(
    reconstruct: Reconstruct,
    batches: Iterable[Examples],
    start: Tensor,
    precondition: Callable[[Tensor], Tensor],
    tolerance: float,
    steps: int,
) -> Tensor:
    """Return the window with the least mean squared error on `batches`.

    Args:
        reconstruct: The FBP.
        batches: The data, which must be the same in every pass.
        start: A first guess.
        precondition: An approximate inverse of the normal matrix.
        tolerance: Stop when the last few steps together lowered the loss by less than this fraction.
        steps: The most steps to take.
    """
    start = start.double()
    loss, gradient = _pass(reconstruct, batches, start, truth=True)

    def normal_matrix(direction: Tensor) -> Tensor:
        size = direction.abs().max().clamp(min=1e-300)  # The pass is in float32, which needs values of order one.
        return size * _pass(reconstruct, batches, direction / size, truth=False)[1]

    window, gains, floor = start, [], 1e-10 * loss
    iterates = islice(conjugate_gradients(normal_matrix, -gradient, precondition), steps)
    for change, _, gain in track(iterates, "Steps of the exact fit"):
        window = start + change
        gains.append(float(gain))
        loss -= gains[-1]
        has_settled = len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) <= tolerance * max(loss, floor)
        if has_settled or not gains[-1] > 0:
            return window
    warnings.warn(
        f"The exact fit stopped at its limit of {steps} steps, the last of which lowered the loss by "
        f"{gains[-1] / max(loss, floor):.1e} of itself. Raise fit.exact_steps to go on.",
        LearnFBPWarning,
        stacklevel=2,
    )
    return window
