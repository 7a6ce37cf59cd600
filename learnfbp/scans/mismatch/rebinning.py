"""Rebin the rays of a fan to parallel views. Each ray keeps its cell, so only the angle is interpolated."""

import numpy as np
import scipy.sparse

from learnfbp.scans.resampling import GAP


def _along_the_orbit(angles: np.ndarray) -> np.ndarray:
    """Return angles that sort the views along the orbit: unwrapped, or modulo 2 pi if the steps are large."""
    unwrapped = np.unwrap(angles)
    steps = np.abs(np.diff(unwrapped))
    return unwrapped if len(steps) and np.median(steps) < np.pi / 4 else angles % (2 * np.pi)


def _closed(sources: np.ndarray, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a full circle at both ends with its own views."""
    half_step = np.median(np.diff(sources)) / 2
    before, after = sources - 2 * np.pi < sources[0] - half_step, sources + 2 * np.pi > sources[-1] + half_step
    longer = np.concatenate([sources[before] - 2 * np.pi, sources, sources[after] + 2 * np.pi])
    return longer, np.concatenate([views[before], views, views[after]])


def parallel_sorting(angles: np.ndarray, fan: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Return the angles of the parallel views that a fan has measured whole, and the matrix that makes those views.

    `fan` has the angle of each cell's ray. The matrix maps flattened (views, cells) to the same for parallel views.
    """
    sources, views = np.unique(_along_the_orbit(angles), return_index=True)
    cells, parallel = len(fan), sources
    if len(sources) > 1 and abs(np.ptp(sources) - 2 * np.pi) <= GAP * np.median(np.diff(sources)):
        sources, views = _closed(sources, views)
    steps = np.diff(sources)
    places = np.interp(parallel[:, None] + fan, sources, np.arange(len(sources)), left=np.nan, right=np.nan)
    is_whole = np.isfinite(places).all(axis=1) & (len(sources) >= 4)
    if is_whole.any():
        before = np.minimum(places[is_whole].astype(int), len(steps) - 1)
        is_whole[is_whole] = (steps[before] <= GAP * np.median(steps)).all(axis=1)
    parallel, places = parallel[is_whole], places[is_whole]

    # Lagrange's cubic through the four nearest views.
    nodes = np.clip(places.astype(int) - 1, 0, len(sources) - 4)[..., None] + np.arange(4)
    distances = (parallel[:, None] + fan)[..., None] - sources[nodes]
    weights = np.ones(nodes.shape)
    for own in range(4):
        for other in set(range(4)) - {own}:
            weights[..., own] *= distances[..., other] / (distances[..., other] - distances[..., own])
    columns = views[nodes] * cells + np.arange(cells)[:, None]
    entries = (weights.ravel().astype(np.float32), columns.ravel(), np.arange(0, weights.size + 1, 4))
    return parallel, scipy.sparse.csr_array(entries, shape=(places.size, len(angles) * cells))
