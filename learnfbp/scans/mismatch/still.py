"""The mismatch of what stands still on the detector, cell by cell.

The moments see only features that are many cells wide, and a stripe may be one. But whatever an object keeps still,
it keeps still on both sides of the axis. So the part of the views that stands still and does not mirror itself is
mismatch, at any width. Over a full circle, that is the odd part of the mean view. Over a half circle, it is the jump
from the last views to the mirror image of the first.
"""

import numpy as np

from learnfbp.scans.mismatch.conditions import harmonic_basis
from learnfbp.scans.mismatch.support import Support
from learnfbp.scans.noise import robust_size
from learnfbp.scans.resampling import mirrored

# Motion up to this harmonic is slow enough to be mistaken for a stripe, and is taken out. Faster motion acts as noise.
_SLOW_HARMONICS = 24


class Seam:
    """Measures the unmirrored, still part of views at some angles."""

    def __init__(self, angles: np.ndarray) -> None:
        slow = harmonic_basis(angles, min(_SLOW_HARMONICS, len(angles) // 2), is_odd=True)
        weights = 1 - slow @ slow.sum(0)
        # Well short of a half circle, an object can imitate anything that stands still.
        self._weights = (weights / weights.sum()).astype(np.float32) if weights.sum() > 1 / 2 else None

    def profile(self, sinogram: np.ndarray) -> np.ndarray | None:
        """Return a view in which only what stands still fails to mirror itself, or None if the arc is too short."""
        return None if self._weights is None else (self._weights @ sinogram).astype(np.float64)

    @staticmethod
    def support(profile: np.ndarray | None, stripes: np.ndarray, axis: float, width: int) -> Support:
        """Judge the removal of `stripes`, which are `width` cells wide, from a `profile`."""
        if profile is None:
            return Support(0.0, np.inf)
        both = np.stack([profile, stripes])
        images, has_image = mirrored(both, axis)
        seen, proposed = (both - images)[:, has_image]
        if not proposed @ proposed > 0:
            return Support(0.0, np.inf)
        share = seen @ proposed / (proposed @ proposed)
        # Each difference is there twice, and is tied to its neighbours.
        rest = seen - share * proposed
        scatter = np.sqrt(2 * (width + 1) * np.sum(proposed**2 * np.maximum(rest**2, robust_size(rest) ** 2)))
        return Support(float(share), float(scatter / (proposed @ proposed)))
