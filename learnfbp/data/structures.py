"""Random structures, from which `Shapes` and `Parts` build a sample. Each fills a canvas of one or more slices.

Lengths are in pixels. The slices lie `Canvas.step` pixels apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.spatial.transform import Rotation

from learnfbp.operators import kernel

_STRETCH = 0.45  # The standard deviation of log(s), where a field is stretched by the factor s along one direction.
_LEAN = 0.5  # The standard deviation of the slope of a wall that leans.


class Canvas(NamedTuple):
    """The grid on which a sample is drawn: slices, pixels a side and the slices' distance, with a random generator."""

    random: np.random.Generator
    slices: int
    size: int
    step: float

    @property
    def shape(self) -> tuple[int, int, int]:
        """(slices, size, size)."""
        return self.slices, self.size, self.size

    def chance(self, share: float) -> bool:
        """Return True with the probability `share`."""
        return bool(self.random.random() < share)

    def between(self, least: float, most: float) -> float:
        """Draw a log-uniform number."""
        return math.exp(self.random.uniform(math.log(least), math.log(max(least, most))))


def field(canvas: Canvas, scale: float, falloff: float | None = None) -> np.ndarray:
    """Return a Gaussian random field of unit variance, whose features have about the size `scale`.

    Its spectrum is a Gaussian, or falls with the power `falloff`, which gives rough outlines. Each wave in the plane
    gets one random frequency along the height, so a slice costs one FFT.
    """
    random, size = canvas.random, canvas.size
    down, across = np.fft.fftfreq(size).astype("f4")[:, None], np.fft.rfftfreq(size).astype("f4")
    turn, stretch = random.uniform(0, math.pi), math.exp(abs(random.normal(0, _STRETCH)))
    cos, sin = math.cos(turn), math.sin(turn)
    squares = (2 * math.pi * scale) ** 2 * (
        ((across * cos + down * sin) * stretch) ** 2 + ((down * cos - across * sin) / stretch) ** 2
    )
    heights = np.exp(-np.minimum(squares / 2, 30)) if falloff is None else (1 + squares) ** (-falloff / 2)
    heights[0, 0] = 0
    waves = [random.standard_normal((*squares.shape, 2), "f4").view("c8")[..., 0] * heights]
    if canvas.slices > 1:
        rates = np.sqrt((squares + 1) / 3) * (canvas.step / scale * math.exp(random.normal(0, _STRETCH)))
        phases = rates * random.standard_normal(squares.shape, "f4")
        onwards = np.cos(phases) + 1j * np.sin(phases)
        for _ in range(canvas.slices - 1):
            waves.append(waves[-1] * onwards)
    values = scipy.fft.irfft2(np.stack(waves), (size, size))
    return values / (values.std() + np.finfo("f4").tiny)


def distance_from_level(values: np.ndarray, level: float) -> np.ndarray:
    """Return |f - level| / |grad f|, the approximate distance in each slice to a level set of the field f."""
    down, across = np.gradient(values, axis=(1, 2))
    return np.abs(values - level) / (np.sqrt(down**2 + across**2) + 1e-6)


def walls_of_a_lattice(canvas: Canvas, period: float, thickness: float) -> np.ndarray:
    """Return the mask of one to three families of parallel walls, which may lean against the height."""
    random, families = canvas.random, int(canvas.random.choice([1, 2, 2, 2, 3, 3]))
    levels, rows, columns = np.ogrid[: canvas.slices, : canvas.size, : canvas.size]
    is_wall, first = np.zeros(canvas.shape, bool), random.uniform(0, math.pi)
    for turn in first + math.pi * np.arange(families) / families:
        lean = random.normal(0, _LEAN) if canvas.chance(0.5) else 0.0
        depths = (columns * math.cos(turn) + rows * math.sin(turn)).astype("f4") + levels * canvas.step * lean
        is_wall |= (depths + random.uniform(0, period)) % period < thickness
    return is_wall


@kernel
def _nearest_seeds(cells: Any, gaps: Any, seeds: Any, step: float) -> None:
    for level in range(cells.shape[0]):
        for row in range(cells.shape[1]):
            nearest, second = np.full(cells.shape[2], np.inf, np.float32), np.full(cells.shape[2], np.inf, np.float32)
            for index in range(len(seeds)):
                away, middle = (level * step - seeds[index, 0]) ** 2 + (row - seeds[index, 1]) ** 2, seeds[index, 2]
                for column in range(cells.shape[2]):
                    square = np.float32(away) + (np.float32(column) - middle) ** 2
                    second[column] = min(second[column], max(square, nearest[column]))
                    cells[level, row, column] = index if square < nearest[column] else cells[level, row, column]
                    nearest[column] = min(square, nearest[column])
            gaps[level, row] = np.sqrt(second) - np.sqrt(nearest)


def _places(canvas: Canvas, count: int, spill: float) -> np.ndarray:
    """Return random points (count, 3) in the canvas, and up to `spill` above and below it."""
    height = (canvas.slices - 1) * canvas.step
    return canvas.random.uniform([-spill, 0, 0], [height + spill, canvas.size, canvas.size], (count, 3))


def cells(canvas: Canvas, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a Voronoi diagram. Return each point's cell, and about twice the point's distance from the next cell."""
    numbers, gaps = np.zeros(canvas.shape, np.int32), np.empty(canvas.shape, np.float32)
    seeds = _places(canvas, count, canvas.size / math.sqrt(count) / 2).astype("f4")
    _nearest_seeds(numbers, gaps, seeds, float(canvas.step))
    return numbers, gaps


@kernel
def _paint(volume: Any, centres: Any, frames: Any, reaches: Any, values: Any, step: float, boxes: bool) -> None:
    size = volume.shape[1]
    for body in range(len(centres)):
        (z, y, x), frame, reach = centres[body], frames[body], reaches[body]
        for level in range(volume.shape[0]):
            up = level * step - z
            for row in range(max(0, int(y - reach[1])), min(size, int(y + reach[1]) + 2)):
                for column in range(max(0, int(x - reach[2])), min(size, int(x + reach[2]) + 2)):
                    extent = 0.0
                    for axis in range(3):
                        along = frame[axis, 0] * up + frame[axis, 1] * (row - y) + frame[axis, 2] * (column - x)
                        extent = max(extent, along**2) if boxes else extent + along**2
                    if extent < 1:
                        volume[level, row, column] = values[body]


def paint_bodies(
    canvas: Canvas, volume: np.ndarray, half_axes: np.ndarray, values: np.ndarray, boxes: bool, disorder: float
) -> None:
    """Lay ellipsoids or boxes with `half_axes` (count, 3) over a volume. A small `disorder` aligns them."""
    count, random = len(half_axes), canvas.random
    turns = Rotation.from_quat(random.normal(size=4) + disorder * random.normal(size=(count, 4))).as_matrix()
    centres = _places(canvas, count, 0.0)
    centres[:, 0] += random.uniform(-0.8, 0.8, count) * half_axes.min(1)
    reaches = (np.abs(turns) * half_axes[..., None]).sum(1)
    _paint(volume, centres, turns / half_axes[..., None], reaches, values.astype("f4"), float(canvas.step), boxes)
