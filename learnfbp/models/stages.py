"""A model's inference in three stages. `forward` runs them on a whole volume, and `reconstruct` slice by slice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Analysed, Mixed, analyse, filtered_across, mix_slices, reach_across, stacked


def run_around(present: Mapping[int, Any], numbers: range, reach: int) -> range:
    """Extend the range `numbers` by up to `reach` on each side, stopping at the first index that is not `present`."""
    first, stop = numbers.start, numbers.stop
    while first - 1 in present and first > numbers.start - reach:
        first -= 1
    while stop in present and stop < numbers.stop + reach:
        stop += 1
    return range(first, stop)


def rows_of(present: Mapping[int, Tensor], numbers: Sequence[int]) -> Tensor:
    """Stack the rows or slices with these `numbers` along dimension -3."""
    return torch.stack([present[number] for number in numbers], dim=-3)


def by_view(sinograms: Tensor, weights: Tensor | None) -> Tensor:
    """Multiply each view by its weight, if there are any."""
    return sinograms if weights is None else sinograms * weights.to(sinograms)[:, None]


class Stages(ABC):
    """`examine` analyses each row, `band_images` filters and back-projects it, and `combine` makes the slice.

    A row of a parallel or a fan beam is the sinogram of one slice.

    Attributes:
        bands: The number of images that are combined.
        row_reach: How many rows on each side `band_images` reads.
        slice_reach: How many slices on each side `combine` reads.
        mixes: Whether the model builds on `auto` across the slices.
        window: The window for all rows, if the model does nothing but apply that.
    """

    bands, row_reach, slice_reach, mixes = 1, 0, 0, False
    window: Tensor | None = None

    def __init__(self, plan: FBPPlan) -> None:
        self.plan = plan

    def examine(self, sinograms: Tensor, plan: FBPPlan) -> Sequence[Any]:
        """Return the input of `band_images` for each row. `plan` is for just these rows."""
        return sinograms.unbind(-3)

    @abstractmethod
    def band_images(self, examined: Mapping[int, Any], rows: range, plan: FBPPlan) -> Tensor:
        """Return (..., slices, bands, N, N) for some rows. `examined` has their neighbours too, where there are any.

        Any work after `plan`'s back-projection must be linear, since a cone's slabs pass a plan that defers it.
        """

    def combine(self, bands: Mapping[int, Tensor], number: int) -> Tensor:
        """Return one slice. `bands` has its band images and those of its neighbours, where there are any."""
        return bands[number][..., 0, :, :]

    def mixed(self, examined: Mapping[int, Any], rows: range) -> list[Mixed]:
        """Return the `rows` after `auto` has mixed them with their neighbours, if the model `mixes`."""
        return []

    def all_bands(self, sinograms: Tensor) -> dict[int, Tensor]:
        """Return the band images of each slice of a whole scan."""
        examined = dict(enumerate(self.examine(sinograms, self.plan)))
        return dict(enumerate(self.band_images(examined, range(len(examined)), self.plan).unbind(-4)))

    def whole(self, sinograms: Tensor) -> Tensor:
        """Reconstruct a whole scan."""
        bands = self.all_bands(sinograms)
        return torch.stack([self.combine(bands, number) for number in bands], dim=-3)


class AutoAcross(Stages):
    """`auto` across the slices of one volume."""

    mixes = True

    def __init__(self, plan: FBPPlan) -> None:
        super().__init__(plan)
        self.row_reach = reach_across(plan.geometry)

    def examine(self, sinograms: Tensor, plan: FBPPlan) -> list[Analysed]:
        return [analyse(sinogram, self.plan.geometry) for sinogram in sinograms]

    def mixed(self, examined: Mapping[int, Analysed], rows: range) -> list[Mixed]:
        return mix_slices(examined, rows, self.plan)

    def band_images(self, examined: Mapping[int, Analysed], rows: range, plan: FBPPlan) -> Tensor:
        return self.images_of(self.mixed(examined, rows), plan)

    def images_of(self, mixed: Sequence[Mixed], plan: FBPPlan) -> Tensor:
        """Return the band images of rows that have been mixed."""
        return plan.with_constant(*stacked(mixed))[:, None]


class WindowAcross(Stages):
    """A window in two frequencies, (rows, F). The volume is mirrored at its ends."""

    def __init__(self, plan: FBPPlan, window: Tensor, view_weights: Tensor | None = None) -> None:
        super().__init__(plan)
        self._window, self._view_weights, self.row_reach = window, view_weights, len(window) - 1

    def examine(self, sinograms: Tensor, plan: FBPPlan) -> Sequence[Tensor]:
        # ONNX has few operations on complex values.
        return torch.view_as_real(plan.spectra(by_view(sinograms, self._view_weights))).flatten(-2).unbind(-3)

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        run = run_around(examined, rows, self.row_reach)
        own = range(rows.start - run.start, rows.stop - run.start)
        parts = filtered_across(rows_of(examined, run), self._window.repeat_interleave(2, -1), own)
        spectra = torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
        return plan.back_project(plan.from_spectra(spectra)).unsqueeze(-3)


class WithNeighbours(Stages):
    """Calls a `model` on some rows, together with `reach` more on each side."""

    def __init__(self, model: Callable[[Tensor], Tensor], plan: FBPPlan, reach: int) -> None:
        super().__init__(plan)
        self._model, self.row_reach = model, reach

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        run = run_around(examined, rows, self.row_reach)
        return self._model(rows_of(examined, run))[rows.start - run.start : rows.stop - run.start, None]
