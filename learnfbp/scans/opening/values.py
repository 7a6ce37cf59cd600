"""Tell counts, in which the object is dark, from line integrals, in which it is bright."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.decision import Decision
from learnfbp.scans.mismatch import sum_variation
from learnfbp.scans.noise import NOISE_MARGIN
from learnfbp.scans.opening.air import air_cells, is_covered, shadow_of
from learnfbp.scans.opening.logarithm import open_beam
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.opening.slits import cells_for_slits
from learnfbp.scans.resampling import FINE_BINS, binned, filled, spread_over
from learnfbp.system.checks import InputError, LearnFBPWarning

VALUES = ("intensities", "line-integrals")
_END = 20  # The outer twentieth of the cells is an end.
_BRIGHTER = 1.001  # Above the rounding of a constant.
_LEVEL = 0.02  # An open beam's rise over a fortieth of the cells, over the range. A wide cylinder has 0.1.
_UNEVEN = 0.15  # A beam that varies by this share has not been divided by its flats.
_NEAR_ZERO = 0.25  # Line integrals start below this share of their peak. Counts under an uneven beam do not.
_MOST_TRANSMISSION = 1.5  # Fractions of the open beam stay below this, even with noise.
_LEAST_COUNT = 100
_VIEWS, _REFITS = 7, 5
_BACKGROUND = 0.55  # A small sample leaves at least this share of the cells free.
# A shadow's depth must exceed these multiples of the background's misfit, of any bright spot, and of the beam.
_ABOVE_MISFIT, _LOPSIDED, _LEAST_DEPTH = 12, 3, 0.02
# A round pore takes at most the share of a wide sample's thickness that it takes of the detector's width.
_DEEPER_THAN_A_PORE = 1.5
_LEAST_TRANSMISSION = 0.005  # Data this far below its flats is not of their kind.
_FIX = "Pass --flats FILE, or --values intensities, or --values line-integrals if it is logarithmic already."


class Values(NamedTuple):
    """Whether the data needs the logarithm. The other two are as in `Scan`."""

    is_counts: bool
    open_beam: float | None = None
    stand_ins: np.ndarray | None = None


def _has_bright_end(sample: np.ndarray) -> bool:
    profile, ends = sample.mean(axis=(0, 1)), max(1, sample.shape[-1] // _END)
    # If the object covers one end of the detector, the other is the one that changes less from view to view.
    air = np.median(min(sample[..., :ends], sample[..., -ends:], key=lambda end: end.var(axis=1).mean()))
    return bool(profile.min() >= -1e-3 * air and air > _BRIGHTER * profile.mean() > 0)


def _below_background(view: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit a parabola to a view's background by trimmed least squares. Return view / fit - 1, and the fit's RMS."""
    cells, count, fits = np.linspace(-1, 1, len(view)), int(_BACKGROUND * len(view)), []
    for ranks in (-np.abs(cells), -view):  # Start from the outer cells, and from the brightest.
        for _ in range(_REFITS):
            part = np.argsort(ranks)[:count]
            rest = view / np.maximum(np.polyval(np.polyfit(cells[part], view[part], 2), cells), 1e-3 * view.max()) - 1
            ranks = np.abs(rest)
        fits.append((rest, float(np.sqrt(np.mean(rest[part] ** 2)))))
    return min(fits, key=lambda fit: fit[1])


def _small_shadow(sinogram: np.ndarray) -> float:
    """Return the depth over the width of a dark shadow on a smooth and bright background, or zero if there is none."""
    if sinogram.shape[1] < FINE_BINS // 2:
        return 0.0
    views = binned(sinogram[spread_over(len(sinogram), _VIEWS)], FINE_BINS, 1).astype(np.float64)
    if not views[:, [0, -1]].min() > _NEAR_ZERO * views.max() > 0:
        return 0.0
    shapes = []
    for rest, misfit in map(_below_background, scipy.ndimage.median_filter(views, (1, 3))):
        depth = -rest.min()
        is_shadow = depth > max(_ABOVE_MISFIT * misfit, _LOPSIDED * rest.max(), _LEAST_DEPTH)
        is_shadow &= rest[[0, -1]].min() > -depth / 2  # Not the falling ends of a wide, round sample.
        shapes.append(depth / np.mean(rest < -depth / 4) if is_shadow else 0.0)
    return float(np.median(shapes))


def _levels_off(sample: np.ndarray) -> bool:
    """Tell whether some end of the detector is no brighter than the cells just inside it, as an open beam is."""
    profile = binned(sample.mean(axis=(0, 1)), _END * 2, 0)
    rises = profile[[0, -1]] - profile[[1, -2]] if len(profile) > 2 else np.full(2, np.inf)
    return bool(((rises <= _LEVEL * np.ptp(profile)) & (profile[[0, -1]] > profile.mean())).any())


def _air_level(sample: np.ndarray) -> float | None:
    """Return the value of the air beside a shadow, if some slice of fractions of the open beam has any."""
    levels = []
    for fractions in sample:
        cells = air_cells(-fractions)
        lines = -np.log(np.maximum(fractions, _LEAST_TRANSMISSION))
        contrast = shadow_of(lines).contrast
        if len(cells) and contrast and not is_covered(lines, cells, contrast):
            levels.append(np.median(fractions[:, cells]))
    return float(np.median(levels)) if levels else None


def _are_whole_counts(sample: np.ndarray, raw: np.ndarray) -> bool:
    return bool(sample.max() >= _LEAST_COUNT and (np.nan_to_num(raw, posinf=0, neginf=0) % 1 == 0).all())


def _recognise(sample: np.ndarray, raw: np.ndarray) -> bool:
    """Tell whether data without flats is counts. Raise an `InputError` if that is ambiguous."""
    has_bright_end, shadow = _has_bright_end(sample), max(map(_small_shadow, sample))
    if not (has_bright_end or shadow):
        return False
    # Line integrals look so too: within a tube that is wider than the detector, or through a wide sample with a pore.
    if not (_are_whole_counts(sample, raw) or shadow > _DEEPER_THAN_A_PORE or (has_bright_end and _levels_off(sample))):
        if has_bright_end:
            raise InputError(
                f"The data may be intensities, since it is brightest at the edges, but shows no air. {_FIX}"
            )
        message = "The data is taken as line integrals of a wide sample with a pore. If the dark spot is the sample"
        warnings.warn(f"{message}, pass --values intensities or --flats FILE.", LearnFBPWarning, stacklevel=4)
        return False
    warnings.warn(
        "The data is taken as intensities, since the object is dark in it. There are no flats, so the open beam is "
        "estimated. Pass --flats FILE for a better image, or --values to confirm or to overrule this.",
        LearnFBPWarning,
        stacklevel=4,
    )
    return True


def _between_slits(sample: np.ndarray, raw: np.ndarray, is_known: bool) -> np.ndarray | None:
    """If the data is counts between slits, return `cells_for_slits`. `is_known` says that it is counts.

    Line integrals can look the same. But only the right reading gives all views the same sum.
    """
    stand_ins = cells_for_slits(sample.mean(0))
    if stand_ins is None or is_known:
        return stand_ins
    views = binned(sample[..., stand_ins], FINE_BINS, 2).swapaxes(0, 1).astype(np.float64)
    if not views.min() > 0 or sample.min() < 0:  # No count is negative.
        return None
    as_lines, as_counts = sum_variation(views), sum_variation(np.log(views))
    if as_counts > NOISE_MARGIN * as_lines:
        return None
    if not (_are_whole_counts(sample, raw) or as_lines > NOISE_MARGIN * as_counts):
        if not sample.min() > 0:  # Some photons get past any slit, and a simulation's air is zero.
            return None
        raise InputError(f"The data may be intensities between dark slits, or line integrals beside air. {_FIX}")
    return stand_ins


def _check_against_flats(sample: np.ndarray, flats: np.ndarray) -> None:
    if np.quantile(sample, 0.99) < _LEAST_TRANSMISSION * np.median(filled(flats)):
        raise InputError(
            "The data is far below its flats everywhere, so it seems to have been divided by them already. "
            "Pass --values line-integrals if it is logarithmic, or else --values intensities."
        )


def choose_values(scan: Scan, raw: np.ndarray, given: str | None) -> Decision[Values]:
    """Tell counts from line integrals in `raw`, some slices of the file, unless the kind is `given`."""
    sample = filled(raw)
    if given is None and scan.flats:
        _check_against_flats(sample, scan.flats.read(slice(scan.shape[0] // 2, scan.shape[0] // 2 + 1)))
    stand_ins = None
    if scan.flats is None and given != "line-integrals":
        stand_ins = _between_slits(sample, raw, given is not None)
    if stand_ins is not None:
        sample, raw = sample[..., stand_ins], raw[..., stand_ins]
    if not (given == "intensities" if given else scan.flats or _recognise(sample, raw)):
        return Decision(Values(False), "Values: line integrals.")
    flats, darks = (frames.shape[1] if frames else 0 for frames in (scan.flats, scan.darks))
    if flats:
        return Decision(Values(True), f"Values: intensities, with {flats} flats and {darks} darks.")
    level, note = None, f"Values: intensities, with the open beam estimated and {darks} darks."
    is_fraction = not darks and 1 / _LEAST_COUNT < np.quantile(sample, 0.999) < _MOST_TRANSMISSION
    if is_fraction and np.mean([np.ptp(open_beam(one)) > _UNEVEN * one.max() for one in sample]) <= 0.5:
        level = _air_level(sample) or 1.0
        note = f"Values: intensities, as fractions of an open beam of {level:.3g}."
    if stand_ins is not None:
        note += f" Slits shade {np.count_nonzero(stand_ins != np.arange(len(stand_ins)))} cells, which count as air."
    return Decision(Values(True, level, stand_ins), note)
