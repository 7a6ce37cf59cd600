"""Detect truncated views, and estimate the size of an object that is wider than the detector."""

import math

import numpy as np
from torch import Tensor

from learnfbp.estimation.spectra import ViewSpectra, power

# An edge cell is covered if its mean is above this share of the highest mean, by this many standard errors.
_COVERED_EDGE, _STANDARD_ERRORS = 0.1, 4
_STRUCTURED_EDGE = 0.04  # Or if its root mean square, without the noise, is above this share.
# Neighbouring views are compared until they have this correlation. Below it, the answer saturates.
_LEAST_CORRELATION = 0.5
_LEAST_SIGNAL_TO_NOISE = 0.5
_BAND = 3  # Frequencies that are pooled: as many as the taper couples.


def is_truncated(sinogram: Tensor, deeply: bool = False) -> bool:
    """Tell whether the object reaches beyond the detector. With `deeply`, a faint or passing part does not count."""
    edges = sinogram[..., [0, -1]]
    views = edges.shape[-2]
    highest = sinogram.mean(-2).abs().max()
    if views < 2 or highest == 0:
        return bool(edges.abs().max() > _COVERED_EDGE * highest)
    edges = edges / highest
    variance = edges.diff(dim=-2).square().mean()
    is_high = edges.mean(-2).abs().max() > _COVERED_EDGE + _STANDARD_ERRORS * (variance / views).sqrt()
    # An object may have zero mean at the edge. Unlike noise, it correlates between adjacent views.
    shared = (edges[..., 1:, :] * edges[..., :-1, :]).mean(-2).max()
    is_structured = shared > _STRUCTURED_EDGE**2 + _STANDARD_ERRORS * variance / math.sqrt(views)
    return bool(is_high or (is_structured and not deeply))


def object_depth(spectra: ViewSpectra, noise: np.ndarray) -> float:
    """Return the length of the rays within the object's structure, in cells, or zero if the views do not show it.

    Structure at the distance d along a ray moves by d * step from one view to the next. If it is spread evenly over
    a length L, neighbouring views have the correlation sinc(L * step * v) at the frequency v.
    """
    order = np.argsort(spectra.angles, kind="stable")
    steps, views = np.diff(spectra.angles[order]), spectra.values[order]
    step = float(np.median(steps))
    if not step > 0:
        return 0.0
    usual = np.flatnonzero(np.isclose(steps, step, rtol=0.5))
    views = views - views.mean(0)  # Rings and a round container do not move.
    bands = len(noise) // _BAND

    def pooled(values: np.ndarray) -> np.ndarray:
        return values[: bands * _BAND].reshape(bands, _BAND).mean(1)

    signal = pooled(power(views).mean(0).numpy() - noise)
    change = pooled(power(views[usual + 1] - views[usual]).mean(0).numpy() / 2 - noise)
    lengths, arguments = [], np.linspace(0, 1, 64)
    for band, frequency in list(enumerate(pooled(spectra.frequencies)))[1:]:
        if signal[band] <= _LEAST_SIGNAL_TO_NOISE * noise[band * _BAND]:
            break
        correlation = 1 - change[band] / signal[band]
        lengths.append(np.interp(-correlation, -np.sinc(arguments), arguments) / (step * frequency))
        if correlation < _LEAST_CORRELATION:
            break
    # Large features near the axis dominate the lowest frequencies, so only the upper half of the bands counts.
    return float(np.median(lengths[len(lengths) // 2 :])) if lengths else 0.0
