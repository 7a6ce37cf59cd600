"""Choose the model for a scan: its filter, its interpolation and its padding."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from learnfbp.checks import InputError, one_of, whole_number
from learnfbp.devices import CPU
from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, is_truncated, scan_power, slice_variances
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.filters import Auto, Filter, Measured, QuietAuto, stored_filter
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, MODELS, FilterLoop, Iterative, Maker, Reconstructor, kind_of, rebuilt
from learnfbp.operators import INTERPOLATIONS
from learnfbp.progress import track
from learnfbp.scans.imaging.iterating import facts_of, note_on_few_views
from learnfbp.scans.imaging.rows import ExaminedRows, Read
from learnfbp.scans.resampling import spread_over
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.scan import Scan
from learnfbp.scans.settle.wishes import Wishes

PADDED = "The views are padded, for an object wider than the detector."
_TRIED = 2  # Slices that tell whether a stack is a volume.


class ModelOptions(NamedTuple):
    """The arguments of `Reconstruction` that concern the model."""

    pad_edges: bool | None
    interpolation: str | None
    seed: int
    slice_by_slice: bool
    device: torch.device
    network: Maker | None
    has_phase: bool = False

    def check(self) -> None:
        """Refuse wrong ones before any work is done."""
        whole_number("--seed", self.seed, 0, 2**32 - 1)
        if self.interpolation is not None:
            one_of("interpolation", self.interpolation, INTERPOLATIONS)

    def given(self) -> dict[str, Any]:
        """Return the options of a model that the user has set."""
        options = {"pad_edges": self.pad_edges, "interpolation": self.interpolation}
        return {name: value for name, value in options.items() if value is not None}


def richest(sample: Tensor) -> Tensor:
    """Return the sinogram that shows the most."""
    return sample[slice_variances(sample).argmax()]


def _checked_once(model: Reconstructor, sample: Tensor) -> Reconstructor:
    """A model judges a volume as a whole, since its slices of air would give false alarms."""
    model.judge_once(richest(sample))
    return model


def measure_richest(sample: Tensor, geometry: Geometry) -> Measured | None:
    """Measure the power of the sinogram that shows the most, if it is large enough for that."""
    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return None
    sinogram = richest(sample)
    return Measured(sinogram, scan_power(sinogram, geometry))


class Sample(NamedTuple):
    """Some sinograms on the model's geometry, their numbers, the one that was measured, and a reader of all rows."""

    sinograms: Tensor
    numbers: list[int]
    measured: Measured | None
    read: Read
    rows: int

    def richest_first(self) -> list[int]:
        """Return the numbers, by how much their slices show."""
        return [self.numbers[index] for index in slice_variances(self.sinograms).argsort(descending=True, stable=True)]


def _is_volume(geometry: Geometry, trial: Sample, options: ModelOptions) -> bool:
    """Tell whether a model should read across the slices: unless that is declined, or they are unrelated."""
    if options.slice_by_slice or trial.rows == 1:
        return False
    if trial.measured is None:  # Too few views to tell.
        return True
    stages = FBP(geometry, "auto", across_slices=True).stages()
    return ExaminedRows(stages, trial.read, trial.rows).are_related(trial.richest_first()[:_TRIED])


def _set_up(model: Iterative, scan: Scan, trial: Sample, options: ModelOptions) -> list[str]:
    """Measure the scan for an iterative model. Return the notes."""
    model.facts = facts = facts_of(scan, trial.sinograms, model.geometry, options.has_phase)
    blur = f"The detector's blur of {facts.blur:.2f} cells is undone." if facts.blur else "No blur was found."
    across = " It reads across the slices." if model.across_slices else ""
    padding = [PADDED] if model.pad_edges else []
    return [
        *padding,
        f"Noise level: {facts.noise:.3g}, in the slice that shows the most. {blur}",
        model.in_words() + across,
    ]


def _learned(
    auto: FBP, scan: Scan, trial: Sample, options: ModelOptions, strength: float
) -> tuple[Reconstructor, list[str]]:
    """Train a bank, and set it against the loop. Both see across the slices if those are related."""
    from learnfbp.training import Stack, TrainerSettings, learn_best, slices_to_use  # Lightning takes long to import.

    sinograms, slices, geometry = trial.sinograms, trial.rows, auto.geometry
    stack = Stack(trial.read, slices, dict(zip(trial.numbers, slice_variances(sinograms).tolist(), strict=True)))
    is_volume, count = _is_volume(geometry, trial, options), min(slices, slices_to_use(geometry.image_size))
    if not is_volume and count > len(sinograms):
        numbers = track(spread_over(slices, count), "Reading slices")
        sinograms = torch.cat([trial.read(number, number + 1) for number in numbers])
    loop = FilterLoop(geometry, None, is_volume, interpolation=auto.plan.interpolation, pad_edges=auto.plan.pad_edges)
    notes = _set_up(loop.requires_grad_(False), scan, trial, options)
    model, note = learn_best(sinograms, stack, auto, loop, options.seed, TrainerSettings.on(options.device), strength)
    return model, [note, notes[-1]] if hasattr(model, "solver") else [note]


def _iterative(
    scan: Scan, geometry: Geometry, wishes: Wishes, options: ModelOptions, trial: Sample
) -> Decision[Reconstructor]:
    """Build the loop or total variation, by its name or from its file."""
    chosen = {"pad_edges": is_truncated(trial.sinograms), "interpolation": None if options.device == CPU else "linear"}
    chosen |= options.given() | {"across_slices": _is_volume(geometry, trial, options)}
    if wishes.path and wishes.file:
        model: Any = rebuilt(replace(wishes.file, options=wishes.file.options | chosen), wishes.path, geometry)
    else:
        assert wishes.iteration
        kind: Any = MODELS[wishes.iteration[0]]
        model = kind(geometry, wishes.iteration[1], **chosen).requires_grad_(False)
    notes = _set_up(model, scan, trial, options)
    return Decision(model, "\n".join([*notes, f"Filter: {wishes.path or model.method}."]))


def choose_model(
    scan: Scan, geometry: Geometry, wishes: Wishes, options: ModelOptions, trial: Sample
) -> Decision[Reconstructor]:
    """Build the model. The note may have several lines."""
    if wishes.iterates:
        return _iterative(scan, geometry, wishes, options, trial)
    sample = trial.sinograms
    file, notes = wishes.file, []
    found = {"pad_edges": is_truncated(sample)}
    chosen: dict[str, Any] = (file.options if file else {}) | found | options.given()
    is_across = bool(file and file.arrays and file.options.get("across_slices")) or (
        isinstance(wishes.filter, Filter) and wishes.filter.across_slices
    )
    if is_across and options.slice_by_slice:
        raise InputError("This filter was made to reach across the slices. Leave out --slice-by-slice.")
    if wishes.path and file and not (kind := kind_of(file)).is_linear_filter:
        file = replace(file, options=kind.options_for_scan(file, found, options.given()))
        stored = rebuilt(file, wishes.path, geometry, options.network)
        return Decision(_checked_once(stored, sample), f"Filter: {wishes.path}.")
    design = stored_filter(file) if file else wishes.filter
    has_other_unit = wishes.spacing is None or (wishes.unit and not (scan.fan or wishes.like or scan.has_given_unit))
    if file and isinstance(design, Filter) and has_other_unit:
        design = replace(design, detector_spacing=geometry.axis_spacing)
        notes.append("The filter is applied cell for cell. With --detector-spacing, it keeps its units.")
    if "interpolation" not in chosen:
        # A GPU has fast kernels only for the direct interpolations.
        chosen["interpolation"] = faster_interpolation(geometry, trial.rows) if options.device == CPU else "linear"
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
    if (level := fbp.filter_for(richest(sample)).noise_level) is not None:
        notes.append(f"Noise level: {level:.3g}, in the slice that shows the most.")

    model: Reconstructor = fbp
    if wishes.strength is not None:
        model, said = _learned(fbp, scan, trial, options, wishes.strength)
        notes += said
    elif isinstance(design, Auto):
        notes += note_on_few_views(geometry)
    return Decision(_checked_once(model, sample), "\n".join([*notes, f"Filter: {wishes.path or model.method}."]))
