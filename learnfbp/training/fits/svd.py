"""The ways to choose the coefficients of the singular value decomposition."""

import torch
from torch import Tensor

from learnfbp.data import Examples
from learnfbp.filters import plane_window
from learnfbp.models import Discrepancy, Spectral, choose_decomposition
from learnfbp.system.checks import InputError
from learnfbp.training.adam import Stage
from learnfbp.training.distributed import mean_over
from learnfbp.training.exact import exact_window
from learnfbp.training.fits.linear import train_parameter
from learnfbp.training.task import Result, Task

# Some vectors of the disc lie almost wholly outside the image. At least this share of their power counts.
_LEAST_ON_PIXELS = 0.1
_STEPS_ON_DISC = 150  # Of Adam. A factor there sees many vectors in each step, and more steps gain nothing.


def check(task: Task) -> None:
    """Refuse a decomposition that cannot be made."""
    if task.data.has_volumes or task.data.vary.changes_views:
        raise InputError("The SVD is for single slices with one set of views. Use model=fbp.")
    choose_decomposition(task.data.geometry, task.model.decomposition)


def _svd(task: Task, factors: Tensor | None = None, learnable: bool = False) -> Spectral:
    model = Spectral(task.data.geometry, task.projector, learnable, task.model.decomposition)
    if factors is not None:
        model.factors.data.copy_(factors)
    return model


def adam(task: Task) -> Result:
    """Approach ii of Kabri et al."""
    model = _svd(task, learnable=True)
    if task.settings.plain:
        return train_parameter(task, model, "factors", model.singular_values)
    # Steps of one size in all factors would blow up the noise along the smallest singular values.
    unit = plane_window(model.singular_values**2 * task.image_power, torch.tensor(task.noise_level**2))
    return train_parameter(task, model, "factors", unit, Stage.steps if model.basis.is_orthonormal else _STEPS_ON_DISC)


def _regression(task: Task, model: Spectral) -> tuple[Tensor, Tensor]:
    """Return <x, p_G> and <p, p_G> for each group G, as means over the training split.

    Here x is the truth, p the pseudo-inverse's image, and p_G the part of p from the vectors of G. The ratio is the
    best factor of G if the groups that overlap G on the pixels have the same. For orthonormal vectors none overlap,
    and the ratio is equation (9) of Kabri et al.
    """

    def sums(batch: Examples) -> Tensor:
        components = model.invert(batch.inputs)
        parts = model.analyse(batch.targets), model.analyse(model.synthesise(components)), components
        return model.pool(torch.stack([(part.double() * components).sum(0) for part in parts]))

    with_truth, on_pixels, on_disc = mean_over(task.data.examples("train"), sums, "Summing components")
    power = torch.maximum(on_pixels, _LEAST_ON_PIXELS * on_disc)
    return with_truth, torch.where(power > 0, power, 1)


def analytic(task: Task) -> Result:
    """Equation (9) of Kabri et al.: approach i."""
    model = _svd(task)
    if model.basis.is_orthonormal:
        return Result(_svd(task, plane_window(*task.spectral_powers)))
    with_truth, power = _regression(task, model)
    return Result(_svd(task, with_truth / power))


def exact(task: Task) -> Result:
    """The least loss on the training split. For vectors that are orthonormal on the pixels, that is equation (9)."""
    model = _svd(task)
    if model.basis.is_orthonormal:
        return analytic(task)
    with_truth, power = _regression(task, model)
    examples, limits = task.data.examples("train"), (task.settings.exact_tolerance, task.settings.exact_steps)
    factors = exact_window(model.with_factors, examples, with_truth / power, lambda side: side / power, *limits)
    return Result(_svd(task, factors))


def analytic_expected(task: Task) -> Result:
    """Equation (6) of Kabri et al., for white noise."""
    model = _svd(task)
    noise = task.noise_level**2 * model.pool(model.basis.values**-2)
    return Result(_svd(task, plane_window(task.spectral_powers.signal, noise)))


def tikhonov(task: Task) -> Result:
    """Tikhonov's method, by the discrepancy principle."""
    return Result(Discrepancy(_svd(task), "tikhonov", task.noise_level))


def truncated(task: Task) -> Result:
    """The truncated SVD, by the discrepancy principle."""
    return Result(Discrepancy(_svd(task), "truncated-svd", task.noise_level))
