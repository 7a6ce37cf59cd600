"""The weight between a pixel and a cell of a fan beam: what both of its back ends share.

Lengths are in pixels. In the view at angle t, a pixel lies `aside` = x cos t + y sin t from the ray through the axis,
and `ahead` = source - x sin t + y cos t along it. The ray of cell j has the direction (lean, run) in those terms:
((j - axis) * pitch, 1) on a flat detector, and the sine and cosine of (j - axis) * pitch on a curved one.

For line integrals, the weight is the trapezoid or the cubic of `footprints`, at the pixel's distance from the cell's
ray. For FBP, that footprint interpolates between the cells, and is divided by the squared distance from the source.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import FanGeometry
from learnfbp.operators.footprints import FOOTPRINTS
from learnfbp.system.checks import InputError

EXACT, NEAREST, LINEAR, CUBIC = range(len(FOOTPRINTS))
SUPPORTS = (math.sqrt(2), 1.0, 2.0, 4.0)  # The widest that each footprint is, in pixels or in cells.
_MOST_TAPS = 256


class FanRays(NamedTuple):
    """The table of rays for a fan and an interpolation. Lengths are in pixels.

    Attributes:
        table: float64 (views, 2): the cosine and the sine of each angle. It is always on the CPU.
        gains: float64 (cells,): a factor on each cell. It is always on the CPU.
        size: The pixels along each side of the image.
        axis: The position of the rotation axis, in cells.
        source: The distance from the source to the axis.
        pitch: The spacing of the cells over their distance from the source.
        curved: Whether the detector is an arc.
        shape: Of the footprint: its place in `FOOTPRINTS`.
        for_fbp: Whether the weights are those of FBP.
        taps: The most cells that one pixel touches in one view.
    """

    table: Tensor
    gains: Tensor
    size: int
    axis: float
    source: float
    pitch: float
    curved: bool
    shape: int
    for_fbp: bool
    taps: int

    @property
    def image_shape(self) -> tuple[int, int]:
        """(N, N)."""
        return self.size, self.size

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, cells)."""
        return self.table.shape[0], self.gains.shape[0]

    @property
    def suits_triton(self) -> bool:
        """Whether there is a Triton kernel for these rays."""
        return True

    @property
    def on_detector(self) -> bool:
        """Whether the interpolation is between the cells, and not between the pixels."""
        return self.for_fbp and self.shape != EXACT


def fan_rays(geometry: FanGeometry, interpolation: str, fbp_cells: range | None = None) -> FanRays:
    """Tabulate the rays for line integrals, or for an FBP whose filtered views cover `fbp_cells`."""
    if interpolation not in FOOTPRINTS:
        raise InputError(f"`{interpolation}` does not apply to a fan or a cone. Choose from: {', '.join(FOOTPRINTS)}.")
    shape, angles = FOOTPRINTS.index(interpolation), np.array(geometry.angles)
    steps = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    source, pitch = geometry.source_axis / geometry.pixel_size, geometry.detector_spacing / geometry.source_detector
    if fbp_cells is None:  # A flat detector's directions are longer than one.
        lengths = np.ones(geometry.detectors) if geometry.curved else 1 / np.cos(geometry.fan_angles())
        axis, gains = geometry.axis, geometry.pixel_size * lengths
    else:
        gain = source**2 * (pitch if shape == EXACT else 1) / geometry.axis_spacing
        axis, gains = geometry.axis - fbp_cells.start, np.full(len(fbp_cells), gain)

    # The shadow is largest for the corner that passes nearest to the source, or furthest to the side.
    corner = geometry.image_size / math.sqrt(2)
    nearest = max(source - corner - SUPPORTS[shape] / 2, source / _MOST_TAPS)
    widest = SUPPORTS[shape] / (nearest * pitch) / (1 if geometry.curved else 1 - (corner / source) ** 2)
    taps = max(2, math.ceil(SUPPORTS[shape])) if fbp_cells is not None and shape != EXACT else math.ceil(widest) + 2
    if taps > _MOST_TAPS:
        raise InputError(
            f"A pixel near the source would cover {taps} cells, and the limit is {_MOST_TAPS}. "
            "Use smaller pixels or a smaller image, or bin the detector."
        )
    table = torch.from_numpy(np.where(np.abs(steps) < 1e-14, 0, steps))
    is_fbp = fbp_cells is not None
    return FanRays(
        table, torch.from_numpy(gains), geometry.image_size, axis, source, pitch, geometry.curved, shape, is_fbp, taps
    )
