"""Make all guesses and choices for a scan."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar
from warnings import warn

import threadpoolctl
import torch
from torch import Tensor

from learnfbp.estimation import ScanPower, is_truncated, slice_variances, warn_about_views
from learnfbp.filters import Filter
from learnfbp.geometry import Geometry
from learnfbp.models import Method
from learnfbp.scans.alignment.axis import SAME_AXIS, estimate_axis, is_sure
from learnfbp.scans.averaging import averaging_factor
from learnfbp.scans.corrections import CORRECTIONS, skipped, tube
from learnfbp.scans.corrections.aligning import Alignment, estimate_geometry
from learnfbp.scans.corrections.chain import TRIAL_SLICES, Chain
from learnfbp.scans.corrections.diagnosis import diagnosis
from learnfbp.scans.corrections.operation import read_each
from learnfbp.scans.decision import Decision, together
from learnfbp.scans.imaging.geometry import about_bursts, choose_image, choose_views, image_in_words, measured_rays
from learnfbp.scans.imaging.lengths import merge_lengths, with_stored_fan
from learnfbp.scans.imaging.model import choose_model
from learnfbp.scans.imaging.phase import choose_width
from learnfbp.scans.imaging.rebinning import choose_rebinning
from learnfbp.scans.imaging.sample import Sample, measure_most_varied
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.recipes.given import GivenFlags
from learnfbp.scans.recipes.parts import ScanParts
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.recipes.sinograms import Preparation, Sinograms
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.scans.resampling import spread_over
from learnfbp.system.checks import LearnFBPWarning, real_number
from learnfbp.system.progress import Progress

Value = TypeVar("Value")
_SAME_CELLS = 0.01  # A stored filter is for cells whose spacing is within this share of its own.


class DecisionLog:
    """Collects the notes and the warnings of decisions."""

    def __init__(self, notes: Iterable[str]) -> None:
        self.notes, self.warnings = list(notes), list[str]()

    def __call__(self, decision: Decision[Value]) -> Value:
        self.notes += decision.note.splitlines()
        self.warnings += decision.warning.splitlines()
        return decision.value

    def issue_warnings(
        self, chain: Chain, alignment: Alignment, sample: Tensor, geometry: Geometry, power: ScanPower | None
    ) -> None:
        """Issue all warnings, with the diagnosis of any mismatch that the corrections have left."""
        rays, has_moved = alignment.rays, bool(chain.shifts)
        if chain.scan.is_circular and not chain.is_explained:
            cause = diagnosis(chain.scan, sample.numpy(), rays.setup, alignment.calibration, has_moved)
            self.warnings += cause.splitlines()
        # The mismatch of a wide sample proves nothing, but its noise still shows if it shakes.
        power = power if rays.is_wide and not self.warnings else None
        self(about_bursts(geometry))
        for warning in self.warnings:
            warn(warning, LearnFBPWarning, stacklevel=4)
        warn_about_views(geometry, power)


def _averaging(fine: Geometry, method: Method) -> Decision[float]:
    """Return how many cells to average. A stored filter allows that only if it was made for cells of that width."""
    factor = averaging_factor(fine)
    own = method.given.detector_spacing if isinstance(method.given, Filter) else None
    own = method.file.geometry.axis_spacing if method.file else own
    if factor == 1 or (own and abs(own / (factor * fine.axis_spacing) - 1) > _SAME_CELLS):
        return Decision(1.0)
    return Decision(factor, f"The pixels are coarse, so {factor:.3g} cells are averaged to one.")


def _rows_of_a_cone(chain: Chain, needs_many: bool) -> list[int]:
    """Return rows from all over a cone, whose trial rows lie close together.

    To correct one, many others must be read. So a plain filter gets only the row that shows most, and one that shows
    whether the object is wide.
    """
    numbers = spread_over(chain.scan.shape[0], TRIAL_SLICES)
    if needs_many:
        return numbers.tolist()
    rough = torch.from_numpy(read_each(chain.read_early, numbers).values)
    most = int(slice_variances(rough).argmax())
    wide = (other for other in (most, *range(len(rough))) if is_truncated(rough[[most, other]]))
    return numbers[sorted({most, next(wide, most)})].tolist()


def _trial_rows(chain: Chain, sinograms: Sinograms, options: Options) -> tuple[Tensor, list[int]]:
    """Return some of the scan's rows before any rebinning, and their numbers."""
    sample, numbers = torch.from_numpy(chain.sample.values)[:, sinograms.taken], chain.sample.slices.tolist()
    has_phase = bool(sinograms.steps.phase_width)
    if chain.scan.cone:
        is_plain = options.method.kind.is_linear_filter and options.strength is None
        numbers = _rows_of_a_cone(chain, has_phase or not is_plain)
        sample = torch.cat([sinograms.corrected(number, number + 1) for number in numbers])
    if has_phase:  # Each filtered slice needs many rows, so take one. Choose it by its mean, which fringes keep.
        numbers = [numbers[sample.mean((1, 2)).argmax()]]
        sample = sinograms.retrieved(numbers[0], numbers[0] + 1)
    return sample, numbers


def _given(options: Options, scan: Scan, chain: Chain, alignment: Alignment) -> GivenFlags:
    overruled, phase = None, {}
    if options.axis is not None and scan.is_circular:
        found = estimate_axis(chain.sample.values, alignment.rays.angles, alignment.rays.pitch)
        is_elsewhere = is_sure(found, scan.shape[2]) and abs(found.axis - alignment.rays.axis.cell) > SAME_AXIS
        overruled = float(found.axis) if is_elsewhere else None
    if options.paganin:
        phase["energy"] = options.energy or scan.energy
        phase["distance behind the sample"] = options.distance or scan.distance
    return GivenFlags(options.pad_edges, overruled, {name: float(value) for name, value in phase.items() if value})


class Corrected(NamedTuple):
    """A scan `as_read` and with a filter file's beam, its corrections, and its estimated geometry."""

    as_read: Scan
    scan: Scan
    chain: Chain
    alignment: Decision[Alignment]


def correct(as_read: Scan, options: Options) -> Corrected:
    """Estimate the geometry of a scan, and decide on its corrections."""
    options.check()
    scan = with_stored_fan(as_read, options.method.file)
    like = merge_lengths(scan, options).value.like
    choose_width(scan, options)  # Any missing flag is named before the work.
    # The logarithm of fringes is no line integral, and would pass for a hardened beam.
    skip = skipped(options.skip) | (set(tube.NAMES) if options.paganin else set())
    axis = None if options.axis is None else scan.from_file(real_number("axis", options.axis))

    # Deciding is many small products of matrices, which several threads only slow down.
    with threadpoolctl.threadpool_limits(1, "blas"), Progress("Deciding", len(CORRECTIONS) + 1) as progress:
        chain = Chain(scan, skip, progress.update)
        alignment = estimate_geometry(chain, axis, like)
        last = chain.finish(alignment.value.rays, options.hardening)
    return Corrected(as_read, scan, chain, together(alignment.value, alignment, last))


def decide(scan: Scan, options: Options | None = None) -> Recipe:
    """Estimate the geometry of a scan, decide on its corrections, and choose or train its model.

    Args:
        scan: From `read_scan`.
        options: The user's choices. By default all are left to the data.

    Returns:
        The recipe, which `run` turns into images.
    """
    options = options or Options()
    return recipe_for(correct(scan, options), options)


def recipe_for(corrected: Corrected, options: Options) -> Recipe:
    """Choose the image and the model of a corrected scan."""
    as_read, scan, chain, _ = corrected
    log = DecisionLog(scan.notes)
    lengths, width = log(merge_lengths(scan, options)), choose_width(scan, options)
    alignment = log(corrected.alignment)
    if scan.binning > 1 and not (scan.cone and scan.cone.vectors is not None):
        found = alignment.calibration.panel.axis if alignment.calibration else alignment.rays.axis.cell
        log.notes.append(f"In the file's own cells, which --axis counts, the axis is at {scan.in_file(found):.2f}.")
    if scan.fan and lengths.spacing and chain.scan.detector_spacing != scan.detector_spacing:
        lengths = lengths._replace(pixel_size=lengths.pixel_size or lengths.spacing * scan.fan[0] / scan.fan[1])
    kept, wanted = chain.sample.views, slice(None) if options.views is None else options.views
    taken = log(choose_views(kept, wanted, scan.shape[1]))
    used_rays = alignment.rays._replace(angles=alignment.rays.angles[taken])
    measured = measured_rays(chain.scan, kept[taken], used_rays, options, lengths)
    steps = Preparation(tuple(chain.operations), tuple(sorted(chain.skipped)), kept, wanted, measured, log(width))

    sinograms = Sinograms(scan, steps)
    sample, numbers = _trial_rows(chain, sinograms, options)
    is_retrieved = steps.phase_width and len(kept) == len(sinograms.views)
    judged = sample if is_retrieved else torch.from_numpy(chain.sample.values)
    rebinning = log(choose_rebinning(measured, scan.fan, sample))
    fine, region = choose_image(rebinning.geometry if rebinning else measured, lengths, options.centre)
    factor = log(_averaging(fine, options.method)) if options.average_cells else 1.0
    steps = steps._replace(is_rebinned=bool(rebinning), fan=scan.fan if rebinning else None, averaging=factor)
    sinograms = sinograms.with_steps(steps)
    geometry = sinograms.rays.like(fine)
    log.notes += image_in_words(geometry, region, lengths).splitlines()

    if sinograms.rows == scan.shape[0]:
        sample = sinograms.rays.narrowed(sinograms.rays.rebinned(sample))
    else:
        numbers = sorted({number * sinograms.rows // scan.shape[0] for number in numbers})
        sample = torch.cat([sinograms(number, number + 1) for number in numbers])
    power, parts = measure_most_varied(sample, geometry), ScanParts(sinograms, geometry)
    trial_sample = Sample(sample, numbers, power, sinograms, sinograms.rows, parts)
    log.issue_warnings(chain, alignment, judged, geometry, power.power if power else None)
    # The flats show the blur of the fine cells, which averaging hides.
    model = log(
        choose_model(scan if factor == 1 else replace(scan, flats=None), geometry, lengths, options, trial_sample)
    )

    beam, image = (scan.fan, scan.detector_spacing, scan.cone), (geometry, region, fine.slice_spacing, lengths.unit)
    recipe = Recipe(
        ScanRecord.of(as_read), beam, alignment, chain.shifts, steps, *image, model, log.notes, log.warnings
    )
    recipe = replace(recipe, given=_given(options, scan, chain, alignment))
    runner = Runner(recipe, scan, options.hardware, sinograms)
    return replace(recipe, filter_note=runner.filter_in_words(trial_sample.by_falling_variance()))
