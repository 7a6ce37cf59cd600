"""Fit the angles that the file or the flags give to the views."""

import warnings

import numpy as np

from learnfbp.scans.readers import Angles
from learnfbp.system.checks import InputError, LearnFBPWarning

_FIX = "Give one for each view, with --angles or --angle-range."
_MOST_RADIANS = 2 * np.pi + 0.1  # Angles without a unit that span less are radians.
_STANDING = 0.05  # The motor stands if it moves by less than this share of its usual step.


def _without_rests(log: np.ndarray) -> np.ndarray:
    """Drop the entries at either end of a log during which the motor stood, for flats and darks."""
    steps = np.abs(np.diff(log))
    moving = np.flatnonzero(steps > _STANDING * np.median(steps)) if len(steps) else steps
    return log[moving[0] : moving[-1] + 2] if len(moving) else log


def _for_each_view(angles: Angles, shape: tuple[int, ...], numbers: np.ndarray | None) -> np.ndarray:
    values, (_, views, cells) = np.asarray(angles.values, np.float64), shape
    for candidate in (values, _without_rests(values)) if angles.is_log else (values,):
        if candidate.shape == (views,):
            return candidate
        if numbers is not None and candidate.shape == (numbers[-1] + 1,):
            return candidate[numbers]
    fix = "Pass --transpose." if values.size == cells else _FIX
    raise InputError(f"There are {values.size} angles for {views} views, in {angles.source}. {fix}")


def in_radians(angles: Angles, unit: str | None, shape: tuple[int, ...], numbers: np.ndarray | None) -> np.ndarray:
    """Return one angle for each view of a scan of `shape`.

    Args:
        angles: As they are stored.
        unit: The unit that the user gave, if any.
        shape: (slices, views, cells).
        numbers: The place of each view in a longer series, for all of which there may be angles.
    """
    values, unit = _for_each_view(angles, shape, numbers), unit or angles.unit
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(f"The angles in {angles.source} are all the same, or not all finite. {_FIX}")
    if unit is None and np.ptp(values) < _MOST_RADIANS:
        message = f"The angles span only {np.ptp(values):.3g}, so they are taken as radians."
        warnings.warn(f"{message} Pass --angle-unit to be sure.", LearnFBPWarning, stacklevel=4)
        unit = "radians"
    return values if unit == "radians" else np.radians(values)


def warn_about_gaps(numbers: np.ndarray) -> None:
    """Say that files of a numbered series are missing."""
    first = int(np.flatnonzero(np.diff(numbers) > 1)[0]) + 1
    warnings.warn(
        f"The numbered series has gaps: {numbers[-1] + 1 - len(numbers)} of {numbers[-1] + 1} files are missing, the "
        f"first after {first} files. The others keep their places in the turn.",
        LearnFBPWarning,
        stacklevel=4,
    )
