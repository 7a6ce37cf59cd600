"""Choose the model for a scan: its filter, its interpolation and its padding."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from learnfbp.devices import CPU
from learnfbp.estimation import is_truncated
from learnfbp.fbp_plans import faster_interpolation
from learnfbp.filters import Auto, Filter, QuietAuto, as_filter, stored_filter
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, Reconstructor
from learnfbp.scans.decision import Decision
from learnfbp.scans.imaging.learning import learn_on_scan
from learnfbp.scans.imaging.lengths import Lengths
from learnfbp.scans.imaging.sample import (
    Sample,
    adaptation_in_words,
    adapted_to_scan,
    of_most_variance,
    reads_across_slices,
)
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.system.checks import InputError
from learnfbp.validation import checked_blur, checked_loop, fold_numbers, why_no_split

PADDED = "The views are padded, for an object wider than the detector."
_FEW_VIEWS = "With {what}, an iterative method may do much better. `learnfbp assess` tells which is best here."


def _note_on_few_views(geometry: Geometry) -> list[str]:
    """Return a line that points to `assess`, if the views are few or miss a wedge."""
    if geometry.directions().missing:
        return [_FEW_VIEWS.format(what="a missing wedge")]
    if geometry.sampling == "limited":
        return [_FEW_VIEWS.format(what="a cone of directions that no view has")]
    return [_FEW_VIEWS.format(what="so few views")] if geometry.has_few_views else []


def _checked_once(model: Reconstructor, sinograms: Tensor) -> Reconstructor:
    """Let the model check its input once, on the slice of most variance. Slices of air would give false alarms."""
    model.judge_once(of_most_variance(sinograms))
    return model


def _checked_on_held_views(model: Any, sample: Sample, fits_shares: bool) -> tuple[Reconstructor, list[str]]:
    """Check a model that may invent things. One from a file keeps its own shares, and has only its blur tested."""
    tests_blur = model.statistics.blur and not model.geometry.has_few_views
    if not (model.has_learned_prior and (fits_shares or tests_blur)):
        return model, []
    if reason := why_no_split(model.geometry):
        return model, [f"The loop could not be checked, since {reason}. Compare its image with that of auto."]
    parts = sample.parts.for_judging(model.across_slices)
    checked = checked_loop(model, parts) if fits_shares else checked_blur(model, parts, fold_numbers(model.geometry))
    return checked.loop, checked.notes


def _other_than_fbp(
    scan: Scan, geometry: Geometry, options: Options, sample: Sample, has_other_unit: bool
) -> Decision[Reconstructor]:
    """Build any model but a linear filter, by its name or from its file."""
    method, found = options.method, {"pad_edges": is_truncated(sample.sinograms)}
    if method.kind.iterates or not method.file:
        found |= {} if options.hardware == CPU else {"interpolation": "linear"}  # type: ignore[dict-item]
        chosen = found | options.of_the_model | {"across_slices": reads_across_slices(geometry, sample, options)}
    else:
        _check_across_slices(bool(method.file.options.get("across_slices")), options)
        chosen = method.kind.options_for_scan(method.file, found, options.of_the_model)
        if has_other_unit:
            method = method._replace(file=method.kind.for_cells_of(method.file, geometry.axis_spacing))
    model, notes = method.build(geometry, options.network, **chosen), list[str]()
    if model.iterates:
        model, checks = _checked_on_held_views(adapted_to_scan(model, scan, sample, options), sample, not method.file)
        notes = [*([PADDED] if chosen["pad_edges"] else []), *adaptation_in_words(model), *checks]
    name = method.given if method.file else model.method
    return Decision(_checked_once(model, sample.sinograms), "\n".join([*notes, f"Filter: {name}."]))


def _check_across_slices(is_across: bool, options: Options) -> None:
    if is_across and options.slice_by_slice:
        raise InputError("This filter was made to reach across the slices. Leave out --slice-by-slice.")


def choose_model(
    scan: Scan, geometry: Geometry, lengths: Lengths, options: Options, sample: Sample
) -> Decision[Reconstructor]:
    """Build the model. The note may have several lines."""
    shares_the_unit = scan.fan or lengths.like or scan.has_given_unit or not lengths.unit
    has_other_unit = lengths.spacing is None or not shares_the_unit
    if not options.method.kind.is_linear_filter:
        return _other_than_fbp(scan, geometry, options, sample, has_other_unit)
    sinograms, file, notes = sample.sinograms, options.method.file, []
    chosen: dict[str, Any] = (
        (file.options if file else {}) | {"pad_edges": is_truncated(sinograms)} | options.of_the_model
    )
    design = stored_filter(file) if file else as_filter(options.method.given)
    is_across = isinstance(design, Filter) and design.across_slices
    _check_across_slices(is_across, options)
    if file and isinstance(design, Filter) and has_other_unit:
        design = replace(design, detector_spacing=geometry.axis_spacing)
        notes.append("The filter is applied cell for cell. With --detector-spacing, it keeps its units.")
    if "interpolation" not in chosen:
        # A GPU has fast kernels only for the direct interpolations.
        chosen["interpolation"] = faster_interpolation(geometry, sample.rows) if options.hardware == CPU else "linear"
    # A filter file keeps its own setting, so a filter that was saved for single slices stays one.
    is_wanted = chosen.get("across_slices", file is None) and not options.slice_by_slice
    chosen["across_slices"] = is_across or (
        is_wanted and isinstance(design, Auto) and sample.rows > 1 and sample.measured is not None
    )
    fbp = FBP(geometry, QuietAuto(sample.measured) if isinstance(design, Auto) else design, **chosen)
    fbp = fbp.with_view_weights_of(file) if file else fbp
    if fbp.plan.pad_edges:
        notes.append(PADDED)
    notes.append(f"Interpolation: {fbp.plan.interpolation}.")
    if (level := fbp.filter_for(of_most_variance(sinograms)).noise_level) is not None:
        notes.append(f"Noise level: {level:.3g}, in the slice that shows the most.")

    model: Reconstructor = fbp
    if options.strength is not None:
        model, said = learn_on_scan(fbp, scan, sample, options, options.strength)
        notes += said
    elif isinstance(design, Auto):
        notes += _note_on_few_views(geometry)
    name = options.method.given if file else model.method
    return Decision(_checked_once(model, sinograms), "\n".join([*notes, f"Filter: {name}."]))
