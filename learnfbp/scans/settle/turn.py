"""Tell how far a scan without angles has turned, from how its last views lead on to its first.

After a full circle they lead on as they are, and after a half circle mirrored. The step across that seam tells whether
the last view repeats the first.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.checks import InputError
from learnfbp.scans.noise import robust_size
from learnfbp.scans.resampling import binned, mirrored
from learnfbp.scans.settle.decision import Decision
from learnfbp.scans.settle.mirror import mirror_axis

_FEWEST_VIEWS = 24  # Fewer change too much from one to the next to show a seam.
_MOST_CELLS = 512
_MOST_PAIRS = 64
_FAR = 12  # Views count as far apart at a twelfth of the scan,
_NEAR = 60  # and their motion is taken over a sixtieth.
_CHANGING = 3  # Views change if far ones differ by this multiple of what neighbours do, in power.
_STILL = 1e-6  # Or of this share of their variance, for data without noise.
_DISORDER = 30  # Views are out of order if neighbours differ by this multiple of their noise, and far ones no more.
_CLOSE = 0.5  # A seam is closed if its views differ by this share of what far ones do,
_REVERSED, _ALIKE = -0.3, 0.8  # and the motions at its sides do not correlate below the first, or do above the second.
_STEADY = 0.6  # A motion stands out of the noise if it correlates with the next by this much.
_OPEN, _TOUCHING, _CLOSED = range(3)  # Views touch if they are close but turn back, as symmetry makes them do.
_ROUND_COUNT = 2.0  # The log-odds that 181 views include the last, and half those that 180 do not.
_LEAST_GAP_ERROR = 0.2  # In steps. The linear model of the motion is no better.
_FIX = "Give the angles with --angles FILE or --angle-range FIRST LAST."


class Turn(NamedTuple):
    """The angle of a half or a full circle, and whether the last view lies at its end."""

    span: float
    includes_end: bool

    def angles(self, count: int) -> np.ndarray:
        """Return evenly spaced angles from zero."""
        return np.arange(count) * self.span / (count - self.includes_end)


class _Seam(NamedTuple):
    """How well the views lead on across a seam, and its width in steps with the standard error of that."""

    fit: int
    gap: float = 1.0
    error: float = np.inf


def _change(views: np.ndarray, lag: int) -> float:
    return float(np.mean((views[:, lag:] - views[:, :-lag]) ** 2))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def _seam(before: np.ndarray, after: np.ndarray, smoothing: float, is_mirrored: bool) -> _Seam:
    """Judge how (slices, views, cells) `after` continues `before`."""
    before, after = (views - views.mean(-1, keepdims=True) for views in (before, after))
    count, jump = before.shape[1], after[:, 0] - before[:, -1]
    near = max(1, count // _NEAR)
    motion = _correlation(before[:, -1] - before[:, -1 - near], after[:, near] - after[:, 0])
    is_close = np.mean(jump**2) <= _CLOSE * _change(before, count // _FAR)
    if not ((is_close and motion > _REVERSED) or motion > _ALIKE):
        return _Seam(_TOUCHING if is_close else _OPEN)

    # The jump is the gap times the step. Both are weighted by the motion in other views, whose noise is their own.
    step = (before[:, -1] - before[:, -2] + after[:, 1] - after[:, 0]) / 2
    weights = before[:, -3] - before[:, -4 - near] + after[:, 3 + near] - after[:, 2]
    residual = jump
    if is_mirrored:  # An error of the axis shifts the view, and must not count as motion.
        shift = np.gradient(before[:, -1] + after[:, 0], axis=-1)
        shift = shift / np.maximum(np.linalg.norm(shift, axis=-1, keepdims=True), 1e-300)
        weights, residual, step = (one - shift * (one * shift).sum(-1, keepdims=True) for one in (weights, jump, step))
    unit = np.vdot(weights, step)
    if not unit > 0:
        return _Seam(_CLOSED)
    gap = np.vdot(weights, jump) / unit
    noise = np.std(residual - gap * step) * np.sqrt(4 * smoothing)  # Smoothing ties that many cells together.
    return _Seam(_CLOSED, float(gap), float(noise * np.linalg.norm(weights) / unit))


def _moves_steadily(views: np.ndarray) -> bool:
    """Tell whether the motion at both ends stands so far out of the noise that a closed seam would have shown."""
    near = max(1, views.shape[1] // _NEAR)
    ends = (np.diff(end[:, : 2 * near + 1 : near], axis=1) for end in (views, views[:, ::-1]))
    return all(_correlation(motions[:, 0], motions[:, 1]) > _STEADY for motions in ends)


def _half_seam(views: np.ndarray, smoothing: float) -> _Seam:
    axis = mirror_axis(views[:, -1], views[:, 0]).axis
    if np.isnan(axis):  # Something that stands still may spoil the views' values, but not their motion.
        near = max(1, views.shape[1] // _NEAR)
        axis = mirror_axis(views[:, -1] - views[:, -1 - near], views[:, near] - views[:, 0]).axis
    if np.isnan(axis):
        return _Seam(_OPEN)
    after, overlap = mirrored(views, axis)
    return _seam(views[..., overlap], after[..., overlap], smoothing, is_mirrored=True)


def halves_mirror(views: np.ndarray) -> bool:
    """Tell whether the second half of (slices, views, cells) mirrors the first, while a view does not mirror itself."""
    half = views.shape[1] // 2
    if half < _FEWEST_VIEWS // 4:
        return False
    picked = np.arange(0, half, max(1, half // _MOST_PAIRS))
    mean = views.mean(1, keepdims=True)  # What stands still mirrors itself over any range.
    first, second = ((views[:, some] - mean).sum(0) for some in (picked, picked + half))
    is_moving = first.var() > _STILL * mean.var()
    return bool(is_moving and mirror_axis(first, second).error < 0.5 and not mirror_axis(first, first).error < 0.5)


def _widths_say_full(views: np.ndarray) -> bool:
    """Decide for an object that looks alike from both sides: its width swings once in a half circle."""
    cells = np.arange(views.shape[-1]) - (views.shape[-1] - 1) / 2
    swings = np.abs(np.fft.rfft(views.sum(0) @ cells**2))
    return bool(swings[2] > 10 * swings[1] and swings[2] > 1e-3 * swings[0])


def _includes_end(seam: _Seam, count: int) -> bool:
    prior = _ROUND_COUNT if count % 10 == 1 else -2 * _ROUND_COUNT
    return (0.5 - min(max(seam.gap, 0), 1)) / max(seam.error, _LEAST_GAP_ERROR) ** 2 + prior > 0


def settle_turn(sample: np.ndarray, is_fan: bool) -> Decision[Turn]:
    """Decide from evenly spaced (slices, views, cells), and stop if they are neither a half nor a full circle."""
    count = sample.shape[1]
    assumed = Decision(Turn(np.pi, False), "That is assumed, since the data does not tell")
    if count < _FEWEST_VIEWS:
        return assumed
    coarse = binned(sample, _MOST_CELLS, 2).astype(np.float64)
    coarse /= np.abs(coarse).max() or 1
    smoothing = max(1.0, np.pi * coarse.shape[-1] / 2 / count)  # As far as the rim moves in a step.
    views = scipy.ndimage.gaussian_filter1d(coarse, smoothing, mode="nearest")
    level = views - views.mean(-1, keepdims=True)
    neighbours, far = _change(level, 1), _change(level, count // _FAR)
    if far <= max(_CHANGING * neighbours, _STILL * level.var()) and not halves_mirror(views):
        noise = robust_size(np.diff(np.diff(coarse, axis=1), 2)) ** 2 / 6 / (2 * np.sqrt(np.pi) * smoothing)
        if (
            count >= 2 * _FEWEST_VIEWS
            and neighbours > max(_DISORDER * noise, _STILL * level.var())
            and far < 1.2 * neighbours
        ):
            raise InputError(f"There are no angles, and the views are not in the order of a turn. {_FIX}")
        return assumed

    full = _seam(views, views, smoothing, is_mirrored=False)
    half = _Seam(_OPEN) if is_fan else _half_seam(views, smoothing)
    if not is_fan and halves_mirror(views):
        is_full = True
    elif full.fit != half.fit:
        is_full = full.fit > half.fit
    elif full.fit != _OPEN:
        is_full = _widths_say_full(views)
    elif not _moves_steadily(level):
        return assumed
    else:
        kind = "a full circle" if is_fan else "a half or a full circle"
        raise InputError(
            f"There are no angles, and the views are not {kind}: the last do not lead on to the first. {_FIX}"
        )
    turn = Turn(2 * np.pi if is_full else np.pi, _includes_end(full if is_full else half, count))
    return Decision(turn, f"The views show a {'full' if is_full else 'half'} circle")
