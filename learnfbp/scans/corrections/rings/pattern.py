"""The fixed pattern of a cone's panel: small errors that differ at random from pixel to pixel.

The mean over the views is a smooth image of the object plus that pattern, so this is the denoising of an image whose
noise is white and of known size. It is done by shrinking cosine transforms in sliding windows (Yaroslavsky 1996).
A round edge of the object goes on from row to row, so it stands out of the pattern, and stays.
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
_NEARBY = 11  # The local power is a mean over so many windows in a row.


@lru_cache
def _cosines(count: int, most: int) -> np.ndarray:
    """Return the first rows of the orthonormal cosine transform of `count` values."""
    return scipy.fft.idct(np.eye(most, count, dtype=np.float32), norm="ortho")


def _windows(image: np.ndarray) -> np.ndarray:
    """Return the transforms of all windows in an image, as (top rows, _ROWS, first cells, _CELLS)."""
    columns = _cosines(_ROWS, _ROWS) @ sliding_window_view(image, _ROWS, axis=0).swapaxes(1, 2)
    return sliding_window_view(columns, _CELLS, axis=2) @ _cosines(_CELLS, _CELLS).T


def _pattern_in_row(image: np.ndarray, row: int, size: float) -> np.ndarray:
    """Return the white pattern with the standard deviation `size` in one row. Each window must hold that row."""
    windows = _windows(image)
    power = scipy.ndimage.uniform_filter1d(windows**2, _NEARBY, axis=2)
    shares = (_PATTERN * size**2 / np.maximum(power, _PATTERN * size**2)) ** 2
    shares[:, 0, :, 0] = 0
    weights = 1 / np.square(1 - shares).sum((1, 3))  # A window counts less where the object has an edge.
    at_the_row = _cosines(_ROWS, _ROWS).T[row - np.arange(len(windows))]
    parts = np.einsum("tr,tc,trcf->cf", at_the_row, weights, shares * windows) @ _cosines(_CELLS, _CELLS)
    cells = (np.arange(len(parts))[:, None] + np.arange(_CELLS)).ravel()
    return np.bincount(cells, parts.ravel()) / np.bincount(cells, weights.sum(0).repeat(_CELLS))


@dataclass(frozen=True, eq=False)
class FixedPattern(Blending):
    """Subtracts the pattern. `still` and `drift` are its sizes in the first two cosines over the views."""

    still: float
    drift: float

    def blend(self, around: Mapping[int, np.ndarray], number: int) -> np.ndarray:
        rows = [row for row in range(number - self.reach, number + self.reach + 1) if row in around]
        corrected = around[number]
        for size, cosine in zip((self.still, self.drift), _cosines(len(corrected), 2), strict=True):
            if size:
                image = np.stack([cosine @ around[row] for row in rows])
                corrected = corrected - np.outer(cosine, _pattern_in_row(image, number - rows[0], size).astype("f4"))
        return corrected


def decide(trial: Trial) -> Step:
    """Measure the pattern in adjacent rows among the trial slices. It must stand out of the moving object's trace."""
    scan, sample, (rows, _, cells) = trial.scan, trial.sample, trial.scan.shape
    views, reach = len(sample.views), _ROWS - 1
    is_short = scan.angles is not None and np.ptp(scan.angles) < LEAST_ARC
    if not scan.cone or rows < 2 * reach or cells < FEWEST_CELLS or views < GROUPS or is_short:
        return Step("")
    first = int(np.clip(np.median(sample.slices) - reach, 0, rows - 2 * reach))
    changes = (_cosines(views, _CHANGES) @ trial.read(first, first + 2 * reach).values).swapaxes(0, 1)
    still, drift, *others = (float(robust_size(_windows(one)[:, _FINE[0], :, _FINE[1]])) for one in changes)
    moving = float(np.median(others))
    if not still > SIGMAS * moving:
        return Step("")
    drift = np.sqrt(drift**2 - moving**2) if drift > SIGMAS * moving else 0.0
    pattern = FixedPattern(reach, float(np.sqrt(still**2 - moving**2)), float(drift))
    size = pattern.still / np.sqrt(views)
    return Step(f"removed a fixed pattern of {size:.2g} from the panel", pattern, warning=about_the_flats(trial, size))
