"""Find the rotation axis, and how it moves from slice to slice.

Opposite views mirror each other about the axis. A full circle has many such pairs. A half circle has one, at its seam,
which must be extrapolated. There the centre of mass helps: if the object stays in view, it lies at axis + a cos(angle)
+ b sin(angle).
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.estimation import is_truncated
from learnfbp.geometry import ParallelGeometry
from learnfbp.scans.alignment.mirror import EXACT, FAILED, Estimate, mirror_axis
from learnfbp.scans.alignment.orbit import is_full_circle
from learnfbp.scans.noise import SIGMAS, TRIED_VIEWS, robust_size
from learnfbp.scans.resampling import GAP
from learnfbp.system.checks import InputError

_FEWEST_VIEWS, _FEWEST_CELLS = 4, 16
_EXTRAPOLATION_ERROR = 0.02  # As a share of the distance that the object's rim moves over the extrapolated angle.
_AIR_CELLS = 5  # At each end, for the level of air.
_SHADOW = 0.02  # The object's shadow is where the mean view is above this share of its peak.
_STEADY_MASS = 3  # The centre of mass is used only if the mass is this many times its own standard deviation.
# In cells. Beam hardening and uneven air bias the centre of mass by about this much.
_MASS_ERROR = 0.2
_WIDEST_STRIPE = 0.1  # As a share of the detector's width.
SAME_AXIS = 0.5  # Axes within this many cells give much the same image. A smaller error or tilt does not count.
_MOST_ERROR_SHARE = 1e-3  # On a large detector, an axis is found if it is known to this share of all cells.
_LEAST_SLICES = 3
_SHARED_SLOPE = 0.6  # Without any one slice, this share of the slope remains.


class Axis(NamedTuple):
    """The rotation axis on the detector: at `cell` in the slice `middle`, and `slope` cells further in each next.

    If the detector `is_turned` (rolled in its plane), its rows also cross the slices, with the same slope.
    """

    cell: float
    middle: float = 0.0
    slope: float = 0.0
    is_turned: bool = False

    def at(self, number: float) -> float:
        """Return the cell in one slice."""
        return self.cell + self.slope * (number - self.middle)


class Opposites(NamedTuple):
    """Views (pairs, cells), their opposite views, and the angle over which the pairs were extrapolated."""

    first: np.ndarray
    second: np.ndarray
    shortfall: float


def _arc(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct angles, ascending from zero after their widest gap, and a view at each."""
    turned, order = np.unique(angles % (2 * np.pi), return_index=True)
    start = (int(np.diff(turned, append=turned[0] + 2 * np.pi).argmax()) + 1) % len(turned)
    return (np.roll(turned, -start) - turned[start]) % (2 * np.pi), np.roll(order, -start)


def views_near_seam(angles: np.ndarray) -> np.ndarray | None:
    """Return the few views from which `opposite_views` makes one pair: the first, and those a half circle on."""
    turned, order = _arc(angles)
    if len(turned) < 2 * _FEWEST_VIEWS or np.pi - turned[-1] > GAP * np.median(np.diff(turned)):
        return None
    opposite = min(int(np.searchsorted(turned, np.pi)), len(turned) - 1)
    return order[[0, 1, opposite // 2, opposite - 1, opposite]]  # The middle one shows which way the scan turns.


def opposite_views(sinograms: np.ndarray, angles: np.ndarray) -> Opposites | None:
    """Pair the views of (slices, views, cells), if they reach about a half circle."""
    turned, order = _arc(angles)
    shortfall = np.pi - turned[-1]
    if len(turned) < _FEWEST_VIEWS or shortfall > GAP * np.median(np.diff(turned)):
        return None

    def view_at(angle: float) -> np.ndarray:
        index = int(np.clip(np.searchsorted(turned, angle), 1, len(turned) - 1))
        share = (angle - turned[index - 1]) / (turned[index] - turned[index - 1])
        return (1 - share) * sinograms[:, order[index - 1]] + share * sinograms[:, order[index]]

    targets = turned[turned <= -shortfall] if shortfall <= 0 else np.array([-shortfall / 2])
    targets = targets[:: max(1, len(targets) // TRIED_VIEWS)]
    first, second = (np.concatenate([view_at(angle + turn) for angle in targets]) for turn in (0, np.pi))
    return Opposites(first, second, max(shortfall, 0))


def _centre_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> Estimate:
    """Fit axis + a cos(angle) + b sin(angle) to the centres of mass of (views, cells)."""
    if len(angles) < _FEWEST_VIEWS or is_truncated(torch.from_numpy(sinogram)):
        return FAILED
    cells = np.arange(sinogram.shape[1])
    profile = scipy.ndimage.gaussian_filter1d(sinogram.mean(0), 1)
    # Cells far from the axis weigh heavily, so subtract the level of air, and use only cells near the shadow.
    air = min(np.median(profile[:_AIR_CELLS]), np.median(profile[-_AIR_CELLS:]), key=abs)
    shadow = np.flatnonzero(np.abs(profile - air) >= _SHADOW * np.abs(profile - air).max())
    margin = 2 + (shadow[-1] - shadow[0]) // 8
    weights = (sinogram - air) * ((cells >= shadow[0] - margin) & (cells <= shadow[-1] + margin))
    mass = weights.sum(1)
    if not np.abs(mass.mean()) > _STEADY_MASS * mass.std():
        return FAILED
    centres = weights @ cells / mass
    swing = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    solver = np.linalg.pinv(swing)
    scatter = (centres - swing @ solver @ centres).std() * np.sqrt(len(angles) / (len(angles) - 3))
    return Estimate(solver[0] @ centres, np.hypot(scatter * np.linalg.norm(solver[0]), _MASS_ERROR))


def _from_opposites(sinograms: np.ndarray, angles: np.ndarray) -> Estimate:
    if (opposites := opposite_views(sinograms, angles)) is None:
        return FAILED
    axis, error = mirror_axis(opposites.first, opposites.second)
    rim_moves = opposites.shortfall * sinograms.shape[-1] / 2
    return Estimate(axis, np.hypot(error, _EXTRAPOLATION_ERROR * rim_moves))


def _mirrored(sinograms: np.ndarray, angles: np.ndarray) -> Estimate:
    estimates = [_from_opposites(sinograms, angles)]
    if estimates[0].error > EXACT:
        # Stripes do not mirror each other. Removing them also removes the object's round parts, so try both.
        means = sinograms.mean(1, keepdims=True)
        stripes = means - scipy.ndimage.gaussian_filter1d(means, _WIDEST_STRIPE * means.shape[-1], mode="nearest")
        estimates.append(_from_opposites(sinograms - stripes, angles))
    return min(estimates, key=lambda one: one.error)


def _parallel_axis(sinograms: np.ndarray, angles: np.ndarray) -> Estimate:
    estimates = [_mirrored(sinograms, angles)]
    if estimates[0].error > _MASS_ERROR:
        estimates.append(_centre_of_mass(sinograms.sum(0, dtype=np.float64), angles))
    return min(estimates, key=lambda one: one.error)


def _short_fan_axis(sinograms: np.ndarray, angles: np.ndarray, pitch: float) -> Estimate:
    """Find the axis of a fan's short scan, by rebinning to parallel views whose opposites mirror each other.

    An arc of 180 degrees + 2 g has opposite rays for the fan angles within g. A wrong starting axis only adds a
    constant to all parallel angles, so two rounds are enough.
    """
    (turned, order), cells = _arc(angles), np.arange(sinograms.shape[-1])
    found = Estimate(cells.mean(), np.inf)
    for _ in range(2):
        fan = np.arctan((cells - found.axis) * pitch)
        kept = cells[np.abs(fan) <= (turned[-1] - np.pi) / 2]
        if len(kept) < _FEWEST_CELLS:
            return FAILED
        first, last = -fan[kept[0]], turned[-1] - fan[kept[-1]]
        parallel = np.linspace(first, last, len(turned))
        places = np.interp(parallel[:, None] + fan[kept], turned, np.arange(len(turned)))
        below = np.minimum(places.astype(int), len(turned) - 2)
        before, after = sinograms[:, order[below], kept], sinograms[:, order[below + 1], kept]
        axis, error = _mirrored(before + (places - below) * (after - before), parallel)
        if not np.isfinite(error):
            return found if np.isfinite(found.error) else FAILED
        found = Estimate(kept[0] + axis, error)
    return found


def _fan_axis(sinograms: np.ndarray, angles: np.ndarray, pitch: float) -> Estimate:
    """Find the axis of a fan's full circle, from the symmetry of the mean view and from the rays measured twice.

    The mean view has little detail and may be symmetric about another cell too. So the rays win if the two disagree.
    """
    means = ParallelGeometry(1, angles / 2).view_weights() @ sinograms
    by_mean, (turned, order), cells = mirror_axis(means, means), _arc(angles), np.arange(sinograms.shape[-1])
    parallel, by_rays = 2 * np.pi * np.arange(TRIED_VIEWS) / TRIED_VIEWS, Estimate(cells.mean(), np.inf)
    for _ in range(2):  # As for a short scan.
        sources = (parallel[:, None] + np.arctan((cells - by_rays.axis) * pitch)) % (2 * np.pi)
        places = np.interp(sources, np.append(turned, 2 * np.pi), np.arange(len(turned) + 1))
        before, after = (sinograms[:, order[(places.astype(int) + step) % len(order)], cells] for step in (0, 1))
        views = before + places % 1 * (after - before)
        halves = np.split(views - views.mean(1, keepdims=True), 2, axis=1)
        if not np.isfinite((by_rays := mirror_axis(*map(np.concatenate, halves))).error):
            return by_mean
    is_same = abs(by_mean.axis - by_rays.axis) <= max(SAME_AXIS, SIGMAS * by_rays.error)
    return min(by_mean, by_rays, key=lambda one: one.error) if is_same else by_rays


def estimate_axis(sinograms: np.ndarray, angles: np.ndarray, pitch: float = 0.0) -> Estimate:
    """Return one axis for all of (slices, views, cells), or `FAILED`. `pitch` is the angle between a fan's rays."""
    if not pitch:
        found = _parallel_axis(sinograms, angles)
    else:
        found = (_fan_axis if is_full_circle(angles) else _short_fan_axis)(sinograms, angles, pitch)
    return found if 0 <= found.axis <= sinograms.shape[-1] - 1 else FAILED


def is_sure(found: Estimate, cells: int) -> bool:
    """Tell whether an axis is known well enough for a sharp image."""
    return found.error < max(SAME_AXIS, _MOST_ERROR_SHARE * cells)


def tilted_axis(numbers: np.ndarray, estimates: list[Estimate], middle: float) -> Axis | None:
    """Fit a line through the axes of the slices `numbers`. Return None unless it clearly slopes."""
    cells, errors = np.array(estimates).T
    is_good = np.isfinite(errors) & (errors <= max(_MASS_ERROR, SIGMAS * errors.min()))
    numbers, cells, errors = (values[is_good] for values in (numbers, cells, errors))
    if len(numbers) < _LEAST_SLICES:
        return None
    # The median of the slopes of all pairs is Theil and Sen's line, which a few wrong axes do not move.
    first, second = np.triu_indices(len(numbers), 1)
    residuals = cells - numbers * np.median((cells[second] - cells[first]) / (numbers[second] - numbers[first]))
    residuals -= np.median(residuals)
    scatter = max(float(robust_size(residuals)), float(np.median(errors)), 1e-3)
    numbers, cells = (values[np.abs(residuals) <= SIGMAS * scatter] for values in (numbers, cells))
    if len(numbers) < _LEAST_SLICES:
        return None
    slope, cell = np.polyfit(numbers - middle, cells, 1)
    error = scatter / np.linalg.norm(numbers - numbers.mean())
    # The slope must not rest on a single slice.
    others = [np.delete([numbers, cells], index, axis=1) for index in range(len(numbers))]
    is_shared = all(np.polyfit(some[0], some[1], 1)[0] / slope > _SHARED_SLOPE for some in others) if slope else False
    is_clear = is_shared and abs(slope) * np.ptp(numbers) >= SAME_AXIS and abs(slope) >= SIGMAS * error
    return Axis(round(float(cell), 2), middle, float(slope)) if is_clear else None


FAILURE = "The search for the rotation axis failed. Check the angles, and give the axis with --axis."


def find_axis(sinograms: Tensor, angles: np.ndarray | tuple[float, ...]) -> float:
    """Return the cell onto which the rotation axis projects, for parallel-beam sinograms (..., views, cells).

    Args:
        sinograms: Line integrals. All of them share one axis.
        angles: The angle of each view, in radians.

    Returns:
        The cell, counted from 0 at the middle of the first, to two decimals.

    Raises:
        InputError: If the data does not show the axis to half a cell, or to a thousandth of a large detector.
    """
    angles = np.asarray(angles, np.float64)
    views, cells = sinograms.shape[-2:]
    if angles.shape != (views,):
        raise InputError(f"There are {angles.size} angles for {views} views. Give one for each view.")
    found = estimate_axis(sinograms.detach().cpu().double().reshape(-1, views, cells).numpy(), angles)
    if not is_sure(found, cells):
        raise InputError(FAILURE)
    return round(float(found.axis), 2)
