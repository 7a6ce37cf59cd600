"""The beam: drop the views that had none, and scale the others so that air is air."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from learnfbp.estimation import is_truncated
from learnfbp.scans.block import Block
from learnfbp.scans.corrections.operation import Operation
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import Coefficient, fit_coefficient
from learnfbp.scans.noise import NOISE_MARGIN, SIGMAS, robust_size
from learnfbp.scans.opening.air import air_cells, is_covered, shadow_of
from learnfbp.scans.opening.beam import has_several_offsets
from learnfbp.scans.resampling import BINS, binned, filled

_STRETCHES = 4
_BLOCKED = np.log(10)  # A view is blocked if its brightest part has a tenth of the usual beam,
_ABRUPT = np.log(3)  # and a third of that of every sound view. A plate that turns edge-on darkens gradually.
_BLANK = 0.03  # A view is blank if it has this share of the usual contrast: it holds no object, or only zeros.
_NEGLIGIBLE = 1e-3  # An offset below this share of the contrast is left alone.
_SAME_AIR = 0.25  # The air of two slices differs by less than this share of the contrast. More is a wide object.
_MANY_SLICES = 1 / 3
_BRIGHTER = 0.1  # A line integral this far below zero is more than the drift of a beam.


class _Beam(NamedTuple):
    """The beam's offset to each view's line integrals, and whether each slice has a further offset of its own."""

    shared: np.ndarray
    by_slice: bool


def _lost_views(missing: np.ndarray, sample: np.ndarray, is_counts: bool, may_be_air: bool) -> np.ndarray:
    """Tell for each view whether it is missing, blocked or blank. Off a circle, a sound view `may_be_air` alone."""
    coarse = binned(sample, BINS, 2)
    brightest, contrasts = coarse.min(axis=(0, 2)), np.ptp(coarse, axis=2).max(0)
    usual, contrast = np.median(brightest), np.median(contrasts)
    # Line integrals may have any unit, so they are measured against the object's contrast.
    scale = 1.0 if is_counts else contrast / _BLOCKED
    above = np.sort(np.append(brightest[brightest > usual], usual))
    jumps = np.flatnonzero(np.diff(above) > max(_ABRUPT * scale, 8 * robust_size(brightest - usual), 1e-6 * abs(usual)))
    edge = above[jumps[0]] if len(jumps) else np.inf
    is_blocked = (brightest > edge) & (brightest > usual + _BLOCKED * scale)
    is_empty = missing.mean(axis=(0, 2)) > (1 + np.median(missing.mean(axis=(0, 2)))) / 2
    lost = is_blocked | is_empty | ((contrasts < _BLANK * contrast) & (not may_be_air))
    return lost if lost.mean() < 0.5 else is_empty & (is_empty.mean() < 1)


def _air_of(sinogram: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of the air in each view, without zingers, and the variance that noise gives it."""
    margin = sinogram[:, cells].astype(np.float64)
    stripes = np.median(margin - np.median(margin, axis=1, keepdims=True), axis=0)
    margin = margin - (stripes - stripes.mean())
    middle = np.median(margin, axis=1, keepdims=True)
    noise = float(robust_size(margin - middle))
    margin = np.clip(margin, middle - SIGMAS * noise, middle + SIGMAS * noise)
    # The two halves of the margin share the beam and not their noise, even if a scintillator has blurred it.
    first, second = (half.mean(1) for half in np.array_split(margin, 2, axis=1))
    return margin.mean(1), float(np.var(first - second) / 4)


def _offsets(air: np.ndarray, variance: float, stripes: float, contrast: float) -> np.ndarray:
    """Return each view's offset: the significant parts of the mean and of the flicker of the `air` level.

    `variance` is the noise of one view's level, and `stripes` is the standard error that stripes give the mean.
    """
    least = _NEGLIGIBLE * contrast
    mean, changes = air.mean(), air - air.mean()
    is_off = abs(mean) > max(SIGMAS * np.hypot(stripes, np.sqrt(variance / len(air))), least)
    flickers = changes.var() > max(NOISE_MARGIN * variance, least**2)
    offsets = np.full_like(air, mean if is_off else 0)
    if flickers:
        offsets += changes * (1 - variance / changes.var())
    return offsets


def _stripe_error(sinogram: np.ndarray, cells: np.ndarray) -> float:
    return float(robust_size(np.diff(sinogram[:, cells].mean(0))) / np.sqrt(2 * len(cells)))


def _own_offsets(sinogram: np.ndarray, cells: np.ndarray, contrast: float) -> np.ndarray:
    return _offsets(*_air_of(sinogram, cells), _stripe_error(sinogram, cells), contrast)


def _slices_with_air(sample: np.ndarray, contrast: float) -> dict[int, np.ndarray]:
    """Return the cells that see air, under the index of each slice that has some."""
    if len(cells := air_cells(sample.mean(0))):  # The mean has the least noise.
        return {} if is_covered(sample.mean(0), cells, contrast) else dict.fromkeys(range(len(sample)), cells)
    found = {index: cells for index, sinogram in enumerate(sample) if len(cells := air_cells(sinogram))}
    if not found:
        return {}
    mean = sample[list(found)].mean(0)
    if not len(cells := air_cells(mean)) or is_covered(mean, cells, contrast):
        return {}
    lowest = binned(sample.mean(1), BINS, 1).min()
    return {
        index: cells
        for index, cells in found.items()
        if sample[index][:, cells].mean() <= lowest + _SAME_AIR * contrast
    }


def _beam_coefficient(offsets: np.ndarray, sample: np.ndarray) -> Coefficient:
    """Regress the views' means on the air's `offsets`. A true change of the beam gives a coefficient of 1."""
    changes, sums = offsets - offsets.mean(), sample.mean(axis=(0, 2), dtype=np.float64)
    # Each stretch of the scan is one cluster, so that a slow change of the sums widens the standard error.
    stretches = min(_STRETCHES, len(changes))
    count = len(changes) // stretches
    violation, change = (one[: count * stretches].reshape(1, -1, count).mT for one in (sums - sums.mean(), -changes))
    return fit_coefficient(violation, change, np.full(stretches, count))


def _shared_offsets(sample: np.ndarray, with_air: dict[int, np.ndarray], contrast: float) -> np.ndarray:
    airs, variances = zip(*(_air_of(sample[index], cells) for index, cells in with_air.items()), strict=True)
    stripes = np.mean([_stripe_error(sample[index], cells) for index, cells in with_air.items()])
    return _offsets(np.mean(airs, axis=0), np.mean(variances) / len(airs), stripes / np.sqrt(len(airs)), contrast)


def _verified_beam(sample: np.ndarray, contrast: float, is_fan: bool) -> _Beam | None:
    """Return the beam that the air shows, or None if there is no air."""
    if not (with_air := _slices_with_air(sample, contrast)):
        return None
    shared = _shared_offsets(sample, with_air, contrast)
    found = _beam_coefficient(shared, sample)
    if is_truncated(torch.from_numpy(sample)):
        # A wide sample's sums vary anyway. If they clearly do not follow the margin, the margin is sample and not air.
        if found.value < min(1 / 2, 1 - SIGMAS * found.error):
            return None
    elif found.kept <= 1 / 2 and not is_fan:
        shared = np.full_like(shared, shared.mean())
    # A beam that moves up and down changes each slice in its own way.
    own = [_own_offsets(sample[index] - shared[:, None], cells, contrast) for index, cells in with_air.items()]
    return _Beam(shared, len(with_air) > 1 and bool(np.mean([offsets.any() for offsets in own]) > _MANY_SLICES))


def _range_of(values: np.ndarray) -> str:
    least, most = f"{values.min():.3g}", f"{values.max():.3g}"
    return least if least == most else f"{least} to {most}"


def _about_the_exposure(sample: np.ndarray) -> str:
    """Warn if the views are brighter than the flats. Without air, nothing else shows a different exposure."""
    lowest = float(np.median(binned(sample, BINS, 2).min(axis=(0, 2))))
    if lowest > -_BRIGHTER:
        return ""
    return (
        f"The views are up to {np.exp(-lowest):.2g} times brighter than the flats, which likely had a shorter "
        "exposure. No air shows by how much, so the values come out too low. Give better flats with --flats."
    )


@dataclass(frozen=True, eq=False)
class EvenBeam(Operation):
    """Keeps the views `kept`, and subtracts the air's level: `shared` by all slices, and `by_slice` if set."""

    kept: np.ndarray
    shared: np.ndarray
    by_slice: bool
    contrast: float

    def apply(self, block: Block) -> Block:
        values = block.values[:, self.kept] if len(self.kept) < len(block.views) else block.values
        values -= self.shared.astype(np.float32)[:, None]
        for sinogram in values if self.by_slice else ():
            if len(cells := air_cells(whole := filled(sinogram))):
                offsets = _own_offsets(whole, cells, self.contrast)
                if abs(offsets.mean()) <= _SAME_AIR * self.contrast and not is_covered(whole, cells, self.contrast):
                    sinogram -= offsets.astype(np.float32)[:, None]
        return block._replace(views=block.views[self.kept], values=values)


def decide(trial: Trial) -> Step:
    """Find the lost views, and the beam of each other view."""
    missing = ~np.isfinite(trial.sample.values)
    sample = filled(trial.sample.values, missing)
    lost = _lost_views(missing, sample, trial.scan.is_counts, not trial.scan.is_circular)
    kept = np.flatnonzero(~lost)
    done = []
    if lost.any():
        done.append(f"dropped {lost.sum()} views without beam or object, the first at view {lost.argmax()}")
        sample = sample[:, kept]

    contrast = max(shadow_of(sinogram).contrast for sinogram in sample)
    beam = None
    if not has_several_offsets(trial.scan):  # Otherwise no cell sees air in all views.
        beam = _verified_beam(sample, contrast, bool(trial.scan.fan or trial.scan.cone))
    warning = _about_the_exposure(sample) if beam is None and trial.scan.is_counts and trial.scan.flats else ""
    shared, by_slice = beam or _Beam(np.zeros(len(kept)), False)
    if shared.any() or by_slice:
        was = f"{_range_of(np.exp(-shared))} of the open beam" if trial.scan.is_counts else _range_of(shared)
        scaled = "each view and slice" if by_slice else "each view"
        done.append(f"scaled {scaled} to its air, which was {was}")
    elif not done:
        return Step("steady" if beam else "left as it is, since the detector sees no air", warning=warning)

    return Step(", and ".join(done), EvenBeam(kept, shared, by_slice, contrast), warning=warning)
