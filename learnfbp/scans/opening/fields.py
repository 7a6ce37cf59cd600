"""Flats and darks: from another file, or from among the projections, where nothing marks them."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnfbp.geometry import MAX_VIEWS
from learnfbp.scans.readers import Request, read_contents
from learnfbp.scans.readers.stored import Stored
from learnfbp.scans.resampling import BINS, binned, filled
from learnfbp.system.checks import InputError, require_memory, whole_number
from learnfbp.system.files import PathLike

_JUMP = 8  # A run of frames ends where the next differs by this multiple of the usual change,
_LEAST_JUMP = 0.01  # and by this share of the brightest count.
_MOST_FIELDS = 0.5  # At most this share of a series is flats and darks.
_DARK = 0.25  # A dark lies below this share of the brightest count everywhere, and below the mean of the projections.
# A flat lies nowhere below this share of the projections, and where those see air it is at most this multiple of them.
_BELOW_FLAT, _ABOVE_AIR = 0.9, 2
_BYTES_A_VALUE = 64  # The memory for each value of one row of the flats, while they are examined.


def fields_from(path: PathLike, role: str) -> Stored:
    """Open the `flats` or `darks` of another file: those that it marks so, or else all that it holds."""
    contents = read_contents(Path(path), Request(role=role))
    frames = getattr(contents, role)
    if frames is None and contents.data is not None and (contents.flats or contents.darks):
        views, others = contents.data, contents.flats or contents.darks
        if others and views.shape[0] > 4 * others.shape[0] and contents.angles and np.ptp(contents.angles.values) > 0:
            raise InputError(f"{path} is a scan that has no {role}. Pass --{role} with a file that has some.")
    if (frames := frames or contents.data) is None:
        raise InputError(f"{path} has no {role}. Pass --{role} with a file that has some.")
    return frames


def as_fields(frames: Stored | None, shape: tuple[int, ...], transpose: bool, role: str) -> Stored | None:
    """Return flats or darks as (slices, frames, cells), for a scan of `shape`."""
    if frames is None or 0 in frames.shape:
        return None
    given, (slices, _, cells) = frames.shape, shape
    count = math.prod(given) // (slices * cells)
    whole_number(f"The number of {role}", max(count, 1), 1, MAX_VIEWS)
    require_memory(_BYTES_A_VALUE * count * cells, f"One row of the {role}", "Keep fewer of them.")
    if transpose and len(given) > 1:
        frames = frames.transposed(*range(len(given) - 2), len(given) - 1, len(given) - 2)
    while len(frames.shape) < 3:
        frames = frames.with_axis(len(frames.shape) - 1 if slices == 1 else 0)
    if frames.shape[1:] != (slices, cells):
        raise InputError(f"The {role} have shape {given}, and a projection is {slices} x {cells}. Give matching ones.")
    return frames.transposed(1, 0, 2)


class Sorted(NamedTuple):
    """The numbers of the frames of each kind in one series."""

    views: np.ndarray
    flats: np.ndarray
    darks: np.ndarray


def sort_frames(sample: np.ndarray) -> Sorted | None:
    """Find runs of flats and darks in the raw (slices, frames, cells) of one series. Return None if it has no flats."""
    frames = binned(filled(sample), BINS, 2).swapaxes(0, 1).reshape(sample.shape[1], -1).astype(np.float64)
    if frames.min() < 0 or len(frames) < BINS:
        return None
    changes = np.abs(np.diff(frames, axis=0)).mean(1)
    jump = max(_JUMP * np.median(changes), _LEAST_JUMP * frames.max())
    runs = np.split(np.arange(len(frames)), np.flatnonzero(changes > jump) + 1)
    views = frames[max(runs, key=len)]
    usual, brightest = views.mean(0), np.quantile(views, 0.9, axis=0)
    depth = 1 - np.median(views.min(1) / np.maximum(brightest.max(), 1e-30))

    def is_dark(run: np.ndarray) -> bool:
        return bool(frames[run].max() < min(_DARK * brightest.max(), usual.mean()))

    def is_flat(run: np.ndarray) -> bool:
        passed = usual / np.maximum(frames[run].mean(0), 1e-30)
        # Projections under a brighter beam are brighter by the same factor everywhere. Flats lack the shadow.
        shadow = 1 - passed.min() / max(passed.max(), 1e-30)
        is_steady = np.abs(frames[run] - frames[run].mean(0)).mean() <= jump
        is_bright = passed.max() < 1 / _BELOW_FLAT and (frames[run] >= _BELOW_FLAT * brightest).all()
        return bool(is_bright and shadow > depth / 4 and is_steady)

    darks, flats = (np.concatenate([[], *filter(test, runs)]).astype(int) for test in (is_dark, is_flat))
    if not len(flats) or len(flats) + len(darks) > _MOST_FIELDS * len(frames):
        return None
    if not len(darks) and (frames[flats].mean(0) / np.maximum(brightest, 1e-30)).min() > _ABOVE_AIR:
        return None  # Line integrals whose beam was blocked.
    return Sorted(np.setdiff1d(np.arange(len(frames)), [*flats, *darks]), flats, darks)
