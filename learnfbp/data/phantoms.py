"""Phantoms whose sinograms are known in closed form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.special
import torch
from torch import Tensor

from learnfbp.geometry import Geometry, ParallelGeometry, refuse_cone
from learnfbp.system.checks import positive_number, real_number, whole_number


@dataclass(frozen=True)
class _Shape(ABC):
    value: float
    half_axes: tuple[float, float]
    centre: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0

    def __post_init__(self) -> None:
        for half_axis in self.half_axes:
            positive_number("A half axis", half_axis)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the values at points."""
        x, y, cos, sin = x - self.centre[0], y - self.centre[1], math.cos(self.angle), math.sin(self.angle)
        return self.value * self._profile(
            (x * cos + y * sin) / self.half_axes[0], (y * cos - x * sin) / self.half_axes[1]
        )

    def along(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the integrals along the lines x cos t + y sin t = s."""
        offsets = offsets - self.centre[0] * np.cos(angles) - self.centre[1] * np.sin(angles)
        first, second = self.half_axes
        shadows = np.abs(first * np.cos(angles - self.angle)), np.abs(second * np.sin(angles - self.angle))
        return self.value * first * second * self._projection(offsets, *shadows)

    @abstractmethod
    def _profile(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the values at (u, v) of the shape with value 1 and half axes of length 1."""

    @abstractmethod
    def _projection(self, offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the line integrals divided by the value and by both half axes.

        `first` and `second` are the lengths of the half axes, projected onto the detector.
        """


@dataclass(frozen=True)
class Ellipse(_Shape):
    """value * (1 - r^2)^smoothness inside an ellipse, where r is 1 on its edge.

    Attributes:
        value: The value at the centre.
        half_axes: Along x and y, before the rotation, in the geometry's unit of length.
        centre: (x, y).
        angle: Counter-clockwise, in radians.
        smoothness: Zero for a constant ellipse.
    """

    smoothness: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("smoothness", self.smoothness, least=0)

    def _profile(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        inside = 1 - u**2 - v**2
        return (inside >= 0) * np.maximum(inside, 0) ** self.smoothness

    def _projection(self, offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        radius = np.hypot(first, second)
        chords = np.maximum(1 - (offsets / radius) ** 2, 0) ** (self.smoothness + 0.5)
        return scipy.special.beta(0.5, self.smoothness + 1) * chords / radius


@dataclass(frozen=True)
class Rectangle(_Shape):
    """A constant rectangle.

    Args:
        value: The attenuation inside it.
        half_axes: Half of its width and of its height, before it is turned.
        centre: x and y, in the unit of the geometry.
        angle: Counter-clockwise, in radians.
    """

    def _profile(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(u), np.abs(v)) <= 1

    def _projection(self, offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        longer = np.maximum(first, second)
        shorter = np.maximum(np.minimum(first, second), 1e-9 * longer)
        return 2 / longer * np.clip((longer - np.abs(offsets)) / (2 * shorter) + 0.5, 0, 1)


class Phantom:
    """A sum of ellipses and rectangles.

    Args:
        shapes: Where they overlap, their values add up. Their lengths are in the unit of the geometry.

    Example:
        >>> disc = Phantom([Ellipse(1.0, (0.25, 0.25))])
        >>> disc.sinogram(ParallelGeometry(64, angles=2, detectors=1))
        tensor([[0.5000],
                [0.5000]])
    """

    def __init__(self, shapes: Iterable[Ellipse | Rectangle]) -> None:
        self.shapes = tuple(shapes)

    def image(self, geometry: Geometry, oversampling: int = 1, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the values at the pixels' centres, or each pixel's mean over `oversampling**2` points."""
        refuse_cone(geometry, "A phantom")
        count = whole_number("oversampling", oversampling, most=64)
        shifts = ((np.arange(count) + 0.5) / count - 0.5) * geometry.pixel_size
        (x, y), total = geometry.pixel_positions(), np.zeros(geometry.image_shape)
        for shape in self.shapes:
            total += sum(shape.at(x + right, y + up) for right in shifts for up in shifts)
        return torch.from_numpy(total / count**2).to(dtype)

    def sinogram(self, geometry: Geometry, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the exact line integrals."""
        refuse_cone(geometry, "A phantom")
        lines, total = geometry.lines(), np.zeros(geometry.sinogram_shape)
        for shape in self.shapes:
            total += shape.along(*lines)
        return torch.from_numpy(total).to(dtype)

    def scaled(self, values: float = 1.0, lengths: float = 1.0) -> "Phantom":
        """Return the phantom with its values and its lengths multiplied."""
        return Phantom(
            replace(
                shape,
                value=shape.value * values,
                half_axes=(shape.half_axes[0] * lengths, shape.half_axes[1] * lengths),
                centre=(shape.centre[0] * lengths, shape.centre[1] * lengths),
            )
            for shape in self.shapes
        )


def shepp_logan(radius: float = 1.0) -> Phantom:
    """Return the head of Shepp and Logan with Toft's higher contrast, inside a disc of `radius`.

    Args:
        radius: The radius of the enclosing disc, in the unit of the geometry. 0.5 fills the default image.

    Returns:
        A phantom, whose `image` and exact `sinogram` can be taken on any 2-D geometry.
    """
    rows = [  # value, half axes, centre, degrees
        (1.0, 0.69, 0.92, 0, 0, 0),
        (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
        (-0.2, 0.11, 0.31, 0.22, 0, -18),
        (-0.2, 0.16, 0.41, -0.22, 0, 18),
        (0.1, 0.21, 0.25, 0, 0.35, 0),
        (0.1, 0.046, 0.046, 0, 0.1, 0),
        (0.1, 0.046, 0.046, 0, -0.1, 0),
        (0.1, 0.046, 0.023, -0.08, -0.605, 0),
        (0.1, 0.023, 0.023, 0, -0.606, 0),
        (0.1, 0.023, 0.046, 0.06, -0.605, 0),
    ]
    shapes = (Ellipse(value, (a, b), (x, y), math.radians(degrees)) for value, a, b, x, y, degrees in rows)
    return Phantom(shapes).scaled(lengths=radius)


def smooth_shepp_logan(radius: float = 1.0) -> Phantom:
    """Return the phantom of section 5.2 of Beckmann and Nickel: smooth ellipses and two rectangles.

    It has the same mean sinogram as `shepp_logan`. The paper does not give its rectangles, so these are our own.

    Args:
        radius: The radius of the enclosing disc, in the unit of the geometry. 0.5 fills the default image.

    Returns:
        A phantom, whose `image` and exact `sinogram` can be taken on any 2-D geometry.
    """
    sharp = shepp_logan()
    smooth = [replace(shape, smoothness=1.5) for shape in sharp.shapes if isinstance(shape, Ellipse)]
    boxes = [Rectangle(0.1, (0.12, 0.06), (0.3, -0.45), 0.5), Rectangle(0.1, (0.04, 0.08), (-0.33, 0.52), -0.3)]
    phantom, fine = Phantom([*smooth, *boxes]), ParallelGeometry(2048, angles=7, detectors=2048, pixel_size=1 / 1024)
    return phantom.scaled(float(sharp.sinogram(fine).mean() / phantom.sinogram(fine).abs().mean()), radius)


def smooth_ellipses(radius: float = 1.0) -> Phantom:
    """Return the function (5.1) of Rieder and Schneck, which has Sobolev smoothness 5/2.

    Args:
        radius: The radius of the enclosing disc, in the unit of the geometry. 0.5 fills the default image.

    Returns:
        A phantom, whose `image` and exact `sinogram` can be taken on any 2-D geometry.
    """
    shapes = [
        Ellipse(1.0, (0.51, 0.31), (0.22, 0), math.radians(72), 2.01),
        Ellipse(-1.5, (0.51, 0.36), (-0.22, 0), math.radians(108), 2.01),
        Ellipse(1.5, (0.5, 0.8), (0, 0.2), math.pi / 2, 2.01),
    ]
    return Phantom(shapes).scaled(lengths=radius)


def two_rectangles(radius: float = 1.0) -> Phantom:
    """Return two overlapping rectangles, like Figure 5.3 of Rieder and Schneck. The sizes are our own.

    Args:
        radius: The radius of the enclosing disc, in the unit of the geometry. 0.5 fills the default image.

    Returns:
        A phantom, whose `image` and exact `sinogram` can be taken on any 2-D geometry.
    """
    shapes = [Rectangle(1.0, (0.405, 0.605)), Rectangle(0.5, (0.35, 0.15), (0.2, 0.25), math.pi / 3)]
    return Phantom(shapes).scaled(lengths=radius)
