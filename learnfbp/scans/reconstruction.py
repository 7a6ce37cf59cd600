"""From a scan to images: run the stages in order, and then stream the slices."""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar
from warnings import catch_warnings, warn

import numpy as np
import threadpoolctl
import torch
from torch import Tensor, nn

from learnfbp.checks import InputError, LearnFBPWarning, flag, real_number
from learnfbp.devices import CPU, as_device
from learnfbp.estimation import ScanPower, slice_variances, warn_about_views
from learnfbp.files import PathLike
from learnfbp.filters import FilterLike, Mixed
from learnfbp.models import FBP, Doubts, Maker
from learnfbp.scans.corrections import skipped
from learnfbp.scans.corrections.chain import TRIAL_SLICES, Chain, reader
from learnfbp.scans.corrections.diagnosis import diagnosis
from learnfbp.scans.corrections.settling import Settled, settle
from learnfbp.scans.imaging.axis_series import at_several_axes
from learnfbp.scans.imaging.cuts import Cuts
from learnfbp.scans.imaging.geometry import about_bursts, choose_image, choose_views, measured_rays
from learnfbp.scans.imaging.model import Options, Sample, choose_model, measure_richest
from learnfbp.scans.imaging.phase import PhaseOptions, Retrieval, choose_width
from learnfbp.scans.imaging.rebinning import choose_rebinning
from learnfbp.scans.imaging.rows import Read, widths_in_words
from learnfbp.scans.imaging.slices import Slices
from learnfbp.scans.imaging.writers import Volume, image_output, write_images
from learnfbp.scans.resampling import filled, spread_over
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.wishes import merge_wishes, read_filter_file, with_stored_fan

Value = TypeVar("Value")
_MOST_CUT_SLICES, _MOST_CUT_PIXELS = 256, 2**27  # The report reconstructs so much again, for its vertical cut.
_DOUBTED_ROWS, _DOUBTED_CONE_ROWS = 5, 16  # Of a volume, which the report solves again to estimate the error.
_MOST_DOUBTED = 2**23  # Voxels and samples. Off a circle, the whole scan has to be solved again for that.
_AIR = 0.05  # A slice shows next to nothing below this share of the variance of the one that shows most.


class Reconstruction:
    """All that was chosen for a scan.

    A scan with the shape of a filter file's sinograms takes from that file whatever is not known or given.

    Args:
        scan: From `read_scan`.
        filter: As for `FBP`, or the file of any model, or `learn[:STRENGTH]`, `loop[:ROUNDS]` or `tv[:WEIGHT]`.
        axis: The cell of the rotation axis, in the middle slice. By default it is searched for.
        size: The pixels along each side. By default as many as span the detector.
        pixel_size: By default the detector spacing at the axis, which is 1 if nothing gives it.
        pad_edges: By default, views are padded if the object is wider than the detector.
        skip: Corrections to leave out: `all`, or some of `flats`, `beam`, `dead`, `zingers`, `rings`, `motion`,
            `tilt` and `hardening`.
        interpolation: By default that of a filter file, or else the faster of `linear` and `fourier`.
        seed: For `learn`. The same seed gives the same images.
        hardening: The coefficient a, with which each line integral q becomes q + a q^2. By default it is searched for.
        slice_by_slice: Let `auto` filter each slice of a stack alone, and not across its neighbours too.
        paganin: Delta over beta of the sample's material. With it, the phase is retrieved after the corrections.
        energy: For that, the beam's in keV. By default it is the file's.
        distance: For that, from the sample to the detector in mm. By default it is the file's.
        device: Where to filter, back-project and learn: `cpu`, `cuda`, `cuda:1`, `mps`, or `auto` for a GPU if there is
            one. The model and all results stay on the CPU.
        network: The class of your own network, if `filter` is the file of its weights.
        views: Reconstruct from only these views, counted as in the file. The corrections and the axis use all.

    Attributes:
        geometry: The rays after any rebinning, and the image, which is centred on the axis.
        model: The reconstructor.
        views: The numbers of the scan's views that are used.
        unit: The unit of the geometry's lengths, if the file gives one.
        notes: What was read, guessed and chosen, in words.
    """

    def __init__(
        self,
        scan: Scan,
        filter: FilterLike = "auto",
        *,
        axis: float | None = None,
        size: int | None = None,
        pixel_size: float | None = None,
        pad_edges: bool | None = None,
        skip: str | Iterable[str] = (),
        interpolation: str | None = None,
        seed: int = 0,
        hardening: float | None = None,
        slice_by_slice: bool = False,
        paganin: float | None = None,
        energy: float | None = None,
        distance: float | None = None,
        device: str | torch.device = "cpu",
        network: Maker | None = None,
        views: slice = slice(None),
    ) -> None:
        alone = flag("slice_by_slice", slice_by_slice)
        options = Options(pad_edges, interpolation, seed, alone, as_device(device), network, paganin is not None)
        self._device = options.device
        options.check()
        phase = PhaseOptions(paganin, energy, distance)
        phase.check()
        if hardening is not None:
            real_number("--hardening", hardening)
        path, file = read_filter_file(filter)
        scan = with_stored_fan(scan, file)
        self.scan, self.notes = scan, list(scan.notes)
        self._warnings: list[str] = []
        wishes = self._noted(merge_wishes(scan, filter, path, file, size, pixel_size))
        self.unit = wishes.unit
        width = choose_width(scan, phase, pixel_size)
        if paganin:  # The logarithm of fringes is no line integral, and would pass for a hardened beam.
            skip = skipped(skip) | {"hardening"}

        # Deciding is many small products of matrices, which several threads only slow down.
        with threadpoolctl.threadpool_limits(1, "blas"):
            self._corrections = chain = Chain(scan, skip, hardening)
            settled = self._noted(settle(chain, axis, wishes.like))
        self._rays, self._calibration = rays, _ = settled
        self._read = reader(scan, chain.operations, "dead" in chain.skipped)
        if scan.fan and wishes.spacing and chain.scan.detector_spacing != scan.detector_spacing:
            wishes = wishes._replace(pixel_size=wishes.pixel_size or wishes.spacing * scan.fan[0] / scan.fan[1])
        self._taken = self._noted(choose_views(chain.sample.views, views, scan.shape[1]))
        self.views = chain.sample.views[self._taken]

        measured = measured_rays(chain.scan, self.views, rays._replace(angles=rays.angles[self._taken]), wishes)
        judged, numbers = torch.from_numpy(chain.sample.values), chain.sample.slices.tolist()
        sample = judged[:, self._taken]
        if scan.cone:  # Its trial rows lie close together, and the filter must suit all.
            numbers = spread_over(scan.shape[0], TRIAL_SLICES).tolist()
            sample = torch.cat([self.corrected(number, number + 1) for number in numbers])
        self._retrieved: Read = self.corrected
        if cells := self._noted(width):
            self._retrieved = Retrieval(self.corrected, (scan.shape[0], len(self.views), scan.shape[2]), cells)
            # Each slice now costs many rows, so one must do. Fringes add to the variance, but not to the mean.
            numbers = [numbers[sample.mean((1, 2)).argmax()]]
            sample = self._retrieved(numbers[0], numbers[0] + 1)
            judged = sample if sample.shape[1] == judged.shape[1] else judged
        self._rebinning = self._noted(choose_rebinning(measured, scan.fan, sample))
        self._sample = self._rebinning(sample) if self._rebinning else sample
        self.geometry = self._noted(choose_image(self._rebinning.geometry if self._rebinning else measured, wishes))
        trial = Sample(self._sample, numbers, measure_richest(self._sample, self.geometry), self.sinograms)
        self._warn(settled, judged.numpy(), trial.measured.power if trial.measured else None)
        if bursts := about_bursts(self.geometry).warning:
            warn(bursts, LearnFBPWarning, stacklevel=2)
        self.model = self._noted(choose_model(scan, self.geometry, wishes, options, trial))
        if str(device) != "cpu":
            self.notes.append(
                f"Device: {self._device}." if self._device != CPU else "Device: cpu, since no GPU was found."
            )
        self._opened = self._slices_of(self.model)
        self._cuts: Cuts | None = None
        if mixed := self._mixed(trial.richest_first()):
            self.notes.append(widths_in_words(mixed))

    def _slices_of(self, model: nn.Module) -> Slices:
        return Slices(model, self.geometry, self.sinograms, self.scan.shape, self._device)

    def _mixed(self, rows: list[int]) -> Mixed | None:
        return self._slices.rows.mixed(rows) if self._slices.rows else None

    @property
    def _slices(self) -> Slices:
        if self._opened.model is not self.model:
            self._opened, self._cuts = self._slices_of(self.model), None
        return self._opened

    def _warn(self, settled: Settled, sample: np.ndarray, power: ScanPower | None) -> None:
        """A fault with a name explains the mismatch. Only without one is its likeliest cause sought."""
        if self.scan.is_circular and not self._warnings:
            self._warnings = diagnosis(
                sample, settled.rays.setup, settled.calibration, bool(self._corrections.shifts)
            ).splitlines()
        for warning in self._warnings:
            warn(warning, LearnFBPWarning, stacklevel=3)
        # The mismatch of a wide sample proves nothing, but its noise still shows if it shakes.
        warn_about_views(self.geometry, power if settled.rays.is_wide and not self._warnings else None)

    def _noted(self, decision: Decision[Value]) -> Value:
        self.notes += decision.note.splitlines()
        self._warnings += decision.warning.splitlines()
        return decision.value

    def fix_filter(self) -> None:
        """Use one filter for all slices, so that `model.save` keeps it. It is the mean of those of a few slices."""
        if isinstance(self.model, FBP) and self.model.rule:
            filters = [self.model.filter_for(sinogram) for sinogram in self._sample]
            # Slices of air would pull the mean towards zero.
            weights = self._sample.double().square().sum((1, 2)).clamp(min=1e-300)
            window = weights / weights.sum() @ torch.stack([one.window for one in filters])
            method, mean = self.model.method, replace(filters[len(filters) // 2], window=window)
            self.model = FBP(self.geometry, mean, **self.model.plan.options)
            self.model.method = method
            self.notes = [note for note in self.notes if not note.startswith("Across the slices")]
            if self.scan.is_volume:
                self.notes.append("All slices share one filter, and each is filtered alone, so that it can be saved.")

    def corrected(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals, before any rebinning. Those of a cone are its rows."""
        numbers = range(self.scan.shape[0])[start:stop]
        if not numbers:
            return torch.empty(0, len(self.views), self.scan.shape[2])
        values = self._read(numbers.start, numbers.stop).values
        return torch.from_numpy(np.ascontiguousarray(values[:, self._taken]))

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals on `geometry`, after any phase retrieval."""
        numbers = range(self.scan.shape[0])[start:stop]
        sinograms = self._retrieved(numbers.start, numbers.stop) if numbers else self.corrected(0, 0)
        return self._rebinning(sinograms) if self._rebinning else sinograms

    @torch.no_grad()
    def images(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Reconstruct some slices, to (slices, N, N)."""
        if not (numbers := range(self._slices.count)[start:stop]):
            return torch.empty(0, *self.geometry.plane.image_shape)
        return self._slices.images(numbers.start, numbers.stop)

    def chosen(self, slices: slice) -> range:
        """Return the numbers of the slices in A:B, of which there must be some."""
        count = self._slices.count
        numbers = range(count)[slices]
        if not numbers or numbers.step != 1 or (slices.stop or 0) > count:
            raise InputError(f"The scan has the slices 0:{count}. Give --slices A:B within them, with A below B.")
        return numbers

    def write(self, path: PathLike, slices: slice = slice(None), overwrite: bool = False) -> None:
        """Reconstruct to TIFF, HDF5, .npy, OME-Zarr, or a folder of TIFF files. It appears only when it is whole."""
        numbers = self.chosen(slices)
        self._cuts = Cuts(numbers, self.geometry.image_size // 2, self.geometry.image_size // 2)
        images, shape = self._slices.each(numbers), self.geometry.plane.image_shape
        shape = (len(numbers), *shape) if self.scan.is_volume else shape
        volume = Volume(self._cuts.taken_from(images), shape, numbers, self.geometry, self.unit, self.notes)
        with image_output(path, overwrite, numbers), closing(images):
            write_images(path, volume, overwrite)

    def _row_of(self, number: int) -> int:
        """Return the row of the detector that shows a slice on the axis. Off a circle, it is the middle one."""
        if not self.geometry.is_circular:
            return self.scan.shape[0] // 2
        return (2 * number + 1) * self.scan.shape[0] // (2 * self._slices.count)

    def _showing_the_object(self, numbers: range) -> list[int]:
        """Return the first, the middle and the last of some slices, leaving out those of air."""
        tried = [numbers[index] for index in spread_over(len(numbers), TRIAL_SLICES)]
        if not self.geometry.is_circular:  # No row tells what a slice shows, and the outer slices are seen in part.
            return [numbers[len(numbers) * quarter // 4] for quarter in (1, 2, 3)]
        variances = torch.cat([slice_variances(self.corrected(row, row + 1)) for row in map(self._row_of, tried)])
        shown = [number for number, one in zip(tried, variances, strict=True) if one >= _AIR * variances.max()]
        return [shown[0], shown[len(shown) // 2], shown[-1]]

    def _under_auto(self, number: int) -> np.ndarray | None:
        """Return a slice as it would be under `auto`, if the model is not linear."""
        auto = self.model.under_auto() if hasattr(self.model, "under_auto") else None
        return self._slices_of(auto).images(number, number + 1)[0].numpy() if auto else None

    def _doubts(self, row: int) -> tuple[str, Doubts] | None:
        """Return where the model's image can be trusted, if it can tell, and words for the slice that this is of."""
        model: Any = self.model
        if not hasattr(model, "doubts"):
            return None
        wanted = _DOUBTED_CONE_ROWS if self.scan.cone else _DOUBTED_ROWS if model.across_slices else 1
        geometry, rows = self.geometry.thin_part(wanted, row, self.scan.shape[0])
        if (
            not geometry.is_circular
            and math.prod(geometry.image_shape) + math.prod(geometry.sinogram_shape) > _MOST_DOUBTED
        ):
            return None
        part = model.on(geometry)
        part.facts = model.facts
        image, error, misfit = part.doubts(self.sinograms(rows.start, rows.stop))
        place, where = (
            (len(image) // 2, "the slice in the source's plane" if geometry.is_circular else "the middle slice")
            if self.scan.cone
            else (row - rows.start, f"slice {row}")
        )
        return where, Doubts(image[place], error[place], misfit)

    def _vertical_cuts(self, numbers: range, shown: int) -> Cuts | None:
        """Return those that were taken while a cone was written. Or cut the slices around one, where it shows most."""
        count = min(len(numbers), _MOST_CUT_SLICES, max(2, _MOST_CUT_PIXELS // self.geometry.image_size**2))
        if count < 2:
            return None
        if (self.scan.cone or hasattr(self.model, "solver")) and self._cuts and self._cuts.are_whole(numbers):
            return self._cuts
        first, image = (
            min(max(shown - count // 2, numbers.start), numbers.stop - count),
            self.images(shown, shown + 1)[0],
        )
        cuts = Cuts(range(first, first + count), int(image.var(dim=1).argmax()), int(image.var(dim=0).argmax()))
        deque(cuts.taken_from(self._slices.each(cuts.numbers)), maxlen=0)
        return cuts

    def _at_several_axes(self, row: int) -> dict[float, np.ndarray]:
        if self._rebinning or not self.geometry.is_circular:
            return {}
        row = int(np.median(self._corrections.sample.slices)) if self.scan.cone else row
        return at_several_axes(self.sinograms(row, row + 1)[0], self.geometry.plane, self._rays.is_wide)

    def write_report(self, path: PathLike, slices: slice = slice(None), warnings: Iterable[str] = ()) -> None:
        """Write one HTML page: the notes and any `warnings`, three slices, the corrections and the filter."""
        from learnfbp.scans.imaging.report import Report, write_report  # Matplotlib takes long to import.

        with catch_warnings(action="ignore", category=LearnFBPWarning):  # They have been given already.
            numbers = self._showing_the_object(self.chosen(slices))
            shown = numbers[1]
            row = self._row_of(shown)
            report = Report(
                name=self.scan.data.path.name,
                warnings=list(dict.fromkeys([*warnings, *self._warnings])),
                notes=self.notes,
                images={number: self.images(number, number + 1)[0].numpy() for number in dict.fromkeys(numbers)},
                shown=shown,
                row=row,
                before=self.scan.sinograms(row, row + 1)[0].numpy()[self._corrections.sample.views],
                after=self._read(row, row + 1).values[0],
                setup=self._rays.setup if self.scan.is_circular else None,
                shifts=self._corrections.shifts,
                sinogram=self.sinograms(row, row + 1)[0],
                geometry=self.geometry,
                model=self.model,
                mixed=self._mixed([row]),
                auto=self._under_auto(shown),
                doubts=self._doubts(row),
                cuts=self._vertical_cuts(self.chosen(slices), shown),
                projection=filled(self.scan.data.read(slice(None), slice(1))[:, 0]) if self.scan.cone else None,
                panel=self._calibration.numbers(self._rays.angles) if self._calibration else {},
                at_axes=self._at_several_axes(row),
            )
            write_report(report, path)
