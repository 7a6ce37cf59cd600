"""A filter as a value, and the bases of fixed filters and of those that are computed from a scan."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.system.checks import InputError, LearnFBPWarning, flag, positive_number

_MOST_ROWS = 65  # Of a window across slices, which then reads 64 slices on each side.


class FixedFilter(ABC):
    """A filter that depends on the geometry alone."""

    @abstractmethod
    def sample(self, plan: FBPPlan) -> Tensor:
        """Return the window at the plan's frequencies: float64, (1, F) or (views, F)."""


class ScanFilter(ABC):
    """A rule that computes a filter from each sinogram. Its `str` is its name."""

    @abstractmethod
    def fit(self, sinogram: Tensor, plan: FBPPlan, clean: Tensor | None) -> "Filter":
        """Return the filter for one finite sinogram on the CPU. `clean` is its noise-free twin, if known."""


@dataclass(frozen=True, eq=False)
class Filter(FixedFilter):
    """The filter |v| W(v), given by samples of W in physical units, so that it can be carried to other geometries.

    Attributes:
        window: W at evenly spaced frequencies from zero to 1 / (2 * detector_spacing). The shape is (F,), or
            (views, F) for one window a view.
        detector_spacing: The spacing for which it was made.
        angles: For one window a view, the angles of those views.
        noise_level: The standard deviation of the noise for which it was made, if known.
        across_slices: The shape is (rows, F), with the rows evenly spaced from 0 to half a cycle a slice.
    """

    window: Tensor = field(repr=False)
    detector_spacing: float
    angles: tuple[float, ...] | None = field(default=None, repr=False)
    noise_level: float | None = None
    across_slices: bool = False

    def __post_init__(self) -> None:
        window = torch.as_tensor(self.window).detach().cpu().to(torch.float64, copy=True)  # Apple GPUs need two steps.
        object.__setattr__(self, "window", window)
        positive_number("detector_spacing", self.detector_spacing)
        rows = () if self.angles is None else (len(self.angles),)
        if flag("across_slices", self.across_slices):
            if rows or window.ndim != 2 or not 2 <= len(window) <= _MOST_ROWS:
                raise InputError(f"A window across slices has no `angles`, and 2 to {_MOST_ROWS} rows of values.")
            rows = (len(window),)
        if window.ndim == 0 or window.shape[:-1] != rows or window.shape[-1] < 2 or not window.isfinite().all():
            raise InputError(
                "A window needs two or more finite values, with shape (F,), or (views, F) together with `angles`. "
                f"This one has shape {tuple(window.shape)}."
            )

    @classmethod
    def on(cls, plan: FBPPlan, window: Tensor, noise_level: float | None = None) -> "Filter":
        """Wrap a window with shape (F,), (1, F) or (views, F) that was made for `plan`."""
        window, geometry = window.squeeze(0), plan.geometry
        return cls(window, geometry.axis_spacing, geometry.angles if window.ndim == 2 else None, noise_level)

    @property
    def frequencies(self) -> Tensor:
        """The frequencies of `window`, in cycles per unit length."""
        return torch.linspace(0, 0.5 / self.detector_spacing, self.window.shape[-1], dtype=torch.float64)

    @property
    def curves(self) -> Tensor:
        """W along the cells, (1, F) or (views, F). A window across slices gives its row for frequency zero."""
        return self.window[:1] if self.across_slices else torch.atleast_2d(self.window)

    def sample(self, plan: FBPPlan) -> Tensor:
        known, wanted = self.frequencies.numpy(), plan.frequencies.numpy()
        rows = np.atleast_2d(self.window.numpy())
        extent = wanted[-1] / known[-1]
        if extent > 1.01 or extent < 0.1:
            effect = "extrapolated, fading to zero" if extent > 1 else "used at its lowest frequencies only"
            warnings.warn(
                f"The filter was made for cells of {self.detector_spacing:.4g} and these are "
                f"{plan.geometry.axis_spacing:.4g}, so it is {effect}. Are both in the same unit?",
                LearnFBPWarning,
                stacklevel=2,
            )
        if len(known) != len(wanted) or abs(extent - 1) > 1e-9:
            # Nothing is known about the signal above the old Nyquist frequency, and zero lets no noise through.
            known = np.append(known, 1.25 * known[-1])
            rows = np.stack([np.interp(wanted, known, np.append(row, 0)) for row in rows])
        if self.angles is not None and self.angles != plan.geometry.angles:
            angles = plan.geometry.angles
            rows = np.stack(
                [np.interp(angles, self.angles, column, period=plan.geometry.period) for column in rows.T], axis=1
            )
        return torch.tensor(rows)
