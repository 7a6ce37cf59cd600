"""Choose and read the parts of a scan on which models are judged by held-out views."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.estimation import slice_variances
from learnfbp.geometry import FanGeometry, Geometry
from learnfbp.models import ScanStatistics, working_geometry
from learnfbp.scans.averaging import Averaging
from learnfbp.scans.corrections.chain import TRIAL_SLICES
from learnfbp.scans.recipes.sinograms import PreparedRays, Sinograms
from learnfbp.scans.resampling import spread_over
from learnfbp.validation import Part

_ROWS, _CONE_ROWS = 5, 6  # In a part, for a model across slices. A cone's part gets more, away from the source's plane.
_MOST_PARTS, _PIXELS = 2, 2**20  # There is more than one part only if all have at most so many pixels.
_MOST_SHARE = 0.5  # The same, if all have at most this share of the scan's rows.
_MOST_VALUES = 2**23  # Voxels plus samples. Off a circle the part is the whole scan, which is binned to this size.
_FEWEST_VIEWS = 64  # A binned scan keeps so many, if it has them.
_AIR = 0.05  # Rows with less than this share of the largest variance are not chosen.


class ScanParts:
    """Reads the parts of a scan. `geometry` is the model's, and gives the image."""

    def __init__(self, sinograms: Sinograms, geometry: Geometry) -> None:
        self._sinograms, self._steps, self._count = sinograms, sinograms.steps, sinograms.scan_rows
        depth = {"slices": geometry.image_shape[0]} if geometry.couples_slices else {}
        self._measured = self._steps.measured.replace(
            image_size=geometry.image_size, pixel_size=geometry.pixel_size, **depth
        )

    def _showing_the_object(self, count: int) -> list[int]:
        """Return up to `count` rows, spread over those that show the object. The outermost are the last choice."""
        tried = spread_over(self._count, max(count, TRIAL_SLICES))
        variances = torch.cat([slice_variances(self._sinograms.corrected(row, row + 1)) for row in tried]).numpy()
        shown = tried[variances >= _AIR * variances.max()]
        places = (np.arange(count) + 1) * len(shown) // (count + 1) if count < len(shown) else slice(None)
        return np.unique(shown[places]).tolist()

    def _around(self, row: int | None, wanted: int) -> Part:
        wanted = round(wanted * self._steps.averaging) if self._measured.couples_slices else wanted
        thin, numbers = self._measured.thin_part(wanted, row, self._count)
        rows, fan = self._sinograms.retrieved(numbers.start, numbers.stop), self._steps.fan
        lengths = thin.pixel_size, thin.detector_spacing, thin.axis
        rays = FanGeometry(thin.image_size, thin.angles, thin.detectors, *fan, *lengths) if fan else thin
        rays = _holding_all(rays)
        thin = thin.replace(image_size=rays.image_size) if fan else rays

        def prepared(views: np.ndarray) -> tuple[Tensor, Geometry]:
            maps = PreparedRays(self._steps._replace(measured=thin.take_views(views)))
            geometry = maps.like(thin)
            count = geometry.sinogram_shape[0] if geometry.couples_slices else len(rows)
            return maps.rows(lambda start, stop: rows[start:stop, views], 0, count), geometry

        return Part(rows, rays, prepared)

    def _binned(self, factor: int) -> Part:
        """Return the whole scan with coarser voxels and cells, and with as many fewer views."""
        fine: Any = self._measured
        averaging = Averaging(fine, factor * self._steps.averaging)
        views = slice(None, None, max(1, min(factor, fine.views // _FEWEST_VIEWS)))
        counts = {"image_size": -(-fine.image_size // factor), "slices": -(-fine.slices // factor)}
        coarse = averaging.geometry.replace(pixel_size=fine.pixel_size * factor, **counts).take_views(views)
        rows = averaging.rows(
            lambda start, stop: self._sinograms.retrieved(start, stop)[:, views], 0, coarse.sinogram_shape[0]
        )
        return Part.of(rows, _holding_all(coarse), is_binned=True)

    def for_judging(self, across_slices: bool) -> list[Part]:
        """Return one or two parts, each thick enough for a model that reads `across_slices`."""
        measured = self._measured
        if not measured.is_circular:
            values = math.prod(measured.image_shape) + math.prod(measured.sinogram_shape) / self._steps.averaging**2
            factor = math.ceil((values / _MOST_VALUES) ** (1 / 3))
            return [self._binned(factor) if factor > 1 else self._around(None, self._count)]
        wanted = _CONE_ROWS if measured.couples_slices else _ROWS if across_slices else 1
        affordable = min(_PIXELS // (wanted * measured.image_size**2), int(_MOST_SHARE * self._count / wanted))
        return [self._around(row, wanted) for row in self._showing_the_object(min(_MOST_PARTS, max(1, affordable)))]

    def single_rows(self, count: int) -> list[Part]:
        """Return up to `count` parts of one row. Of a cone, they are those next to the source's plane, as fans."""
        if not self._measured.couples_slices:
            return [self._around(row, 1) for row in self._showing_the_object(count)]
        cone = self._around(None, count)
        rows, geometry = cone.prepared(np.arange(cone.geometry.views))
        return [Part.of(row[None], geometry.plane) for row in rows]


def _holding_all(geometry: Geometry) -> Geometry:
    return working_geometry(geometry, ScanStatistics(leaves_image=True))
