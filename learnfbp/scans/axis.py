"""Find the rotation axis.

Opposite views mirror each other about the axis. A full circle has many such pairs. A half circle has one, at its seam,
which must be extrapolated; there the centre of mass helps, which swings about the axis if the object stays in view.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
import torch
from torch import Tensor

from learnfbp.checks import InputError
from learnfbp.filters.noise import is_truncated


class _Estimate(NamedTuple):
    axis: float
    error: float  # Roughly a standard error, in cells.


_FAILED = _Estimate(np.nan, np.inf)


def _mirror_axis(first: np.ndarray, second: np.ndarray) -> _Estimate:
    """Find the cell about which the rows of `second` mirror those of `first`, anywhere on the detector."""
    cells, smoothing = first.shape[1], max(1.0, first.shape[1] / 400)
    first, second = (scipy.ndimage.gaussian_filter1d(rows - first.mean(), smoothing) for rows in (first, second))

    def overlap(rows: np.ndarray) -> np.ndarray:  # Entry n sums the cells j that have a partner n - j.
        return scipy.signal.fftconvolve(rows, np.ones((1, cells)), axes=1)

    counts, squares = overlap(np.ones((1, cells)))[0], overlap((first**2 + second**2).sum(0, keepdims=True))[0]
    mismatch = squares - 2 * scipy.signal.fftconvolve(first, second, axes=1).sum(0)
    contrast = squares - (overlap(first + second) ** 2).sum(0) / (2 * counts)
    # Air mirrors air about any cell, so an overlap must hold some of the object.
    cost = (mismatch + 1e-4 * contrast.max()) / np.maximum(contrast, 1e-300)
    cost[counts < max(8, cells / 20)] = np.inf
    best = int(cost.argmin())
    if not contrast.max() > 0 or cost[best] > 0.3 or not np.isfinite(cost[best - 1 : best + 2]).all():
        return _FAILED
    below, here, above = (mismatch / counts)[best - 1 : best + 2]
    curvature = below - 2 * here + above
    if curvature <= 0:
        return _FAILED
    independent = counts[best] * len(first) / (4 * smoothing)
    shift = np.clip((below - above) / (2 * curvature), -1, 1)
    return _Estimate((best + shift) / 2, np.sqrt(2 * max(here, 0) / curvature / independent) / 2)


def _opposite_views(sinograms: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return views, their opposites, and the angle over which those had to be extrapolated."""
    turned, order = np.unique(angles % (2 * np.pi), return_index=True)
    gaps = np.diff(turned, append=turned[0] + 2 * np.pi)
    start, step = int(gaps.argmax()) + 1, float(np.median(gaps))
    order = np.roll(order, -start)
    turned = (np.roll(turned, -start) - turned[start % len(turned)]) % (2 * np.pi)
    shortfall = np.pi - turned[-1]
    if len(turned) < 4 or shortfall > 3 * step:
        return None

    def view_at(angle: float) -> np.ndarray:
        index = int(np.clip(np.searchsorted(turned, angle), 1, len(turned) - 1))
        share = (angle - turned[index - 1]) / (turned[index] - turned[index - 1])
        return (1 - share) * sinograms[:, order[index - 1]] + share * sinograms[:, order[index]]

    targets = turned[turned <= -shortfall] if shortfall <= 0 else np.array([-shortfall / 2])
    targets = targets[:: max(1, len(targets) // 64)]
    first, second = (np.concatenate([view_at(angle + turn) for angle in targets]) for turn in (0, np.pi))
    return first, second, max(shortfall, 0)


def _centre_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> _Estimate:
    if len(angles) < 4 or is_truncated(torch.from_numpy(sinogram)):
        return _FAILED
    cells = np.arange(sinogram.shape[1])
    profile = scipy.ndimage.gaussian_filter1d(sinogram.mean(0), 1)
    # Air has a long lever, so its offset is removed, and its noise is cut off with a wide margin.
    air = min(np.median(profile[:5]), np.median(profile[-5:]), key=abs)
    shadow = np.flatnonzero(np.abs(profile - air) >= 0.02 * np.abs(profile - air).max())
    margin = 2 + (shadow[-1] - shadow[0]) // 8
    weights = (sinogram - air) * ((cells >= shadow[0] - margin) & (cells <= shadow[-1] + margin))
    mass = weights.sum(1)
    if not np.abs(mass.mean()) > 3 * mass.std():
        return _FAILED
    design, centres = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1), weights @ cells / mass
    solver = np.linalg.pinv(design)
    scatter = (centres - design @ solver @ centres).std() * np.sqrt(len(angles) / (len(angles) - 3))
    return _Estimate(solver[0] @ centres, scatter * np.linalg.norm(solver[0]))


def find_axis(sinograms: Tensor, angles: np.ndarray | tuple[float, ...]) -> float:
    """Return the cell onto which the rotation axis projects, for parallel-beam sinograms (..., views, cells).

    Raises:
        InputError: If the data does not show the axis to about half a cell.
    """
    angles = np.asarray(angles, np.float64)
    views, cells = sinograms.shape[-2:]
    if angles.shape != (views,):
        raise InputError(f"There are {angles.size} angles for {views} views. Give one for each view.")
    data = sinograms.detach().cpu().double().reshape(-1, views, cells).numpy()
    estimates = [_centre_of_mass(data.sum(0), angles)]
    if opposites := _opposite_views(data, angles):
        axis, error = _mirror_axis(*opposites[:2])
        # Extrapolation errs by a small part of the distance that the object's rim moves.
        estimates.append(_Estimate(axis, np.hypot(error, 0.02 * opposites[2] * cells / 2)))
        if estimates[1].error < 0.1:  # The centre of mass has errors that its scatter does not show: beam hardening.
            del estimates[0]
    axis, error = min(estimates, key=lambda estimate: estimate.error)
    if not (error < 0.5 and 0 <= axis <= cells - 1):
        raise InputError("The search for the rotation axis failed. Check the angles, and give the axis with --axis.")
    return round(float(axis), 2)


def looks_like_full_circle(sinograms: Tensor) -> bool:
    """Tell whether the second half of the views mirrors the first, while the views do change."""
    data = sinograms.double().sum(0).numpy()
    half = len(data) // 2
    step = max(1, half // 64)
    moving = data - data.mean(0)  # What stands still mirrors itself over any range.
    is_moving = moving.var() > 1e-3 * data.var()
    return bool(half > 3 and is_moving and _mirror_axis(moving[:half:step], moving[half : 2 * half : step]).error < 0.5)
