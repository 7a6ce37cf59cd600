"""From detector counts to line integrals."""

import numpy as np
import scipy.ndimage

from learnfbp.scans.block import Block
from learnfbp.scans.noise import SIGMAS, robust_size
from learnfbp.scans.opening.air import is_still, shadow_of
from learnfbp.scans.resampling import filled

_DEAD_RESPONSE = 0.01  # A cell is dead if it sees less than this share of the median beam.
_MARGINS = (4, 8, 12)  # An uneven beam is fitted to the outer quarters, or else to narrower margins.
_LEAST_CELLS = 8
# The fit must miss the margins by no more than this multiple of their roughness, plus this share of the beam.
_MISFIT, _MISFIT_SHARE = 2, 0.003
_LEAST_UNEVEN = 0.01  # A beam that varies by less than this share is even.


def _brightest(counts: np.ndarray) -> float:
    profile, error = counts.mean(0), counts.std(0) / np.sqrt(len(counts))
    top = scipy.ndimage.median_filter(profile, 3).max()  # One hot pixel is not the beam.
    return float(np.median(profile[profile >= top - SIGMAS * np.median(error[profile >= top])]))


def _uneven_beam(counts: np.ndarray) -> np.ndarray | None:
    """Return a parabola through both margins, if they are air under a beam that falls off to the sides."""
    profile, cells = counts.mean(0).astype(np.float64), np.arange(counts.shape[1])
    for width in (len(cells) // share for share in _MARGINS):
        if width < _LEAST_CELLS:
            continue
        margins = cells[:width], cells[-width:]
        outer = np.concatenate(margins)
        beam = np.polynomial.Polynomial.fit(outer, profile[outer], 2)(cells)
        roughness = robust_size(np.diff(profile[outer], 2)) / np.sqrt(6)
        allowed = _MISFIT * roughness + _MISFIT_SHARE * beam.max()
        bounds_all = (scipy.ndimage.median_filter(profile - beam, 5) <= 2 * allowed).all()
        is_peaked = beam[len(cells) // 2] >= (beam[0] + beam[-1]) / 2 - allowed
        fits = np.std(profile[outer] - beam[outer]) <= allowed and bounds_all and is_peaked and beam.min() > 0
        if fits and all(is_still(counts, margin, shadow_of(counts)) for margin in margins):
            return beam if np.ptp(beam) > max(_LEAST_UNEVEN * beam.max(), 2 * allowed) else None
    return None


def open_beam(counts: np.ndarray) -> np.ndarray:
    """Estimate the count without the object in each cell, from one sinogram of counts without their darks."""
    counts = filled(counts)
    beam = _uneven_beam(counts)
    return np.full(counts.shape[1], _brightest(counts)) if beam is None else beam


def line_integrals(block: Block, level: float | None) -> Block:
    """Return -ln((counts - dark) / (flat - dark)).

    It is not finite in a cell that does not respond to the beam, nor for a count at or below the dark level.
    Without flats, the open beam is `level`, or else it is estimated for each slice.
    """
    dark = np.float32(0) if block.darks is None else block.darks.mean(1, keepdims=True)
    counts = block.values - dark
    if block.flats is not None:
        beam = (block.flats if block.flat_shares is not None else block.flats.mean(1, keepdims=True)) - dark
    elif level is not None:
        beam = np.full((1, 1, 1), level, np.float32)
    else:
        beam = np.stack([open_beam(sinogram) for sinogram in counts]).astype(np.float32)[:, None]
    typical = np.maximum(np.median(np.nan_to_num(beam), axis=-1, keepdims=True), 0)
    beam = np.where(beam > _DEAD_RESPONSE * typical, beam, np.float32(np.nan))
    if block.flat_shares is not None:
        beam = block.flat_shares @ beam
    with np.errstate(divide="ignore", invalid="ignore"):
        np.log(np.divide(beam, counts, out=counts), out=counts)
    return Block(block.slices, block.views, counts)
