"""The ways to fit the window of an FBP."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learnfbp.data import Batch, Examples
from learnfbp.filters import Auto, Filter, FilterLike, Optimized, as_filter, image_window, plane_window
from learnfbp.models import FBP, WindowAcross
from learnfbp.training.exact import exact_window, floored_ramp
from learnfbp.training.fits.linear import train_parameter
from learnfbp.training.task import Result, Task
from learnfbp.training.tuning import best_window, best_window_and_blur, blur_across


def _fbp(task: Task, design: FilterLike | Tensor = "ram-lak", learnable: bool = False) -> FBP:
    """Return an FBP with the task's options. A tensor is a window, with a row for each view or slice frequency."""
    model = task.model
    if isinstance(design, Tensor):
        spacing = task.data.geometry.axis_spacing
        design = Filter(design, spacing, across_slices=True) if model.across_slices else Filter.on(task.plan, design)
    is_across = model.across_slices and (
        learnable or isinstance(design, Auto) or (isinstance(design, Filter) and design.across_slices)
    )
    per_angle = learnable and model.per_angle
    return FBP(
        task.data.geometry,
        design,
        learnable=learnable,
        per_angle=per_angle,
        across_slices=is_across,
        **task.plan.options,
    )


def named_filter(task: Task, name: str) -> FBP:
    """Return a filter that needs no training. Beckmann and Nickel's filters get the true noise spectrum."""
    design, data = as_filter(name), task.data
    if isinstance(design, Optimized) and design.noise is None and "level" in data.describe_noise():
        design = replace(design, noise=partial(data.noise.power, geometry=data.geometry))  # type: ignore[arg-type]
    return _fbp(task, design).labelled(name)


def adam(task: Task) -> Result:
    """Train the window by gradient descent: approach iv of Kabri et al."""
    geometry = task.data.geometry
    # The paper's filter is followed by the plain transpose, and so carries all the factors of FBP.
    paper_ramp = torch.pi / geometry.views * task.plan.ramp / geometry.pixel_size**2
    return train_parameter(task, _fbp(task, learnable=True), "window", 1 / paper_ramp if task.settings.plain else None)


@dataclass
class _WithoutNoise:
    batches: Iterable[Batch]

    def __iter__(self) -> Iterator[Examples]:
        return (Examples(batch.clean, batch.image) for batch in self.batches)


def _closed_form(task: Task, over_image: bool) -> Tensor:
    if task.model.across_slices:
        return task.wave_sums.window(task.plan, over_image)
    signal, noise, cross = task.view_powers
    return image_window(signal, noise, task.plan) if over_image else plane_window(signal, noise, cross)


def _least_loss(task: Task, with_noise: bool) -> Tensor:
    """Solve for the best window on the training split, or on its clean sinograms."""
    plan, ramp, limits = task.plan, floored_ramp(task.plan), (task.settings.exact_tolerance, task.settings.exact_steps)
    examples = task.data.examples("train") if with_noise else _WithoutNoise(task.data.batches("train"))
    if task.model.across_slices:
        sums = task.wave_sums if with_noise else task.wave_sums.without_noise()

        def across(sinograms: Tensor, window: Tensor) -> Tensor:
            return WindowAcross(plan, window).whole(sinograms)

        rough = partial(sums.solved, signal_weight=ramp, noise_weight=ramp, start=0.0)
        return exact_window(across, examples, sums.window(plan, over_image=True), rough, *limits)
    signal, noise = task.view_powers.signal, task.view_powers.noise * with_noise
    diagonal = (signal + noise).clamp(min=1e-12 * float((signal + noise).max()) or 1) * ramp
    return exact_window(plan, examples, image_window(signal, noise, plan), lambda side: side / diagonal, *limits)


def exact(task: Task) -> Result:
    """Solve for the window with the least mean squared error on the training split."""
    return Result(_fbp(task, _least_loss(task, with_noise=True)))


def analytic(task: Task) -> Result:
    """Equation (17) of Kabri et al."""
    return Result(_fbp(task, _closed_form(task, over_image=False)))


def analytic_clean_ramp(task: Task) -> Result:
    """Approach iii of Kabri et al.: equation (17) times the filter that is best without noise."""
    return Result(_fbp(task, _closed_form(task, over_image=False) * _least_loss(task, with_noise=False)))


def analytic_fov(task: Task) -> Result:
    """The closed form for the error within the image, where `analytic` counts the error in the whole plane."""
    return Result(_fbp(task, _closed_form(task, over_image=True)))


def tuned_window(task: Task) -> Result:
    """The best classical window on the validation split. Across slices, it comes with the best Gaussian blur."""
    examples = list(task.data.examples("validation", task.data.quick_count))
    if not task.model.across_slices:
        window = best_window(task.plan, examples)
        return Result(_fbp(task, window), label=str(window))
    window, width = best_window_and_blur(task.plan, examples)
    return Result(_fbp(task, window.sample(task.plan) * blur_across(width)), label=f"{window}, {width:.2f} slices")
