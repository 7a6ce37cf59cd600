"""Choose the model for a scan: its filter, its interpolation and its padding."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from learnfbp.devices import CPU
from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, is_truncated, scan_power, slice_variances
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.filters import Auto, Filter, Measured, QuietAuto, as_filter, stored_filter
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, FilterLoop, Reconstructor
from learnfbp.scans.decision import Decision
from learnfbp.scans.imaging.iterating import note_on_few_views, statistics_of
from learnfbp.scans.imaging.lengths import Lengths
from learnfbp.scans.imaging.rows import ExaminedRows, Read
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.resampling import spread_over
from learnfbp.system.checks import InputError
from learnfbp.system.progress import track

Model = TypeVar("Model", bound=Reconstructor)
PADDED = "The views are padded, for an object wider than the detector."
_TRIED = 2  # Slices that tell whether a stack is a volume.


def of_most_variance(sample: Tensor) -> Tensor:
    """Return the sinogram that shows the most."""
    return sample[slice_variances(sample).argmax()]


def _checked_once(model: Reconstructor, sample: Tensor) -> Reconstructor:
    """A model judges a volume as a whole, since its slices of air would give false alarms."""
    model.judge_once(of_most_variance(sample))
    return model


def measure_most_varied(sample: Tensor, geometry: Geometry) -> Measured | None:
    """Measure the power of the sinogram that shows the most, if it is large enough for that."""
    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return None
    sinogram = of_most_variance(sample)
    return Measured(sinogram, scan_power(sinogram, geometry))


class Sample(NamedTuple):
    """Some sinograms on the model's geometry, their numbers, the one that was measured, and a reader of all rows."""

    sinograms: Tensor
    numbers: list[int]
    measured: Measured | None
    read: Read
    rows: int

    def by_falling_variance(self) -> list[int]:
        """Return the numbers, by how much their slices show."""
        return [self.numbers[index] for index in slice_variances(self.sinograms).argsort(descending=True, stable=True)]


def _is_volume(geometry: Geometry, trial: Sample, options: Options) -> bool:
    """Tell whether a model should read across the slices: unless that is declined, or they are unrelated."""
    if options.slice_by_slice or trial.rows == 1:
        return False
    if trial.measured is None:  # Too few views to tell.
        return True
    stages = FBP(geometry, "auto", across_slices=True).stages()
    return ExaminedRows(stages, trial.read, trial.rows).are_related(trial.by_falling_variance()[:_TRIED])


def _measured_for(model: Model, scan: Scan, trial: Sample, options: Options) -> tuple[Model, list[str]]:
    """Measure the scan for an iterative model. Return the model for that scan, and the notes."""
    statistics = statistics_of(scan, trial.sinograms, model.geometry, options.paganin is not None)
    model = model.for_scan(statistics)
    blur = f"The detector's blur of {statistics.blur:.2f} cells is undone." if statistics.blur else "No blur was found."
    across = " It reads across the slices." if model.across_slices else ""
    noise = f"Noise level: {statistics.noise:.3g}, in the slice that shows the most. {blur}"
    return model, [noise, model.in_words() + across]


def _learned(
    auto: FBP, scan: Scan, trial: Sample, options: Options, strength: float
) -> tuple[Reconstructor, list[str]]:
    """Train a bank, and set it against the loop. Both see across the slices if those are related."""
    from learnfbp.training import (  # Lightning takes long to import.
        TrainerSettings,
        VolumeReader,
        learn_best,
        slices_to_use,
    )

    sinograms, slices, geometry = trial.sinograms, trial.rows, auto.geometry
    stack = VolumeReader(trial.read, slices, dict(zip(trial.numbers, slice_variances(sinograms).tolist(), strict=True)))
    is_volume, count = _is_volume(geometry, trial, options), min(slices, slices_to_use(geometry.image_size))
    if not is_volume and count > len(sinograms):
        numbers = track(spread_over(slices, count), "Reading slices")
        sinograms = torch.cat([trial.read(number, number + 1) for number in numbers])
    loop = FilterLoop(geometry, None, is_volume, interpolation=auto.plan.interpolation, pad_edges=auto.plan.pad_edges)
    loop, notes = _measured_for(loop.requires_grad_(False), scan, trial, options)
    model, note = learn_best(sinograms, stack, auto, loop, options.seed, TrainerSettings.on(options.hardware), strength)
    return model, [note, notes[-1]] if model.iterates else [note]


def _other_than_fbp(scan: Scan, geometry: Geometry, options: Options, trial: Sample) -> Decision[Reconstructor]:
    """Build any model but a linear filter, by its name or from its file."""
    method, found = options.method, {"pad_edges": is_truncated(trial.sinograms)}
    if method.kind.iterates or not method.file:
        found |= {} if options.hardware == CPU else {"interpolation": "linear"}  # type: ignore[dict-item]
        chosen = found | options.of_the_model | {"across_slices": _is_volume(geometry, trial, options)}
    else:
        _check_across_slices(bool(method.file.options.get("across_slices")), options)
        chosen = method.kind.options_for_scan(method.file, found, options.of_the_model)
    model, notes = method.build(geometry, options.network, **chosen), list[str]()
    if model.iterates:
        model, notes = _measured_for(model, scan, trial, options)
        notes = [PADDED, *notes] if chosen["pad_edges"] else notes
    name = method.given if method.file else model.method
    return Decision(_checked_once(model, trial.sinograms), "\n".join([*notes, f"Filter: {name}."]))


def _check_across_slices(is_across: bool, options: Options) -> None:
    if is_across and options.slice_by_slice:
        raise InputError("This filter was made to reach across the slices. Leave out --slice-by-slice.")


def choose_model(
    scan: Scan, geometry: Geometry, lengths: Lengths, options: Options, trial: Sample
) -> Decision[Reconstructor]:
    """Build the model. The note may have several lines."""
    if not options.method.kind.is_linear_filter:
        return _other_than_fbp(scan, geometry, options, trial)
    sample, file, notes = trial.sinograms, options.method.file, []
    chosen: dict[str, Any] = (file.options if file else {}) | {"pad_edges": is_truncated(sample)} | options.of_the_model
    design = stored_filter(file) if file else as_filter(options.method.given)
    is_across = isinstance(design, Filter) and design.across_slices
    _check_across_slices(is_across, options)
    has_other_unit = lengths.spacing is None or (lengths.unit and not (scan.fan or lengths.like or scan.has_given_unit))
    if file and isinstance(design, Filter) and has_other_unit:
        design = replace(design, detector_spacing=geometry.axis_spacing)
        notes.append("The filter is applied cell for cell. With --detector-spacing, it keeps its units.")
    if "interpolation" not in chosen:
        # A GPU has fast kernels only for the direct interpolations.
        chosen["interpolation"] = faster_interpolation(geometry, trial.rows) if options.hardware == CPU else "linear"
    # A file's own rule is kept. So one that was saved from single slices gives what it always has.
    is_wanted = chosen.get("across_slices", file is None) and not options.slice_by_slice
    chosen["across_slices"] = is_across or (
        is_wanted and isinstance(design, Auto) and trial.rows > 1 and trial.measured is not None
    )
    fbp = FBP(geometry, QuietAuto(trial.measured) if isinstance(design, Auto) else design, **chosen)
    fbp = fbp.with_view_weights_of(file) if file else fbp
    if fbp.plan.pad_edges:
        notes.append(PADDED)
    notes.append(f"Interpolation: {fbp.plan.interpolation}.")
    if (level := fbp.filter_for(of_most_variance(sample)).noise_level) is not None:
        notes.append(f"Noise level: {level:.3g}, in the slice that shows the most.")

    model: Reconstructor = fbp
    if options.strength is not None:
        model, said = _learned(fbp, scan, trial, options, options.strength)
        notes += said
    elif isinstance(design, Auto):
        notes += note_on_few_views(geometry)
    return Decision(
        _checked_once(model, sample), "\n".join([*notes, f"Filter: {options.method.given if file else model.method}."])
    )
