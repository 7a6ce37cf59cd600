"""The fixed pattern of a cone's panel: small errors that differ at random from pixel to pixel.

The mean over the views is a smooth image of the object plus that pattern, so this is the denoising of an image whose
noise is white and of known size. It is done by shrinking cosine transforms in sliding windows (Yaroslavsky 1996).
A round edge of the object goes on from row to row, so it stands out of the pattern, and stays.
An edge that moves lies elsewhere in each quarter of the scan, so the means of the quarters show the pattern beneath it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from learnfbp.scans.corrections.operation import Blending
from learnfbp.scans.corrections.rings.flats_warning import about_the_flats
from learnfbp.scans.corrections.rings.removal import GROUPS, LEAST_ARC
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.noise import SIGMAS, robust_size
from learnfbp.scans.resampling import FEWEST_CELLS

_ROWS, _CELLS = 7, 10  # Of a window.
_FINE = slice(2, None), slice(4, None)  # The coefficients of a window that hold little of the object.
_CHANGES = 6  # Cosines over the views: the mean, a drift, and four that measure the noise and the moving object.
_PATTERN = 4.4  # A coefficient is all pattern while its local power is below this multiple of the pattern's.
_PARTS = 4  # Of the scan. Their means are searched too, unless the pattern drifts.
_NEARBY = 11  # The local power is a mean over so many windows in a row.


@lru_cache
def _cosines(count: int, most: int) -> np.ndarray:
    """Return the first rows of the orthonormal cosine transform of `count` values."""
    return scipy.fft.idct(np.eye(most, count, dtype=np.float32), norm="ortho")


def _windows(images: np.ndarray) -> np.ndarray:
    """Return the transforms of all windows in some images, as (images, top rows, _ROWS, first cells, _CELLS)."""
    columns = _cosines(_ROWS, _ROWS) @ sliding_window_view(images, _ROWS, axis=1).swapaxes(2, 3)
    return sliding_window_view(columns, _CELLS, axis=3).copy() @ _cosines(_CELLS, _CELLS).T


def _pattern_in_row(images: np.ndarray, row: int, size: float) -> np.ndarray:
    """Return one row of the white pattern that some images share. Each window must hold that row."""
    windows, most = _windows(images), _PATTERN * size**2
    power = scipy.ndimage.uniform_filter1d(windows**2, _NEARBY, axis=3)
    shares = np.square(most / np.maximum(power, most))
    shares[:, :, 0, :, 0] = 0
    # A window counts far less where the object has an edge.
    weights = np.einsum("itrcf,itrcf->itc", 1 - shares, 1 - shares) ** -2
    at_the_row = _cosines(_ROWS, _ROWS).T[row - np.arange(windows.shape[1])]
    parts = np.einsum("itrc,itrcf->cf", at_the_row[..., None] * weights[:, :, None], shares * windows)
    cells = (np.arange(len(parts))[:, None] + np.arange(_CELLS)).ravel()
    sums = np.bincount(cells, (parts @ _cosines(_CELLS, _CELLS)).ravel())
    return (sums / np.bincount(cells, weights.sum((0, 1)).repeat(_CELLS))).astype(np.float32)


@lru_cache
def _means(views: int, parts: int) -> np.ndarray:
    """Return the weights for the mean of all views, and below them those for the means of some equal `parts`."""
    is_in = np.vstack([np.ones(views), np.arange(views) * parts // views == np.arange(parts)[:, None]])
    return (is_in / is_in.sum(1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class FixedPattern(Blending):
    """Subtracts the pattern. `still` is its standard deviation, and `drift` that of its first cosine over the views."""

    still: float
    drift: float

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        rows = [row for row in range(number - self.reach, number + self.reach + 1) if row in around]
        views = len(around[number])

        def pattern(weights: np.ndarray, size: float) -> np.ndarray:
            return _pattern_in_row(np.stack([weights @ around[row] for row in rows], 1), number - rows[0], size)

        if not self.drift:
            return around[number] - pattern(_means(views, _PARTS), self.still)
        cosine = _cosines(views, 2)[1:]
        return around[number] - pattern(_means(views, _PARTS)[:1], self.still) - cosine.T * pattern(cosine, self.drift)


def decide(trial: Trial) -> Step:
    """Measure the pattern in adjacent rows among the trial slices. It must stand out of the moving object's trace."""
    scan, sample, (rows, _, cells) = trial.scan, trial.sample, trial.scan.shape
    views, reach = len(sample.views), _ROWS - 1
    is_short = scan.angles is not None and np.ptp(scan.angles) < LEAST_ARC
    if not scan.cone or rows < 2 * reach or cells < FEWEST_CELLS or views < GROUPS or is_short:
        return Step("")
    first = int(np.clip(np.median(sample.slices) - reach, 0, rows - 2 * reach))
    changes = (_cosines(views, _CHANGES) @ trial.read(first, first + 2 * reach).values).swapaxes(0, 1)
    still, drift, *others = (float(robust_size(one[:, _FINE[0], :, _FINE[1]])) for one in _windows(changes))
    moving = float(np.median(others))
    if not still > SIGMAS * moving:
        return Step("")
    drift = np.sqrt(drift**2 - moving**2) if drift > SIGMAS * moving else 0.0
    size = float(np.sqrt((still**2 - moving**2) / views))
    note = f"removed a fixed pattern of {size:.2g} from the panel"
    return Step(note, FixedPattern(reach, size, float(drift)), warning=about_the_flats(trial, size))
