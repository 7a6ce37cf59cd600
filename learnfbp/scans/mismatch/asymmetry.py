"""The mismatch of static patterns on the detector, cell by cell.

The moments resolve only features many cells wide, and a stripe may be one cell wide. But a static feature of the object
appears on both sides of the axis. So a static pattern that is not symmetric about the axis is mismatch, at any width.
Over a full circle, that is the odd part of the mean view. Over a half circle, it is the jump from the last views to the
mirror image of the first.
"""

import numpy as np

from learnfbp.scans.mismatch.conditions import harmonic_basis
from learnfbp.scans.noise import robust_size
from learnfbp.scans.resampling import shifted_views

# Motion up to this harmonic could be mistaken for a stripe, and is projected out. Faster motion acts as noise.
_SLOW_HARMONICS = 24


class Mirror:
    """Reflects rows (count, cells), each about its own axis. All must have a mirror image in the same cells.

    Attributes:
        axes: The cell of each row's axis.
        has_image: The cells whose mirror image lies on the detector.
    """

    def __init__(self, axes: np.ndarray, cells: int) -> None:
        self.axes, own = axes, np.arange(cells)
        sources = 2 * axes[:, None] - own
        self.has_image = (sources[0] >= 0) & (sources[0] <= cells - 1)
        nearest = np.round(sources).astype(int)
        self._nearest = np.where((nearest >= 0) & (nearest < cells), nearest, own)

    def across(self, rows: np.ndarray) -> np.ndarray:
        """Return the nearest values on the other side of the axis, or a cell's own if that is off the detector."""
        return np.take_along_axis(rows, self._nearest, 1)

    def even_and_odd(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum and the difference of the rows and their images, over root 2, in the cells that have one."""
        images = shifted_views(rows[None, :, ::-1], 2 * self.axes - (rows.shape[1] - 1))[0][:, self.has_image]
        own = rows[:, self.has_image]
        return (own + images) / np.sqrt(2), (own - images) / np.sqrt(2)

    def regress(self, profiles: np.ndarray, stripes: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Regress the odd parts of `profiles` on those of `stripes`, which are `width` cells wide.

        Return each row's coefficient, where 1 confirms the stripes, and its standard error.
        """
        if not self.has_image.any():
            return np.zeros(len(stripes)), np.full(len(stripes), np.inf)
        seen, proposed = self.even_and_odd(profiles)[1], self.even_and_odd(stripes)[1]
        energies = np.square(proposed).sum(1)
        divisors = np.where(energies > 0, energies, 1)
        shares = (seen * proposed).sum(1) / divisors
        rest = seen - shares[:, None] * proposed
        variances = np.maximum(rest**2, robust_size(rest, axis=1)[:, None] ** 2)
        # Each difference appears on both sides of the axis, and is correlated over `width` cells.
        scatter = np.sqrt(2 * (width + 1) * (proposed**2 * variances).sum(1))
        return shares, np.where(energies > 0, scatter / divisors, np.inf)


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
