"""The mismatch of static patterns on the detector, cell by cell.

The moments resolve only features many cells wide, and a stripe may be one cell wide. But a static feature of the object
appears on both sides of the axis. So a static pattern that is not symmetric about the axis is mismatch, at any width.
Over a full circle, that is the odd part of the mean view. Over a half circle, it is the jump from the last views to the
mirror image of the first.
"""

import numpy as np

from learnfbp.scans.mismatch.conditions import harmonic_basis
from learnfbp.scans.mismatch.regression import Coefficient
from learnfbp.scans.noise import robust_size
from learnfbp.scans.resampling import mirrored

# Motion up to this harmonic could be mistaken for a stripe, and is projected out. Faster motion acts as noise.
_SLOW_HARMONICS = 24


class Asymmetry:
    """Measures the static part of views that is not symmetric about the axis, for given angles."""

    def __init__(self, angles: np.ndarray) -> None:
        slow = harmonic_basis(angles, min(_SLOW_HARMONICS, len(angles) // 2), is_odd=True)
        weights = 1 - slow @ slow.sum(0)
        # Well short of a half circle, an object can imitate any static pattern.
        self._weights = (weights / weights.sum()).astype(np.float32) if weights.sum() > 1 / 2 else None

    def profile(self, sinogram: np.ndarray) -> np.ndarray | None:
        """Return a weighted mean view whose asymmetry is due to static patterns, or None if the arc is too short."""
        return None if self._weights is None else (self._weights @ sinogram).astype(np.float64)

    @staticmethod
    def fit_coefficient(profile: np.ndarray | None, stripes: np.ndarray, axis: float, width: int) -> Coefficient:
        """Regress the odd part of a `profile` on that of `stripes`, which are `width` cells wide. 1 confirms them."""
        if profile is None:
            return Coefficient(0.0, np.inf)
        both = np.stack([profile, stripes])
        images, has_image = mirrored(both, axis)
        seen, proposed = (both - images)[:, has_image]
        if not proposed @ proposed > 0:
            return Coefficient(0.0, np.inf)
        share = seen @ proposed / (proposed @ proposed)
        # Each difference appears on both sides of the axis, and is correlated over `width` cells.
        rest = seen - share * proposed
        scatter = np.sqrt(2 * (width + 1) * np.sum(proposed**2 * np.maximum(rest**2, robust_size(rest) ** 2)))
        return Coefficient(float(share), float(scatter / (proposed @ proposed)))
