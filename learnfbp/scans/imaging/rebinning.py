"""Resample a full circle of views to a half circle of parallel ones."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry, ParallelGeometry
from learnfbp.operators import check_tensor
from learnfbp.scans.alignment.orbit import around, half_fan, is_full_circle
from learnfbp.scans.decision import Decision
from learnfbp.system.checks import InputError
from learnfbp.system.precision import full_precision

_BLENDED_CELLS = 16  # Over which a side fades out at the end of the detector.
_PARALLEL = 1e12  # A source this many cells away gives parallel rays.
_ALONG = "The views are back-projected along the {}, with weights that count each line once."
_METHODS = {
    "fan": _ALONG.format("fan"),
    "cone": _ALONG.format("cone, by the method of Feldkamp, Davis and Kress"),
    "helix": "The helix is reconstructed by the weighted FBP of Stierstorfer et al.",
    "vectors": "Each view is filtered along its source's motion, and back-projected along its own vectors.",
}


def rebinned_cells(measured: Geometry, fan: tuple[float, float]) -> int:
    """Return how many parallel rays cover a fan with these distances, at the spacing of its cells on the axis."""
    reach = max(measured.axis, measured.detectors - 1 - measured.axis) * measured.detector_spacing
    cells = int(2 * fan[1] * math.sin(half_fan(fan, reach)) / measured.detector_spacing + 1 + 1e-6)
    return cells - (cells - round(2 * measured.axis) - 1) % 2  # The middle rays then fall on the measured ones.


class Rebinning:
    """Maps sinograms (..., views, cells) of a flat detector on a full circle to those of `geometry`.

    Each parallel ray is measured twice, once from each side, and the two are averaged. With the axis off centre, the
    outer rays are measured once, and the overlap is blended.

    The source of the view at angle t lies at SOURCE_AXIS * (sin t, -cos t), and the cells run along (cos t, sin t),
    as in ASTRA's `fanflat`.

    Args:
        measured: The angles, cells, spacing and axis of the scan. Its image is not used.
        fan: The distances from the source to the axis and to the detector. None is a parallel beam.

    Attributes:
        geometry: The parallel rays, with an image as wide as their detector.
    """

    def __init__(self, measured: ParallelGeometry, fan: tuple[float, float] | None = None) -> None:
        if not is_full_circle(measured.angles):
            span = math.degrees(max(measured.angles) - min(measured.angles))
            raise InputError(
                f"Only a full circle can be rebinned, and these views span {span:.0f} degrees or have a gap. "
                "If the scan is a full circle, give its angles with --angle-range or --angles."
            )
        to_axis, to_detector = fan or (_PARALLEL * measured.detector_spacing,) * 2
        last, axis, cell = measured.detectors - 1, measured.axis, measured.detector_spacing
        if not 0 <= axis <= last:
            raise InputError(f"The axis at {axis:g} is off the detector, so the middle of the object was not measured.")
        self._shape, (turned, order) = measured.sinogram_shape, around(measured.angles)
        spacing, cells = cell * to_axis / to_detector, rebinned_cells(measured, (to_axis, to_detector))
        views = -(-len(turned) // 2)
        self.geometry = ParallelGeometry(cells, turned[0] + np.arange(views) * np.pi / views, cells, spacing)

        self._order = torch.from_numpy(np.append(order, order[0]))
        angles, grids, weights = np.array(self.geometry.angles)[:, None], [], []
        for side, turn in ((1, 0), (-1, np.pi)):
            tilt = np.arcsin(side * self.geometry.cell_positions() / to_axis)
            column = axis + to_detector * np.tan(tilt) / cell
            source = (angles + turn + tilt - turned[0]) % (2 * np.pi)
            row = np.interp(source, np.append(turned - turned[0], 2 * np.pi), np.linspace(-1, 1, len(turned) + 1))
            grids.append(np.stack(np.broadcast_arrays(2 * column / last - 1, row), axis=-1))
            weights.append(np.clip(np.minimum(column, last - column) + 1e-3, 1e-9, _BLENDED_CELLS))
        self._grids = torch.from_numpy(np.stack(grids))
        self._weights = torch.from_numpy(np.stack(weights) / sum(weights))[:, None, None]

    @full_precision
    def __call__(self, sinograms: Tensor) -> Tensor:
        check_tensor(sinograms, self._shape, "sinogram")
        circle = sinograms.reshape(-1, *self._shape)[:, self._order].expand(2, -1, -1, -1)
        sides = functional.grid_sample(circle, self._grids.to(circle), padding_mode="border", align_corners=True)
        return (sides * self._weights.to(sides)).sum(0).reshape(*sinograms.shape[:-2], *self.geometry.sinogram_shape)


def choose_rebinning(measured: Any, fan: tuple[float, float] | None, sample: Tensor) -> Decision[Rebinning | None]:
    """Rebin a fan beam, and a full circle whose object reaches over the near end of an offset detector."""
    if measured.has_source:
        return Decision(None, _METHODS[measured.kind])
    reaches_over = measured.is_offset and is_truncated(sample, deeply=True)
    if not fan and reaches_over and not is_full_circle(measured.angles):
        radius = min(measured.axis, measured.detectors - 1 - measured.axis)
        warning = (
            "The axis lies far to one side of the detector, and such a scan needs a full circle of 360 degrees. "
            f"These views cover less, so the image is right only within {radius:.0f} cells of its middle."
        )
        return Decision(None, warning=warning)
    if not (fan or reaches_over):
        return Decision(None)
    beam = "Fan beam with distances {:g} and {:g}".format(*fan) if fan else "Offset detector"
    return Decision(Rebinning(measured, fan), f"{beam}: both halves of the circle are rebinned to parallel views.")
