"""Resample arrays: bin them, fill in missing samples, and shift them."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.ndimage

_SINC_REACH = 4
FEW_SLICES = 3  # Enough for a search that goes over them many times.
BINS = 32  # So many bins along a view keep its outline, and little of its noise.
FINE_BINS = 2 * BINS  # So many keep the outline of a small sample too.
FEWEST_VIEWS = 12  # Fewer change too much from one to the next to be compared, or to be searched for faults.
FEWEST_CELLS = 32  # Fewer do not tell a stripe or a shift from the object.
GAP = 3  # Views further apart than this many usual steps have a gap between them, which is not bridged.
FEWEST_SLICES = 8  # Fewer show nothing of how the object runs along the axis.


def binned(values: np.ndarray, most: int, axis: int) -> np.ndarray:
    """Average consecutive entries along an axis, to at most `most` bins of nearly equal size."""
    length = values.shape[axis]
    if length <= most:
        return values
    edges = np.linspace(0, length, most + 1).round().astype(int)
    values, dtype = np.moveaxis(values, axis, -1), values.dtype if values.dtype.kind == "f" else np.dtype(float)
    if values.flags.c_contiguous:  # `reduceat` is the fastest along the memory, and very slow across it.
        sums = np.add.reduceat(values, edges[:-1], -1, dtype)
        return np.moveaxis(sums / np.diff(edges).astype(dtype), -1, axis)
    return np.stack([np.add.reduce(values[..., a:b], -1, dtype) / (b - a) for a, b in pairwise(edges.tolist())], axis)


def spread_over(count: int, most: int) -> np.ndarray:
    """Return up to `most` of the indices below `count`, each in the middle of an equal share."""
    return np.unique(((np.arange(most) + 0.5) * count / most).astype(int))


def slices_of_most_variance(sinograms: np.ndarray) -> np.ndarray:
    """Return the few slices of (slices, views, cells) with the largest variance, in their own order."""
    variances = sinograms[:, spread_over(sinograms.shape[1], FEWEST_VIEWS)].var(axis=(1, 2), dtype=np.float64)
    return sinograms[np.sort(np.argsort(variances)[-FEW_SLICES:])]


def filled(values: np.ndarray, missing: np.ndarray | None = None, in_place: bool = False) -> np.ndarray:
    """Return (..., views, cells) with missing samples interpolated within their view. By default, those not finite.

    A view with no sample takes the nearest view that has some, and a sinogram with none is zero. With `in_place`,
    the result may be `values` itself.
    """
    missing = ~np.isfinite(values) if missing is None else missing
    if not missing.any():
        return values
    result, cells = values if in_place and values.flags.c_contiguous else values.copy(), values.shape[-1]
    flat, places = result.reshape(-1), np.flatnonzero(missing)
    opens_run = (np.diff(places, prepend=-2) > 1) | (places % cells == 0)
    run = np.cumsum(opens_run) - 1
    left, right = places[opens_run][run] - 1, places[np.roll(opens_run, -1)][run] + 1
    has_left, has_right = (left + 1) % cells != 0, right % cells != 0
    first, second = np.where(has_left, left, right) % flat.size, np.where(has_right, right, left)
    with np.errstate(invalid="ignore"):
        between = flat[first] + (flat[second] - flat[first]) * (places - left) / (right - left)
    flat[places] = np.where(has_left | has_right, between, 0)

    views = values.shape[-2]
    for sinogram, blank in zip(result.reshape(-1, views, cells), missing.all(-1).reshape(-1, views), strict=True):
        if blank.any() and not blank.all():
            sinogram[blank] = sinogram[nearest_of(np.flatnonzero(~blank), np.flatnonzero(blank))]
    return result


def nearest_of(present: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the nearest of the ascending numbers `present` to each of `wanted`."""
    return present[np.interp(wanted, present, np.arange(len(present))).round().astype(int)]


def cubic_weights(distances: Any) -> Any:
    """Return Keys' cubic, which is zero from a distance of 2. Numba can compile this for single numbers."""
    near = np.minimum(np.abs(distances), 2)
    inner, outer = (1.5 * near - 2.5) * near**2 + 1, ((2.5 - 0.5 * near) * near - 4) * near + 2
    return (near < 1) * inner + (near >= 1) * outer


def _sinc_taps(fractions: float | np.ndarray) -> np.ndarray:
    """Return the weights that move values by a fraction of a cell. A windowed sinc keeps edges and noise as sharp."""
    offsets = np.add.outer(fractions, np.arange(-_SINC_REACH, _SINC_REACH + 1))
    taps = np.sinc(offsets) * np.sinc(offsets / _SINC_REACH) * (np.abs(offsets) < _SINC_REACH)
    return taps / taps.sum(-1, keepdims=True)


def shifted(values: np.ndarray, distance: float) -> np.ndarray:
    """Move the last axis towards higher cells, and repeat its ends."""
    whole, cells = int(np.floor(distance)), values.shape[-1]
    moved = scipy.ndimage.correlate1d(values, _sinc_taps(distance - whole), axis=-1, mode="nearest")
    return moved[..., np.clip(np.arange(cells) - whole, 0, cells - 1)]


def shifted_views(sinograms: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Move each view of (slices, views, cells) by its own distance, as `shifted` does."""
    cells, wholes = sinograms.shape[-1], np.floor(distances).astype(int)
    taps = _sinc_taps(distances - wholes).astype(sinograms.dtype)
    sources = np.clip(np.arange(-_SINC_REACH, cells + _SINC_REACH) - wholes[:, None], 0, cells - 1)
    sources += cells * np.arange(len(distances))[:, None]
    result = np.empty_like(sinograms)
    for moved, sinogram in zip(result, sinograms, strict=True):
        windows = np.lib.stride_tricks.sliding_window_view(sinogram.take(sources), cells, axis=-1)
        np.einsum("vt,vtc->vc", taps, windows, out=moved)
    return result
