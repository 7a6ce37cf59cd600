"""The conditions that the views of every still object obey, whatever its shape.

Weight a parallel view with a polynomial of order n in the distance from the axis, and sum it. As a function of the
angle, that moment has no harmonic above n, and only those that are even or odd as n is (Helgason and Ludwig). Order 0
says that all views have the same sum, and order 1 that the centre of mass swings as a sine. Over all orders, this is
the empty wedge of the sinogram's 2-D spectrum, together with the mirror symmetry of opposite views. Unlike the
spectrum, it is exact at the lowest orders, and holds for any angles.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from learnfbp.geometry import ParallelGeometry
from learnfbp.scans.mismatch.sorting import parallel_sorting

MOST_ORDERS = 128  # Higher ones cost time, and add little: they see only the sharpest edges.
# The polynomials span this multiple of the detector, since at their very ends they swing faster than the cells.
_SPAN = 1.02
_WIDEST_SAMPLE = 3  # In detectors. The faster features of a wider sample count as mismatch, under every guess alike.
_TAPER_ORDERS = 3  # A taper makes a wave look this many orders higher.
_STEP = 1e-6  # Of a numerical derivative, in cells.


class Setup(NamedTuple):
    """A guess about the rays.

    Attributes:
        angles: Of the views, in radians.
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
    """The same for a wide object, which has no moments: waves that fade out before the nearer end of the detector."""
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
    """Splits views into what some object explains and what none does. All its maps are linear.

    Args:
        setup: The rays.
        cells: The cells in a view.
        ignores_still: Also accept whatever stands still on the detector, as stripes and an uneven beam do.
        orders: The most orders to use.

    Attributes:
        angles: Those of the parallel views, into which a fan's rays are sorted.
        free: For each order, how many independent numbers of one slice no object can explain. It may be zero.
    """

    def __init__(self, setup: Setup, cells: int, ignores_still: bool = False, orders: int = MOST_ORDERS) -> None:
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

        # Opposite views are the same rays, so an object has only one number for both.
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
        """Return the part of some moments that no object has."""
        rest = np.empty_like(moments)
        for parity, (basis, is_allowed) in enumerate(self._parts):
            some = np.ascontiguousarray(moments[..., parity::2])
            rest[..., parity::2] = some - basis @ (basis.T @ some * is_allowed)
        rest[..., self.free == 0] = 0
        return rest

    def violation(self, sinograms: np.ndarray) -> np.ndarray:
        """Return the moments of some sinograms that no object has. They are zero for the views of any object."""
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
        """Return what moving the views by one cell towards cell 0 would add to their moments, to first order.

        It is computed from the part of the moments that an object explains, which has little of their noise.
        """
        rest = self.unexplained(moments)
        explained = moments - rest
        # Wiener's filter, for the noise that the allowed harmonics have their share of.
        noise = np.square(rest).sum(axis=(0, 1)) * (moments.shape[1] - self.free) / np.maximum(self.free, 1)
        energy = np.square(explained).sum(axis=(0, 1))
        gains = np.maximum(1 - noise / np.maximum(energy, np.finfo(float).tiny), 0) * (self.free > 0)
        return (explained * gains) @ self._differentiation

    def shifting(self, sinograms: np.ndarray, moments: np.ndarray) -> ViewMap:
        """Return the same for a distance of its own in each view, as a map from those distances."""
        if self._sorting is None:
            own = self.slopes(moments)
            return ViewMap(lambda shifts: own * shifts[:, None], lambda some: np.einsum("svo,svo->v", own, some))
        patterns = np.gradient(sinograms, axis=-1)  # A view of a fan adds to many parallel ones.
        return ViewMap(
            lambda shifts: self.moments(patterns * shifts.astype(np.float32)[:, None]),
            lambda some: np.einsum("svc,svc->v", patterns, self.spread(some)).astype(np.float64),
        )
