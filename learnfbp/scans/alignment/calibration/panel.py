"""The parameters of a flat panel's position, and the rays that follow from them."""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.calibration.residual import Path


class Panel(NamedTuple):
    """A panel in units of its own cells. It turns about the point (`middle_row`, `axis`).

    Attributes:
        distance: From the source to that point, in cells. The angle between two rays is 1 / distance.
        aspect: The height of a cell over its width.
        axis: The cell onto which the axis projects, in the source's plane.
        middle_row: The row in which that plane meets the axis's shadow.
        roll: In radians, in the panel's plane. A positive one raises the end with the higher cells.
        yaw: In radians, about the vertical. A positive one moves the higher cells away from the source.
        lean: In radians, about the horizontal. A positive one moves the top towards the source.
        slide: The projections drift sideways by slide * t + sway * t^2 cells, as the time t runs from -1 to 1.
        sink: They drift down by sink * t + sag * t^2 rows.
    """

    distance: float
    aspect: float
    axis: float
    middle_row: float
    roll: float = 0.0
    yaw: float = 0.0
    lean: float = 0.0
    slide: float = 0.0
    sway: float = 0.0
    sink: float = 0.0
    sag: float = 0.0

    def steps(self) -> np.ndarray:
        """Return the steps to the next cell and to the next row, as (across, along the central ray, up)."""
        across = np.array([math.cos(self.yaw), math.sin(self.yaw), 0])
        up = np.array([across[1] * math.sin(self.lean), -across[0] * math.sin(self.lean), math.cos(self.lean)])
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return np.stack([cos * across + sin * up, self.aspect * (sin * across - cos * up)])

    def rays(self) -> np.ndarray:
        """Return the matrix that maps (cell, row, 1) to the vector from the source to that pixel, as in `steps`."""
        cell_step, row_step = self.steps()
        corner = np.array([0, self.distance, 0]) - self.axis * cell_step - self.middle_row * row_step
        return np.column_stack([cell_step, row_step, corner])

    def drift(self, angles: np.ndarray) -> np.ndarray:
        """Return the drift of each projection as (views, 2), in cells and rows.

        Its mean, and sideways its first harmonic, are removed, since those only move the axis or the image.
        """
        powers = np.linspace(-1, 1, len(angles))[:, None] ** [1, 2]
        unseen = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
        sideways = powers - unseen @ np.linalg.lstsq(unseen, powers)[0]
        return np.column_stack([sideways @ (self.slide, self.sway), (powers - powers.mean(0)) @ (self.sink, self.sag)])

    def path(self, angles: np.ndarray) -> Path:
        """Return the views at some angles, with the panel at the axis."""
        rays = self.rays()
        # If the sample drifts one way, the source and the panel both move the other way about it.
        sources = np.array([0, -self.distance, 0]) - self.drift(angles) @ rays[:, :2].T
        parts = np.empty((len(angles), 4, 3))
        parts[:, 0], parts[:, 1], parts[:, 2:] = sources, sources + rays[:, 2], rays[:, :2].T
        level = (parts[..., 0] + 1j * parts[..., 1]) * np.exp(1j * angles)[:, None]
        return Path(np.stack([level.real, level.imag, parts[..., 2]], -1).reshape(-1, 12))

    def leaning(self, rows: int) -> "Panel":
        """Return the panel that gives the same views, but is square to the ray through the middle of its `rows`."""
        rise = self.aspect * (self.middle_row - (rows - 1) / 2)
        return self._replace(lean=math.atan2(rise, self.distance), distance=math.hypot(rise, self.distance))

    def upright(self, rows: int, cells: int) -> tuple["Panel", float]:
        """Return an upright panel of the same shape, whose width covers this panel's middle row.

        The second value is the width of its cells over that of this panel's, both at the axis.
        """
        middle = (rows - 1) / 2
        ends = self.rays() @ np.array([[0, cells - 1, self.axis], [middle] * 3, [1] * 3])
        level, (first, last, _) = ends[1, 2], ends[0] / ends[1] * ends[1, 2]
        scale = (last - first) / (cells - 1) if last - first > cells else 1.0
        middle_row = middle + (self.middle_row - middle) * math.cos(self.lean)
        axis = (cells - 1) / 2 - (first + last) / 2 / scale
        return Panel(*map(float, (level / scale, self.aspect / scale, axis, middle_row))), float(scale)
