"""The Helgason-Ludwig consistency conditions, which the views p(angle, s) of every still object obey.

The moment of order n is m_n(angle) = sum_s P_n(s) p(angle, s), where s is the distance from the axis and P_n is a
polynomial of degree n. It has only the harmonics n, n - 2, n - 4, ... of the angle. Order 0 says that all views have
the same sum, and order 1 that the centre of mass follows a sine. Unlike the empty wedge of the sinogram's 2-D spectrum,
the conditions are exact at the lowest orders, and hold for any angles.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from learnfbp.geometry import ParallelGeometry
from learnfbp.scans.mismatch.rebinning import parallel_sorting

MOST_ORDERS = 128  # Higher ones cost time, and add little: they see only the sharpest edges.
# The polynomials span this multiple of the detector, since near their ends they oscillate faster than the cells.
_SPAN = 1.02
_WIDEST_SAMPLE = 3  # In detector widths. The faster features of a wider sample count as mismatch, under any geometry.
_TAPER_ORDERS = 3  # A taper makes a wave look this many orders higher.
_STEP = 1e-6  # Of a numerical derivative, in cells.


class RowGeometry(NamedTuple):
    """The geometry of one detector row, as the consistency conditions need it.

    Attributes:
        angles: The angle of each view, in radians.
        axis: The cell of the rotation axis.
        pitch: For a fan on a flat detector, the width of a cell over its distance from the source. Otherwise zero.
        is_wide: Whether the object reaches beyond the detector.
    """

    angles: np.ndarray
    axis: float
    pitch: float = 0.0
    is_wide: bool = False


class ViewMap(NamedTuple):
    """A linear map from one number for each view to moments, and its transpose."""

    forward: Callable[[np.ndarray], np.ndarray]
    transposed: Callable[[np.ndarray], np.ndarray]


def _polynomials(positions: np.ndarray, count: int, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return Legendre's polynomials as (cells, orders), and the highest harmonic of each moment."""
    radius = _SPAN * np.abs(positions).max()
    return np.polynomial.legendre.legvander((positions - shift) / radius, count - 1), np.arange(count)


def _tapered_waves(positions: np.ndarray, count: int, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Replace `_polynomials` for a truncated object, by cosines that taper to zero at the detector's nearer end."""
    radius = max(min(-positions[0], positions[-1]), np.diff(positions).max())
    phases = np.pi / 2 * np.clip((positions - shift) / radius, -1, 1)[:, None]
    orders = np.arange(count)
    waves = np.cos(orders * (phases - np.pi / 2)) * np.cos(phases) ** 2
    widths = _WIDEST_SAMPLE * np.ptp(positions) / 2 / radius
    return waves, np.ceil(widths * np.pi / 2 * (orders + _TAPER_ORDERS)).astype(int)


def harmonic_basis(angles: np.ndarray, count: int, is_odd: bool, with_constant: bool = False) -> np.ndarray:
    """Return orthonormal columns, of which the first k + 1 span the even or the odd harmonics up to k."""
    index = np.arange(count)
    if is_odd:
        orders, is_sine = 2 * (index // 2) + 1, index % 2 == 1
    else:
        orders, is_sine = 2 * ((index + 1) // 2), (index % 2 == 0) & (index > 0)
    columns = np.cos(angles[:, None] * orders - is_sine * (np.pi / 2))
    if with_constant:
        columns = np.column_stack([np.ones(len(angles)), columns])
    return scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]


class Conditions:
    """Splits the moments of views into a consistent part and a violation. All its maps are linear.

    Args:
        setup: The rays.
        cells: The cells in a view.
        ignores_still: Also accept static patterns on the detector, such as stripes and an uneven beam.
        orders: The most orders to use.

    Attributes:
        angles: The angles of the parallel views, to which a fan's rays are rebinned.
        free: For each order, the degrees of freedom of one slice's violation. They may be zero.
    """

    def __init__(self, setup: RowGeometry, cells: int, ignores_still: bool = False, orders: int = MOST_ORDERS) -> None:
        positions, angles = np.arange(cells) - setup.axis, np.asarray(setup.angles, np.float64)
        self._sorting: scipy.sparse.csr_array | None = None
        if setup.pitch:
            fan = np.arctan(positions * setup.pitch)
            positions = np.sin(fan) / setup.pitch
            angles, self._sorting = parallel_sorting(angles, fan)
        self.angles, self._views, self._cells = angles, len(setup.angles), cells

        # A wave needs four cells, since the sharp edges of an object are sampled too coarsely for shorter ones.
        seen = 2 * min(setup.axis, cells - 1 - setup.axis) if setup.is_wide else cells
        count = max(min(orders, math.floor(seen / 2)), 2)
        family, widths = _tapered_waves if setup.is_wide else _polynomials, np.gradient(positions)[:, None]
        weights, highest = family(positions, count)
        scales = widths / np.maximum(np.linalg.norm(weights * widths, axis=0), _STEP)
        self._weights = (weights * scales).astype(np.float32)
        self._slopes = (family(positions, count, _STEP)[0] - weights) * scales / _STEP

        # Opposite views measure the same rays, so they count as one direction.
        directions = len(ParallelGeometry(1, angles).directions().angles) if len(angles) else 0
        allowed = np.minimum(highest + 1, min(directions, 4 * MOST_ORDERS))
        self._parts = []
        self.free = np.zeros(count, int)
        for parity in (0, 1):
            with_constant = ignores_still and parity == 1
            basis = harmonic_basis(angles, allowed[parity::2].max(), parity == 1, with_constant)
            kept = np.minimum(allowed[parity::2] + with_constant, basis.shape[1])
            self._parts.append((basis, np.arange(basis.shape[1])[:, None] < kept))
            self.free[parity::2] = len(angles) - kept
        self.free[highest >= 4 * MOST_ORDERS] = 0

    def moments(self, sinograms: np.ndarray) -> np.ndarray:
        """Map (slices, views, cells) to (slices, parallel views, orders). White noise keeps its variance."""
        slices = len(sinograms)
        if self._sorting is not None:
            sinograms = (self._sorting @ sinograms.reshape(slices, -1).T).T
        moments = np.asarray(sinograms, np.float32).reshape(-1, self._cells) @ self._weights
        return moments.reshape(slices, -1, len(self.free)).astype(np.float64)

    def unexplained(self, moments: np.ndarray) -> np.ndarray:
        """Return the moments minus their projection onto the harmonics that each order allows."""
        rest = np.empty_like(moments)
        for parity, (basis, is_allowed) in enumerate(self._parts):
            some = np.ascontiguousarray(moments[..., parity::2])
            rest[..., parity::2] = some - basis @ (basis.T @ some * is_allowed)
        rest[..., self.free == 0] = 0
        return rest

    def violation(self, sinograms: np.ndarray) -> np.ndarray:
        """Return the inconsistent part of the sinograms' moments. It is zero for the views of any still object."""
        return self.unexplained(self.moments(sinograms))

    def spread(self, moments: np.ndarray) -> np.ndarray:
        """Map moments back to sinograms, by the transpose of `moments`."""
        slices = len(moments)
        sinograms = moments.reshape(-1, len(self.free)).astype(np.float32) @ self._weights.T
        if self._sorting is not None:
            sinograms = (self._sorting.T @ sinograms.reshape(slices, -1).T).T
        return sinograms.reshape(slices, self._views, self._cells)

    @cached_property
    def _differentiation(self) -> np.ndarray:
        """The matrix that turns the moments of a view into those of its slope."""
        return np.linalg.lstsq(self._weights.astype(np.float64), self._slopes, rcond=1e-6)[0]

    def slopes(self, moments: np.ndarray) -> np.ndarray:
        """Return the derivative of the moments by a shift of all views towards cell 0, per cell.

        Only the consistent part of the moments is used, since it has little of their noise.
        """
        rest = self.unexplained(moments)
        explained = moments - rest
        # A Wiener filter removes the noise that falls into the allowed harmonics.
        noise = np.square(rest).sum(axis=(0, 1)) * (moments.shape[1] - self.free) / np.maximum(self.free, 1)
        energy = np.square(explained).sum(axis=(0, 1))
        gains = np.maximum(1 - noise / np.maximum(energy, np.finfo(float).tiny), 0) * (self.free > 0)
        return (explained * gains) @ self._differentiation

    def shifting(self, sinograms: np.ndarray, moments: np.ndarray) -> ViewMap:
        """Return the linear map from a shift of each view, as in `slopes`, to the change of the moments."""
        if self._sorting is None:
            own = self.slopes(moments)
            return ViewMap(lambda shifts: own * shifts[:, None], lambda some: np.einsum("svo,svo->v", own, some))
        patterns = np.gradient(sinograms, axis=-1)  # A view of a fan adds to many parallel ones.
        return ViewMap(
            lambda shifts: self.moments(patterns * shifts.astype(np.float32)[:, None]),
            lambda some: np.einsum("svc,svc->v", patterns, self.spread(some)).astype(np.float64),
        )
