"""The ways to choose the coefficients of the singular value decomposition."""

import torch
from torch import Tensor

from learnfbp.filters import plane_window
from learnfbp.models import Discrepancy, Spectral, check_svd_size
from learnfbp.system.checks import InputError
from learnfbp.training.fits.linear import train_parameter
from learnfbp.training.task import Result, Task


def check(task: Task) -> None:
    """Refuse a decomposition that cannot be made."""
    if task.data.has_volumes or task.data.vary.changes_views:
        raise InputError("The SVD is for single slices with one set of views. Use model=fbp.")
    check_svd_size(task.data.geometry)


def _svd(task: Task, factors: Tensor | None = None, learnable: bool = False) -> Spectral:
    model = Spectral(task.data.geometry, task.projector, learnable)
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
    return train_parameter(task, model, "factors", unit)


def analytic(task: Task) -> Result:
    """Equation (9) of Kabri et al.: approach i."""
    return Result(_svd(task, plane_window(*task.spectral_powers)))


def analytic_expected(task: Task) -> Result:
    """Equation (6) of Kabri et al., for white noise."""
    model = _svd(task)
    noise = task.noise_level**2 * model.multiplicities / model.singular_values**2
    return Result(_svd(task, plane_window(task.spectral_powers.signal, noise)))


def tikhonov(task: Task) -> Result:
    """Tikhonov's method, by the discrepancy principle."""
    return Result(Discrepancy(_svd(task), "tikhonov", task.noise_level))


def truncated(task: Task) -> Result:
    """The truncated SVD, by the discrepancy principle."""
    return Result(Discrepancy(_svd(task), "truncated-svd", task.noise_level))
