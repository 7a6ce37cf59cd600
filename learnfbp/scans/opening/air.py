"""Find the cells that see air: margins of the detector that are brightest, constant over the views, and flat.

A wide object can look much the same, but its shadow deepens towards the middle.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.

from learnfbp.scans.noise import SIGMAS, median, robust_size
from learnfbp.scans.resampling import binned, spread_over

_MARGINS = (4, 8, 16, 32)  # The outer quarter is tried first, and then narrower margins.
_LEAST_CELLS = 4
_SEGMENTS = 16  # Views are averaged in this many groups, so that faint structure stands out of the noise.
_BANDS, _SHORT_RUN = 4, 6
_MOVING = 2.0  # Cells move if they change by this multiple of their noise,
_FAINT = 0.005  # plus this share of the object's contrast.
# A margin's rise is its slope times half the detector's width. A cylinder three detectors wide rises by 12% of its
# level. Air may rise by `_STANDARD_ERRORS` errors, or by the first share of each pair. Unless an edge follows the
# margin, rise + error must also stay below the second share.
_STANDARD_ERRORS, _RISE_OF_LEVEL, _RISE_OF_CONTRAST = 3, (0.05, 0.08), (0.02, 0.06)
_FALL = 0.25  # Air may fall inwards by this share of the contrast, if the flats do not quite match. No solid does.
_EDGE = 6  # At an edge, the slope grows by this many standard errors.
_ABOVE_LOWEST = 0.1  # Air lies at most this share of the contrast above the lowest part of the shadow.
_MOST_DRIFT = np.log(3 / 2)  # The line integral of a beam that has lost a third since its flats.
# A sample with inclusions is assumed to be _WIDTH_A_CONTRAST * level / contrast detectors wide.
_WIDTH_A_CONTRAST = 2
_MUCH_FREE = (
    0.4  # A shadow that leaves a smaller share of the cells free is a whole sample, framed to fit the detector.
)
_FITTED_CELLS = 512  # The most cells of a margin that are fitted, since the fit compares all pairs.


class Shadow(NamedTuple):
    """The mean of each group of views, (groups, cells), and the range of those from air to the densest part."""

    segments: np.ndarray
    contrast: float


def shadow_of(sinogram: np.ndarray) -> Shadow:
    """Summarise one finite sinogram."""
    segments = binned(sinogram, _SEGMENTS, 0).astype(np.float64)
    smooth = scipy.ndimage.uniform_filter1d(segments, 3)
    return Shadow(segments, float(np.median(np.ptp(smooth, axis=1))))


def _without_zingers(margin: np.ndarray) -> np.ndarray:
    """Replace the samples that stand out clearly from the views before and after."""
    padded = np.pad(margin, ((1, 1), (0, 0)), "reflect")
    before, after = padded[:-2], padded[2:]
    between = np.clip(margin, np.minimum(before, after), np.maximum(before, after))  # The median of the three.
    return np.where(np.abs(margin - between) > SIGMAS * robust_size(margin), between, margin)


def is_still(sinogram: np.ndarray, cells: np.ndarray, shadow: Shadow) -> bool:
    """Tell whether `cells` change over the views only by noise and by a common offset."""
    margin = sinogram[:, cells].astype(np.float64)
    margin = margin - median(margin, axis=1)[:, None]
    margin = _without_zingers(margin - median(margin, axis=0))
    # Fine grains pass a cell too fast to differ from noise, but they stay in a broad band of cells for some views.
    for bands, groups in ((len(cells), _SEGMENTS), (_BANDS, max(_SEGMENTS, len(margin) // _SHORT_RUN))):
        views = binned(margin, bands, 1)
        noise, means = robust_size(np.diff(views, axis=0)) / np.sqrt(2), binned(views, groups, 0)
        moving = np.quantile(means.std(axis=0), 0.75)  # The worst quarter counts, since an object enters from one side.
        if moving > _MOVING * noise * np.sqrt(len(means) / len(views)) + _FAINT * shadow.contrast:
            return False
    return True


def _is_level(cells: np.ndarray, shadow: Shadow) -> bool:
    """Tell whether a margin is as flat and as low as air. `cells` run inwards from the detector's end."""
    profile = shadow.segments.mean(0)
    offsets = np.arange(len(cells)) - (len(cells) - 1) / 2
    inner = 2 * cells[-1] - cells[::-1]
    half, level = len(profile) / 2, profile[cells].mean()
    rise, inner_rise = (offsets @ profile[some] / (offsets @ offsets) * half for some in (cells, inner))
    # Second differences see the noise and the stripes, and not the curve of an edge that has entered the margin.
    scatter = robust_size(np.diff(profile[np.append(cells, inner[1:])], 2)) / np.sqrt(6)
    error = scatter / np.sqrt(offsets @ offsets) * half
    usual, most = np.maximum(np.multiply(_RISE_OF_LEVEL, abs(level)), np.multiply(_RISE_OF_CONTRAST, shadow.contrast))
    has_edge = inner_rise - rise > max(_EDGE * error, shadow.contrast)
    is_level = abs(rise) <= max(_STANDARD_ERRORS * error, usual) and (has_edge or abs(rise) + error <= most)
    is_level |= -_FALL * shadow.contrast <= rise <= -_STANDARD_ERRORS * error
    lowest = scipy.ndimage.median_filter(profile, len(cells)).min()
    return bool(is_level and level - lowest <= _ABOVE_LOWEST * shadow.contrast)


def air_cells(sinogram: np.ndarray) -> np.ndarray:
    """Return the cells that see only air in all views of one finite sinogram of line integrals. There may be none."""
    count, shadow, found = sinogram.shape[1], shadow_of(sinogram), [np.empty(0, int)]
    if count < 4 * _LEAST_CELLS:
        return found[0]
    for inwards in (np.arange(count), np.arange(count)[::-1]):
        for share in _MARGINS:
            cells = inwards[: max(_LEAST_CELLS, count // share)]
            if _is_level(cells, shadow) and is_still(sinogram, cells, shadow):
                found.append(cells)
                break
    return np.concatenate(found)


def _bow(profile: np.ndarray, cells: np.ndarray) -> tuple[float, float]:
    """Fit a - b x^2 to each margin in `cells`, where x is -1 and 1 at the ends. Return the mean of b, and its error."""
    places = np.linspace(-1, 1, len(profile))
    bows, weights, rests = [], [], []
    for margin in (cells[places[cells] < 0], cells[places[cells] > 0]):
        if len(margin):
            fitted = margin[spread_over(len(margin), _FITTED_CELLS)]
            squares, values = places[fitted] ** 2, profile[fitted]
            slope = scipy.stats.theilslopes(values, squares).slope  # Stripes and the tip of a shadow do not move it.
            rest = values - slope * squares
            bows.append(-slope)
            weights.append(len(squares) * squares.var())
            rests.append(rest - np.median(rest))
    # A narrow margin has too few cells to show its own scatter, so the whole profile's counts too.
    scatter = max(robust_size(np.concatenate(rests)), robust_size(np.diff(profile, 2)) / np.sqrt(6))
    error = scatter / np.sqrt(sum(weights))
    return float(np.average(bows, weights=weights)), float(error)


def is_covered(sinogram: np.ndarray, cells: np.ndarray, contrast: float) -> bool:
    """Tell whether the `air_cells` of some line integrals lie behind a wide, smooth sample, and not in a weak beam.

    A weak beam adds the same level to all cells. A cylinder that is w detectors wide adds a bow as well:
    its shadow is deeper in the middle than at the ends, by level / (2 w^2).
    """
    level = float(binned(np.median(sinogram[:, cells], axis=1), _SEGMENTS, 0).min())
    if level <= _ABOVE_LOWEST * contrast:
        return False
    profile = sinogram.mean(0, dtype=np.float64)
    bow, error = _bow(profile, cells)
    if bow > SIGMAS * error + _FAINT * contrast:
        return True
    is_free = profile <= (1 + _RISE_OF_LEVEL[0]) * level + _ABOVE_LOWEST * contrast
    if level <= _MOST_DRIFT or is_free.mean() < _MUCH_FREE:
        return False
    # Noise may hide the bow. So a level that no drift explains is air only if the bow is clearly too small for it.
    expected_bow = contrast**2 / (2 * _WIDTH_A_CONTRAST**2 * level)
    return bow + _STANDARD_ERRORS * error >= expected_bow
