"""Motion along the axis. The sum of a row is the same in all views, so the sums of all rows make one profile.

A view whose profile is displaced against the others' has moved. This test is order 0 of the mismatch, which does not
depend on sideways shifts, on the angles or on the axis.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.corrections.motion.smoothing import NEGLIGIBLE_SHIFT, denoised, without_swing
from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.mismatch import MOST_ORDERS, ROUNDS
from learnfbp.scans.noise import NOISE_MARGIN, noise_variance
from learnfbp.scans.resampling import FEWEST_SLICES, FEWEST_VIEWS, cubic_weights
from learnfbp.system.progress import track

# A first look reads this many values of neighbouring slices, and at least this many rows.
_FIRST_VALUES, _FIRST_ROWS = 2**25, 32
_MOST_ROWS = 2 * MOST_ORDERS  # So many rows are read if the first look finds motion.
_ORBIT_HARMONICS = 4  # Up to this harmonic of the angle, a cone's magnification changes the sums, so such shifts stay.
_EXPLAINED = 0.5  # Shifts count if they explain this share of the variance between the views' profiles.


class _Shifts(NamedTuple):
    """The downward shift of each view in rows, and the share of the profiles' variance that the shifts explain."""

    rows: np.ndarray
    explained: float


def _profiles(trial: Trial, middle: int, rows: int) -> np.ndarray:
    """Return the sums (views, rows) of a band of up to `rows` slices around `middle`."""
    slices = trial.scan.shape[0]
    count = min(slices, rows)
    first, step = min(max(middle - count // 2, 0), slices - count), FEWEST_SLICES // 2
    starts = track(range(first, first + count, step), "Looking for motion along the axis")
    blocks = (trial.read_early(start, min(start + step, first + count)) for start in starts)
    return np.concatenate([block.values.sum(-1, dtype=np.float64) for block in blocks]).T


def _moved(profiles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each profile down by its shift. Values from beyond the band are NaN."""
    views, rows = np.indices(profiles.shape)
    sources = rows - shifts[:, None]
    moved = scipy.ndimage.map_coordinates(profiles, [views, sources], mode="nearest")
    return np.where(np.abs(2 * sources - (profiles.shape[1] - 1)) <= profiles.shape[1], moved, np.nan)


def _regression(profiles: np.ndarray, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit each profile with its own columns and a constant.

    Returns:
        The coefficient of the last column for each profile, their variances, and the residual variance.
    """
    is_known = np.isfinite(sum(columns, np.zeros_like(profiles)))
    design = np.nan_to_num(np.stack([np.ones_like(profiles), *columns], axis=-1)) * is_known[..., None]
    solver = np.linalg.pinv(design)
    factors = solver @ (profiles * is_known)[..., None]
    rest = profiles * is_known - (design @ factors)[..., 0]
    power = float(np.sum(rest**2) / max(is_known.sum() - factors.size, 1))
    return factors[:, -1, 0], power * np.sum(solver[:, -1] ** 2, axis=-1), power


def _whole_shifts(profiles: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the shift of each profile, in whole rows, that matches the template best."""
    rows, reach = len(template), len(template) // 4
    padded = np.pad(template, reach, constant_values=np.nan)
    misfits = [np.nanvar(profiles - padded[start : start + rows], axis=1) for start in range(2 * reach + 1)]
    return reach - np.argmin(misfits, axis=0).astype(np.float64)


def find_shifts(profiles: np.ndarray) -> _Shifts:
    """Align the profiles (views, rows). Each gets its own gain and offset, for beam hardening and scatter."""
    template = profiles.mean(0)
    _, _, unshifted = _regression(profiles, [np.broadcast_to(template, profiles.shape)])
    shifts, left, variances = np.zeros(len(profiles)), unshifted, np.zeros(len(profiles))
    for done in range(2 * ROUNDS):
        if done < 2:  # The mean of profiles that are not aligned is blurred, so the rough search is made twice.
            shifts = _whole_shifts(profiles, template)
        else:
            templates = np.broadcast_to(template, profiles.shape)
            columns = [_moved(templates, shifts), _moved(-np.gradient(templates, axis=1), shifts)]
            steps, variances, left = _regression(profiles, columns)
            shifts = shifts + np.clip(steps, -1, 1)
        shifts -= np.median(shifts)
        template = np.nanmean(_moved(profiles, -shifts), axis=0)
    return _Shifts(denoised(shifts, float(np.median(variances))), 1 - left / unshifted if unshifted else 0.0)


def steady_rise(profiles: np.ndarray) -> float:
    """Return the rows by which the profile moves over the whole scan, if it does so at a steady rate, or else zero."""
    views, rows = profiles.shape
    best, rise, apart = (1 - _EXPLAINED) ** 2, 0.0, 1
    while apart <= views // 2:
        earlier, later = profiles[:-apart], profiles[apart:]
        unmoved = np.mean((later - earlier) ** 2)
        for lag in range(1, min(rows // 2, FEWEST_SLICES)):
            for first, second in ((earlier, later), (later, earlier)):
                left = np.mean((second[:, lag:] - first[:, :-lag]) ** 2)
                if left < best * unmoved:
                    best, rise = left / unmoved, lag * views / apart
        apart = math.ceil(apart * math.sqrt(2))
    return rise


def blended(around: Mapping[int, np.ndarray], number: int, shifts: np.ndarray) -> np.ndarray:
    """Return slice `number`, with each view read `shifts` rows further down, by Keys' cubic. Edge rows repeat."""
    result, first, last = np.zeros_like(around[number]), min(around), max(around)
    for offset in range(math.floor(shifts.min()) - 1, math.ceil(shifts.max()) + 2):
        views = np.flatnonzero(np.abs(shifts - offset) < 2)
        weights = cubic_weights(shifts[views] - offset)
        result[views] += weights.astype(np.float32)[:, None] * around[min(max(number + offset, first), last)][views]
    return result


def _without_orbit(sums: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Remove the lowest harmonics of the angle from (views, rows). A cone's changing magnification causes them."""
    turns = angles[:, None] * np.arange(1, _ORBIT_HARMONICS + 1)
    waves = np.column_stack([np.cos(turns), np.sin(turns)])
    waves -= waves.mean(0)
    return sums - waves @ np.linalg.lstsq(waves, sums)[0]


@dataclass(frozen=True, eq=False)
class RowShifts(Blending):
    """Undoes the downward shift of each view, which is `rows`."""

    rows: np.ndarray

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        return blended(around, number, self.rows)


def decide(trial: Trial) -> Step:
    """Measure the shifts where the sums of the trial slices vary most."""
    assert trial.rays is not None
    sample, slices, (_, views, cells) = trial.sample, trial.scan.shape[0], trial.sample.values.shape
    rays, is_cone = trial.rays, trial.scan.cone is not None
    keeps_sums = not (rays.is_wide or (rays.pitch and not is_cone))  # A fan's or a wide sample's sums vary.
    if slices < FEWEST_SLICES or views < FEWEST_VIEWS or not keeps_sums:
        return Step("")

    def steadied(sums: np.ndarray) -> np.ndarray:
        return _without_orbit(sums, rays.angles) if is_cone else sums

    variances = steadied(sample.values.sum(-1, dtype=np.float64).T).var(axis=0) / cells
    noises = np.array([noise_variance(sinogram[None]) for sinogram in sample.values])
    if (variances <= NOISE_MARGIN**2 * noises).all():
        return Step("")

    first_rows = min(max(_FIRST_ROWS, _FIRST_VALUES // (views * cells)), _MOST_ROWS)
    for rows in sorted({first_rows, _MOST_ROWS}):
        profiles = _profiles(trial, int(sample.slices[np.argmax(variances - noises)]), rows)
        rise, found = steady_rise(profiles), find_shifts(steadied(profiles))
        has_moved = found.explained > _EXPLAINED and found.rows.std() >= NEGLIGIBLE_SHIFT
        if profiles.shape[1] == slices or not (rise or has_moved):
            break
    reach = math.ceil(np.abs(found.rows).max()) + 2
    if rise > slices / 2:
        warning = (
            f"The sample moves along the axis by about {rise:.0f} rows, of {slices}, as in a helical scan. Each slice "
            "then mixes several heights. Scan at one height, or give a cone's --pitch."
        )
        return Step("", warning=warning, explains_mismatch=True)
    # On a rolled detector, the sample's sideways swing also appears as a vertical one.
    is_swing = trial.rays.axis.is_turned and without_swing(found.rows, trial.rays.angles).std() < found.rows.std() / 2
    if is_swing or not has_moved:
        return Step("")
    size = f"of {found.rows.std():.2g} rows, and up to {np.abs(found.rows).max():.2g}"
    shifts = {"along the axis, in rows": found.rows}
    return Step(f"undid shifts along the axis {size}", RowShifts(reach, found.rows), shifts=shifts)
