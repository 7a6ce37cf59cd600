"""Filtered back projection as a module."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, check_finite, slice_variances
from learnfbp.fbp_plans import FBPPlan, make_plan, vector_plan
from learnfbp.filters import (
    FILTERS,
    WINDOW_ROWS,
    Auto,
    Filter,
    FilterLike,
    QuietAuto,
    ScanFilter,
    as_filter,
    stored_filter,
)
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.base import Reconstructor
from learnfbp.models.stages import AutoAcross, Stages, WindowAcross, by_view, rows_of
from learnfbp.operators import apply_on_orbit, check_tensor, orbit_with, path_with
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, LearnFBPWarning, flag
from learnfbp.system.precision import full_precision


def _check_across_slices(design: object, across_slices: bool, learnable: bool, per_angle: bool) -> None:
    has_rows = isinstance(design, Filter) and design.across_slices
    if has_rows and not across_slices:
        raise InputError("This filter reaches across the slices of a volume. Pass across_slices=True with it.")
    if across_slices and not (has_rows or learnable or isinstance(design, Auto)):
        raise InputError(
            "across_slices is for the filter auto, and for a learnable window. Pass one of those, or leave it out."
        )
    if across_slices and (per_angle or (isinstance(design, Filter) and design.angles is not None)):
        raise InputError("A window across slices is the same for all views. Leave out per_angle or across_slices.")


class FBP(Reconstructor):
    """Filtered back projection: (..., views, cells) to (..., N, N), in the image's own values.

    On a cone it is FDK, from (..., rows, views, cells) to (..., slices, N, N). A filter that depends on the scan is
    then computed for each row, and `across_slices` reaches across the rows. On a helix it is the weighted FBP of
    Stierstorfer et al., and on a `VectorGeometry` it is FDK along the source's motion.

    Args:
        geometry: The rays. Each view is weighted by the share of the half circle that it covers.
        filter: A name such as `hann:0.641` or `auto`, a `Filter` or `Window`, a filter file, or a function from
            fractions of the Nyquist frequency to the window W. The filter is |v| W(v).
        interpolation: How filtered views are read between cells: `nearest`, `linear` or `cubic`. With `exact`, it
            is the transpose of line integrals through square pixels, as in Kabri et al. `fourier` gives the image of
            `linear` without its aliases, in N^2 log N.
        learnable: Make the window a parameter, which starts at `filter`.
        per_angle: Give each view a window of its own.
        angular_interpolation: Interpolate between the views too (MFBA, equation (4.1) of Rieder and Schneck).
        pad_edges: Continue the views beyond the detector's ends, for objects that are wider than it.
        across_slices: Take the last leading dimension as the slices of a volume, and filter across them too: with
            `auto`, with a learnable window in both frequencies, or with such a window from a `Filter` or a file.
            By default that is done only for a learnable window on a helix or a `VectorGeometry`.

    Attributes:
        window: W at `frequencies`, with shape (1, F) or (views, F). It has no unit, and Ram-Lak is all ones. It is
            None for a filter that depends on the scan. With `across_slices`, it has 9 rows, from 0 to half a cycle a
            slice, and reaches 8 slices to each side.
        view_weights: A factor on each view, or None. On a helix or a `VectorGeometry`, it is learned with the window.

    Example:
        >>> from learnfbp import ParallelGeometry, Radon
        >>> geometry = ParallelGeometry(image_size=64, angles=90)
        >>> image = FBP(geometry, filter="hann")(Radon(geometry)(torch.ones(64, 64)))
        >>> round(image[16:48, 16:48].mean().item(), 2)
        1.0
    """

    kind = "fbp"
    is_linear_filter = True
    title = "FBP filters"

    def __init__(
        self,
        geometry: Geometry,
        filter: FilterLike = "ram-lak",
        interpolation: str = "linear",
        learnable: bool = False,
        per_angle: bool = False,
        angular_interpolation: bool = False,
        pad_edges: bool = False,
        across_slices: bool | None = None,
    ) -> None:
        design = as_filter(filter)
        name = "custom" if isinstance(design, Filter) else str(design)
        super().__init__(geometry, "learned" if flag("learnable", learnable) else name)
        self.plan = make_plan(geometry, interpolation, angular_interpolation, pad_edges)
        self.rule = design if isinstance(design, ScanFilter) else None
        learns_path = learnable and not geometry.is_circular
        across_slices = learns_path and not per_angle if across_slices is None else across_slices
        self.view_weights: Tensor | None = nn.Parameter(torch.ones(geometry.views)) if learns_path else None
        self.across_slices = flag("across_slices", across_slices)
        _check_across_slices(design, across_slices, learnable, per_angle)
        self.window: Tensor | None
        self._is_constant = not learnable
        if isinstance(design, ScanFilter):
            if learnable or per_angle:
                raise InputError(
                    f"{design} is computed anew for each scan, so it cannot be learnable or per angle. "
                    "Start from FBP(...).filter_for(sinogram) instead."
                )
            self.window = None
            return
        window = design.sample(self.plan.plane)
        if flag("per_angle", per_angle):
            window = window.expand(geometry.views, -1).clone()
        if across_slices and len(window) == 1:
            window = window.expand(WINDOW_ROWS, -1).clone()
        # A fixed window is no buffer, so that it keeps its precision when the module is cast or moved.
        self.window = nn.Parameter(window.to(torch.get_default_dtype())) if learnable else window
        if isinstance(design, Filter) and design.noise_level is not None:
            self.noise = {"level": design.noise_level}

    @classmethod
    def names(cls) -> list[str]:
        return list(FILTERS)

    @classmethod
    def check_name(cls, text: str) -> None:
        as_filter(text)

    @classmethod
    def named(cls, text: FilterLike, geometry: Geometry, **options: Any) -> Self:
        return cls(geometry, text, **options)

    @property
    def frequencies(self) -> Tensor:
        """The frequencies of `window`, in cycles per unit length."""
        return self.plan.frequencies

    @property
    def filter(self) -> Filter:
        """A copy of the present filter."""
        if self.window is None:
            raise InputError(
                f"{self.rule} is computed anew for each scan. Keep that of one scan with "
                "`learnfbp reconstruct --save-filter`, or in Python with filter_for."
            )
        if self.across_slices:
            return Filter(self.window, self.geometry.axis_spacing, across_slices=True)
        return Filter.on(self.plan, self.window)

    @full_precision
    def filter_for(self, sinogram: Tensor, clean: Tensor | None = None) -> Filter:
        """Return the filter that is used for one sinogram (views, cells), with the noise level that was found.

        Of a cone's data, pass one row.
        """
        self._check(sinogram, clean, self.geometry.plane)
        if sinogram.ndim != 2:
            raise InputError(f"filter_for takes one sinogram, not a batch of shape {tuple(sinogram.shape)}.")
        if self.rule is None:
            return self.filter
        check_finite(sinogram)
        return self.rule.fit(sinogram.detach().cpu(), self.plan.plane, None if clean is None else clean.detach().cpu())

    @property
    def reads_clean(self) -> bool:  # type: ignore[override]
        return self.rule is not None and not isinstance(self.rule, Auto)

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return {"": self.filter_for(sinogram, clean)}

    def stop_warning(self) -> None:
        if isinstance(self.rule, Auto):
            self.rule = QuietAuto()

    def for_export(self) -> "FBP":
        if self.across_slices and not self.geometry.couples_slices:
            raise InputError(
                "This filter reaches across the slices of any volume, which a program cannot. Use --to kernel."
            )
        plain = FBP(self.geometry, self.filter, across_slices=self.across_slices, **self.plan.options)
        plain.view_weights = None if self.view_weights is None else self.view_weights.detach().cpu().clone()
        return plain

    def stages(self) -> Stages:
        if self.across_slices and self.window is not None:
            return WindowAcross(self.plan, self.window, self.view_weights)
        if self.across_slices and self.geometry.views >= LEAST_VIEWS and self.geometry.detectors >= LEAST_CELLS:
            return AutoAcross(self.plan)
        return _EachRowAlone(self)

    @full_precision
    def forward(
        self,
        sinogram: Tensor,
        geometry: Geometry | None = None,
        *,
        clean: Tensor | None = None,
        angles: Tensor | None = None,
        axis: Tensor | None = None,
        vectors: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct. `clean` is the noise-free sinogram, which only `optimized-oracle` reads.

        A filter that depends on the scan is computed for each sinogram, and gradients treat it as a constant.
        `geometry` gives other views for this call, of the same image and cells. `angles`, `axis` and `vectors` are as
        for `Radon`, and the weights of the views follow them.
        """
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram, clean=clean, angles=angles, axis=axis, vectors=vectors)
        if vectors is not None:
            plan = vector_plan(path_with(self.geometry, vectors), vectors=vectors, **self.plan.options)
            return self._with_plan(plan).forward(sinogram, clean=clean, angles=angles, axis=axis)
        if angles is not None or axis is not None:
            return self._on_orbit(sinogram, clean, angles, axis)
        self._check(sinogram, clean, self.geometry)
        if not self.across_slices or sinogram.ndim == 2 or sinogram.numel() == 0:
            return self._alone(by_view(sinogram, self.view_weights), self.plan, clean)
        if self.window is not None:
            return self.stages().whole(sinogram)
        if sinogram.shape[-3] == 1 or not self.stages().row_reach:
            return self._alone(sinogram, self.plan, clean)
        images = [self._auto_across(volume) for volume in sinogram.reshape(-1, *sinogram.shape[-3:])]
        return torch.stack(images).reshape(*sinogram.shape[:-3], *images[0].shape)

    def _alone(self, sinogram: Tensor, plan: FBPPlan, clean: Tensor | None = None) -> Tensor:
        """Filter each row alone."""
        if self.window is None:
            return plan.with_constant(sinogram, self.windows_for(sinogram, clean))
        if self.across_slices:  # A single slice has only the frequency 0 across the slices.
            return plan(sinogram, self.window[:1])
        is_constant = self._is_constant and self.window.dtype == torch.float64 and not self.window.requires_grad
        return (plan.with_constant if is_constant else plan)(sinogram, self.window)

    def _on_orbit(self, sinogram: Tensor, clean: Tensor | None, angles: Tensor | None, axis: Tensor | None) -> Tensor:
        moved = self._with_plan(make_plan(orbit_with(self.geometry, angles, axis), **self.plan.options))
        moved._check(sinogram, clean, moved.geometry)
        if self.rule is not None and not self.across_slices:
            moved.window, moved.rule = moved.windows_for(sinogram, clean), None
        if angles is not None and angles.requires_grad:
            if self.plan.angular_interpolation:
                raise InputError("angular_interpolation has no gradient with respect to the angles. Leave it out.")
            weights = moved.plan.weights_at(angles.to("cpu", torch.float64))
            sinogram = sinogram * (weights / weights.detach()).to(sinogram)  # A factor of one, for its gradient.

        def fbp_on(geometry: Geometry) -> Callable[[Tensor], Tensor]:
            plan = moved.plan if geometry is moved.geometry else make_plan(geometry, **self.plan.options)
            return moved._with_plan(plan).forward

        return apply_on_orbit(fbp_on, moved.geometry, sinogram, angles, axis, self.plan.interpolation, is_forward=False)

    def _with_plan(self, plan: FBPPlan) -> Self:
        """Return this model on slightly other rays. Gradients reach this model's parameters."""
        if plan.geometry.views != self.geometry.views:
            self._check_shared_window()
        other = self._shallow_copy()
        other.geometry, other.plan = plan.geometry, plan
        if self.window is not None and (count := len(plan.frequencies)) != self.window.shape[-1]:
            other._parameters = {name: values for name, values in self._parameters.items() if name != "window"}
            rows = functional.interpolate(self.window.flatten(0, -2)[None], count, mode="linear", align_corners=True)
            other.window = rows.reshape(*self.window.shape[:-1], count)
        return other

    def _check_shared_window(self) -> None:
        if self.window is not None and self.window.shape[-2] > 1 and not self.across_slices:
            raise InputError("A window for each view holds only for its own views. Leave out per_angle.")

    def _with_views(self, geometry: Geometry) -> Self:
        self._check_shared_window()
        other = self._shallow_copy()
        other.geometry, other.plan = geometry, make_plan(geometry, **self.plan.options)
        if self.view_weights is not None:
            numbers = self.geometry.find_views(geometry)
            if numbers is None:
                raise InputError("The weights on the views of this path hold only for its own views. Leave out `vary`.")
            other._parameters = {"window": self._parameters["window"]} if "window" in self._parameters else {}
            other.view_weights = self.view_weights[numbers]
        return other

    def windows_for(self, sinograms: Tensor, clean: Tensor | None = None) -> Tensor:
        """Return the window (..., 1, F) that the rule finds for each of (..., views, cells)."""
        scans = sinograms.reshape(-1, *self.geometry.plane.sinogram_shape)
        windows = torch.empty(len(scans), 1, len(self.frequencies), dtype=torch.float64)
        for index, scan in enumerate(scans):
            twin = None if clean is None else clean.reshape(scans.shape)[index]
            windows[index] = self.filter_for(scan, twin).sample(self.plan)
        return windows.reshape(*sinograms.shape[:-2], *windows.shape[1:])

    def _auto_across(self, volume: Tensor) -> Tensor:
        check_finite(volume)
        self.filter_for(volume[slice_variances(volume).argmax()])  # Only to warn. A slice of air would warn falsely.
        return self.stages().whole(volume)

    def _check(self, sinogram: Tensor, clean: Tensor | None, geometry: Geometry) -> None:
        check_tensor(sinogram, geometry.sinogram_shape, "sinogram")
        if clean is not None and clean.shape != sinogram.shape:
            raise InputError(f"clean has shape {tuple(clean.shape)}, and must have the sinogram's.")

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        options = self.plan.options | {"across_slices": True} if self.across_slices else self.plan.options
        if self.rule is None:
            weights = {} if self.view_weights is None else {"view_weights": self.view_weights.numpy(force=True).copy()}
            return options, {"window": self.filter.window.numpy(), "frequencies": self.frequencies.numpy(), **weights}
        if ":custom" in self.method:
            raise InputError("A file cannot hold your own function. Save FBP(geometry, fbp.filter_for(sinogram)).")
        return options, {}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        return cls(geometry, stored_filter(file), **file.options).with_view_weights_of(file)

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        return file.options | found | given

    def with_view_weights_of(self, file: FilterFile) -> Self:
        """Adopt a file's view weights, if it has any and they were learned on these angles. Return the model."""
        if (weights := file.arrays.get("view_weights")) is None:
            return self
        if weights.shape != (file.geometry.views,):
            raise InputError(f"The file has {weights.size} weights for {file.geometry.views} views. Save it again.")
        own, stored = (np.array(one.angles) for one in (self.geometry, file.geometry))
        if own.shape == stored.shape and np.abs(own - stored).max() < file.geometry.arc / file.geometry.views:
            self.view_weights = torch.from_numpy(weights)
        else:
            message = "The file's weights on the views were learned for other views, so only its window is used."
            warnings.warn(message, LearnFBPWarning, stacklevel=2)
        return self


class _EachRowAlone(Stages):
    def __init__(self, fbp: FBP) -> None:
        super().__init__(fbp.plan)
        self._fbp, self.window = fbp, None if fbp.across_slices else fbp.window

    def examine(self, sinograms: Tensor, plan: FBPPlan) -> Sequence[Tensor]:
        return by_view(sinograms, self._fbp.view_weights).unbind(-3)

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        return self._fbp._alone(rows_of(examined, rows), plan).unsqueeze(-3)
