"""Score any source path by the residual of a coarse volume that is fitted to the binned views."""

import math
from itertools import islice

import numpy as np
import torch

from learnfbp.geometry import VectorGeometry
from learnfbp.operators import BackProjection, Radon
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import spread_over
from learnfbp.solvers import conjugate_gradients

_BINS, _FEWEST_BINS, _MOST_VIEWS = 32, 6, 120
_PASSAGES = 2  # On a helical path, use this many times the views that see one voxel.
_WIDER = 1.5  # The volume is this multiple of what the detector shows, since the object may be wider.
_ITERATIONS = 25


class CoarseViews:
    """Some binned projections of a scan. `views` are the scan's numbers of the views in `path`."""

    def __init__(self, scan: Scan, views: np.ndarray, path: VectorGeometry) -> None:
        rows, _, cells = scan.shape
        count = min(path.views, _PASSAGES * path.at_a_voxel.views)
        nearest = np.abs(path.shadows(np.zeros(3))[:, 1] - (rows - 1) / 2).argsort(kind="stable")
        self._chosen = np.sort(nearest[:count])[spread_over(count, _MOST_VIEWS)]
        widest = math.ceil(max(rows, cells) / _BINS)
        self._sizes = down, across = [max(1, min(widest, side // _FEWEST_BINS)) for side in (rows, cells)]
        self._shape = height, width = rows // down, cells // across
        frames = (rough_projections(scan, views[[one]])[0, : height * down, : width * across] for one in self._chosen)
        values = np.stack([frame.reshape(height, down, width, across).mean((1, 3)) for frame in frames], axis=1)
        self._values = torch.from_numpy(values / (np.abs(values).max() or 1)).float()

    def _binned(self, path: VectorGeometry) -> VectorGeometry:
        (down, across), (height, width) = self._sizes, self._shape
        parts = path.vectors()[self._chosen].reshape(-1, 4, 3)
        extra_cells, extra_rows = width * across - path.detectors, height * down - path.rows
        parts[:, 1] += parts[:, 2] * extra_cells / 2 + parts[:, 3] * extra_rows / 2
        parts[:, 2:] *= np.array([[across], [down]])
        voxel = path.axis_spacing * max(across, down)
        size = min(_WIDER * path.axis_spacing * max(path.detectors, path.rows), path.largest_width) / voxel
        binned = VectorGeometry(max(1, int(size)), parts.reshape(-1, 12), width, height, 1, voxel, path.parallel)
        return binned.with_all_slices()

    def misfit(self, path: VectorGeometry) -> float:
        """Return the share of the views' power that conjugate gradients leave unexplained."""
        binned = self._binned(path)
        radon, back, voxel = Radon(binned), BackProjection(binned), binned.pixel_size
        iterates = conjugate_gradients(
            lambda volume: radon(volume) / voxel, self._values, transpose=lambda views: back(views) / voxel
        )
        rest = next(islice(iterates, _ITERATIONS - 1, None)).residual
        return float(rest.square().sum() / (self._values.square().sum() or 1))
