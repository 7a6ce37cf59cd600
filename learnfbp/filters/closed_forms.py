"""The optimal windows, given the power of signal and noise, in the units of `estimation.spectra`."""

import math

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan


def plane_window(signal_power: Tensor, noise_power: Tensor, cross_power: Tensor | float = 0.0) -> Tensor:
    """Return the window with the least error over the whole plane.

    This is equation (17) of Kabri et al., with Gamma as `cross_power`. Without it, it is Theorem 4.4 and
    Definition 4.5 of Beckmann and Nickel. Where there is neither signal nor noise, it is one.
    """
    total = signal_power + noise_power + 2 * cross_power
    return torch.where(total > 0, (signal_power + cross_power) / total, 1.0)


def image_window(signal_power: Tensor, noise_power: Tensor, plan: FBPPlan, depth: float = 0.0) -> Tensor:
    """Return the window with the least error over the image, at the plan's frequencies.

    It is P / (P + N pi w^2 |v| / (K h D)), for signal and noise powers P and N at the frequency v, an image of width w
    and K views of D cells of spacing h. It is corrected for streaks and for interpolation. docs/methods.md derives it.
    `depth` is the length of the rays within an object that is wider than the detector.
    """
    total = signal_power / streak_window(plan, depth) + noise_power * noise_share(plan, depth)
    return torch.where(total > 0, signal_power / total, 1.0) * sharpening(plan)


def noise_share(plan: FBPPlan, depth: float) -> Tensor:
    """Return how much the noise's power weighs against the signal's in the image: pi w^2 |v| / (K h D)."""
    geometry = plan.geometry
    extent, weights = geometry.detectors * geometry.axis_spacing, plan.at_a_voxel.view_weights()
    area = max(_width(plan) ** 2, depth * extent)  # Over which the signal's power is spread.
    return area * plan.frequencies / extent * math.pi * float((weights**2).sum() / weights.sum() ** 2)


def clean_window(plan: FBPPlan, depth: float = 0.0) -> Tensor:
    """Return `image_window` for data without noise."""
    return streak_window(plan, depth) * sharpening(plan)


def sharpening(plan: FBPPlan) -> Tensor:
    """Return the least-squares inverse of the blur of linear interpolation."""
    per_cell = plan.frequencies * plan.geometry.axis_spacing
    if plan.interpolation not in ("linear", "fourier"):
        return torch.ones_like(per_cell)
    return torch.sinc(per_cell) ** 2 * 3 / (2 + torch.cos(2 * math.pi * per_cell))


def _width(plan: FBPPlan) -> float:
    """Return the image's width, but at least that of the detector's inscribed square, since P counts the whole
    object.
    """
    return max(plan.geometry.width, plan.geometry.detectors * plan.geometry.axis_spacing / math.sqrt(2))


def streak_window(plan: FBPPlan, depth: float) -> Tensor:
    """Return 1 / max(1, pi w |v| / K). It damps the frequencies v that K views of an image of width w undersample."""
    gaps = plan.at_a_voxel.directions().gaps
    return 1 / (max(_width(plan), depth) * plan.frequencies * float((gaps**2).sum() / gaps.sum())).clamp(min=1)
