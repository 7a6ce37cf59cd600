"""Evenly spread views, and the Fourier transform over them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry

_JITTER = 0.1  # A view may be off its place by this share of the period over the number of views.


@dataclass(frozen=True)
class EvenViews:
    """Views that fill `count` evenly spread directions of a period. A direction may have several.

    Attributes:
        count: The number of directions.
        period: Half a circle for parallel rays, and a full one for a fan.
        places: The angle of each view, in whole steps from one direction to the next.
    """

    count: int
    period: float
    places: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry) -> "EvenViews | None":
        """Return None if the views are not evenly spread. They may have any order and any first angle."""
        angles, period = np.array(geometry.angles), geometry.period
        folded = np.sort(angles % period)
        gaps = np.diff(folded, append=folded[0] + period)
        count = int((gaps > gaps.max() / 2).sum())
        steps = angles * count / period
        steps -= np.angle(np.exp(2j * np.pi * steps).sum()) / (2 * np.pi)
        places = np.round(steps).astype(np.int64)
        is_even = np.abs(steps - places).max() <= _JITTER * count / len(angles)
        return cls(count, period, places) if is_even and len(np.unique(places % count)) == count else None

    @property
    def highest_frequency(self) -> int:
        """The highest angular frequency that the views tell from all lower ones."""
        return round(2 * math.pi / self.period) * self.count // 2

    def waves(self, frequencies: range) -> Tensor:
        """Return the real and the imaginary part of exp(-i q t), as (frequencies, 2, views), scaled to length one.

        The views of one direction are averaged. An imaginary part that vanishes at every view is zero.
        """
        q, directions = torch.tensor(frequencies, dtype=torch.float64)[:, None], self.places % self.count
        phases = q * torch.from_numpy(self.places) * (self.period / self.count)
        is_real = torch.sin(q * self.period / self.count).abs() < 1e-9
        waves = torch.stack([torch.cos(phases), -torch.sin(phases) * ~is_real], 1)
        shares = torch.from_numpy(math.sqrt(len(self.places)) / self.count / np.bincount(directions)[directions])
        return waves * shares * (2.0 - is_real.double()[:, None]).sqrt()
