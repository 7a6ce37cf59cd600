"""The ways to fit the window of an FBP."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learnfbp.data import Batch, Examples
from learnfbp.filters import Filter, FilterLike, Optimized, as_filter, image_window, plane_window
from learnfbp.models import FBP
from learnfbp.training.exact import exact_window
from learnfbp.training.fits.linear import train_parameter
from learnfbp.training.task import Result, Task
from learnfbp.training.tuning import best_window


def _fbp(task: Task, design: FilterLike | Tensor = "ram-lak", learnable: bool = False) -> FBP:
    return FBP(
        task.data.geometry,
        Filter.on(task.plan, design) if isinstance(design, Tensor) else design,
        task.interpolation,
        learnable,
        per_angle=learnable and task.model.per_angle,
        angular_interpolation=task.model.angular_interpolation,
    )


def named_filter(task: Task, name: str) -> FBP:
    """Return a filter that needs no training. Those of Beckmann and Nickel are told the spectrum of simulated noise."""
    design, data = as_filter(name), task.data
    if isinstance(design, Optimized) and design.noise is None and "level" in data.describe_noise():
        design = replace(design, noise=partial(data.noise.power, geometry=data.geometry))  # type: ignore[arg-type]
    model = _fbp(task, design)
    model.method = name
    return model


def adam(task: Task) -> Result:
    """Approach iv of Kabri et al."""
    geometry = task.data.geometry
    # The paper's filter is followed by the plain transpose, and so carries all the factors of FBP.
    paper_ramp = torch.pi / geometry.views * task.plan.ramp / geometry.pixel_size**2
    return train_parameter(task, _fbp(task, learnable=True), "window", 1 / paper_ramp if task.settings.plain else None)


@dataclass
class _WithoutNoise:
    batches: Iterable[Batch]

    def __iter__(self) -> Iterator[Examples]:
        return (Examples(batch.clean, batch.image) for batch in self.batches)


def _least_loss(task: Task, examples: Iterable[Examples], noise: Tensor) -> Tensor:
    signal, limits = task.view_powers.signal, task.settings
    start = image_window(signal, noise, task.plan)
    return exact_window(task.plan, examples, start, signal + noise, limits.exact_tolerance, limits.exact_steps)


def exact(task: Task) -> Result:
    """The least loss on the training split."""
    return Result(_fbp(task, _least_loss(task, task.data.examples("train"), task.view_powers.noise)))


def analytic(task: Task) -> Result:
    """Equation (17) of Kabri et al."""
    return Result(_fbp(task, plane_window(*task.view_powers)))


def analytic_clean_ramp(task: Task) -> Result:
    """Approach iii of Kabri et al.: equation (17) times the filter that is best without noise."""
    clean = _least_loss(task, _WithoutNoise(task.data.batches("train")), 0 * task.view_powers.noise)
    return Result(_fbp(task, plane_window(*task.view_powers) * clean))


def analytic_fov(task: Task) -> Result:
    """The closed form on a finite image."""
    return Result(_fbp(task, image_window(task.view_powers.signal, task.view_powers.noise, task.plan)))


def tuned_window(task: Task) -> Result:
    """The best classical window on the validation split."""
    window = best_window(task.plan, task.data.examples("validation", task.data.quick_count))
    return Result(_fbp(task, window), label=str(window))
