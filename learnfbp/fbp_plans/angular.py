"""Linear interpolation between views: the MFBA of Rieder and Schneck, equation (4.1).

The integral over the angle is a midpoint rule on each gap between two directions, with enough nodes that no pixel
moves by more than about a third of a cell from one to the next.
"""

import math

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.system.precision import product

MAX_NODES = 256


class AngularQuadrature:
    """The nodes of the rule, and the map from filtered views to weighted views at the nodes.

    Attributes:
        angles: The angle of each node.
        arcs: The angle that each node stands for.
    """

    def __init__(self, geometry: Geometry) -> None:
        directions, gaps, of_view, _ = geometry.directions()
        radius = geometry.width / math.sqrt(2) / geometry.detector_spacing
        count = min(MAX_NODES, max(4, math.ceil(4 * radius * gaps.max()) - 2))
        places = (np.arange(count) + 0.5) / count
        # The slope is raised a little, so that the rule integrates a linear function against the hat exactly.
        upslope = 0.5 + (places - 0.5) * count**2 / (count**2 - 1)
        self._hats = torch.from_numpy(np.stack([1 - upslope, upslope], axis=1))

        # Each view starts one arc and ends another. Two views share an arc's nodes only if they face the same way. This
        # avoids mirroring the data about an axis that may be off centre.
        angles, before = np.array(geometry.angles), np.roll(gaps, 1)[of_view]
        starts, widths = np.concatenate([angles, angles - before]), np.concatenate([gaps[of_view], before])
        gap = np.concatenate([of_view, (of_view - 1) % len(gaps)])
        half_turns = (starts - directions[gap]) / np.pi
        facing = np.round(half_turns).astype(int) % 2
        beside_wedge = np.abs(half_turns - np.round(half_turns)) > 1e-4
        _, first, arc = np.unique(4 * gap + 2 * beside_wedge + facing, return_index=True, return_inverse=True)
        self.angles = (starts[first, None] + widths[first, None] * places).ravel()
        self.arcs = np.repeat(widths[first] / count, count)
        self._slots = torch.from_numpy(2 * arc + np.repeat([0, 1], geometry.views)).reshape(2, -1)
        self._shares = torch.from_numpy(1 / np.bincount(of_view)[of_view, None])

    def __call__(self, views: Tensor) -> Tensor:
        """Map (..., views, cells) to (..., nodes, cells)."""
        views = views * self._shares.to(views)
        ends = views.new_zeros(*views.shape[:-2], 2 * len(self.angles) // len(self._hats), views.shape[-1])
        for slots in self._slots.to(views.device):
            ends = ends.index_add(-2, slots, views)
        return product(self._hats.to(views), ends.unflatten(-2, (-1, 2))).flatten(-3, -2)
