"""FBP of a helix: the weighted FBP of Stierstorfer et al. (2004).

Each row is rebinned to parallel views, weighted by the cosine of its rays' tilt, and filtered. A voxel then gets, for
each direction, a weighted mean of the views that see it. That is exact for objects that do not change along the axis.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from learnfbp.fbp_plans.volume import VolumePlan, tilt_cosines
from learnfbp.geometry import ConeGeometry
from learnfbp.operators import helix_rays, keys, roll_of
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.precision import product

_MATRIX_CELLS = 640  # Up to this many cells, one matrix product resamples them faster than their taps do.
_TAPS = range(-1, 3)
_ROUNDING = 1e-6  # Of a step between views.


class _Rebinning:
    """Rebins (..., views, cells) of a fan to parallel views with as many cells, at the fan's spacing on the axis.

    Attributes:
        first_angle: The angle of the first parallel view.
        directions: The number of parallel views in half a turn.
        views: The number of all parallel views. They span the angles at which every cell was measured.
        nearest: For each parallel view, the index of the nearest fan view.
    """

    def __init__(self, helix: ConeGeometry, continues_edges: bool) -> None:
        fan, (angles, order) = helix.plane, np.unique(helix.angles, return_index=True)
        if len(angles) < 2 or (span := np.ptp(angles) - np.ptp(fan.fan_angles())) < 0:
            raise InputError("The views of this helix span less than its fan opens. Give its angles in radians.")
        step = max(float(np.median(np.diff(angles))), np.ptp(angles) / len(angles) / 2)
        self.first_angle, self.directions = angles[0] - fan.fan_angles()[0], max(1, round(math.pi / step))
        self.views = math.floor(span * self.directions / math.pi + _ROUNDING) + 1
        parallel = self.first_angle + np.arange(self.views) * math.pi / self.directions
        places = np.interp(parallel[:, None] + fan.fan_angles(), angles, np.arange(len(angles)))
        before = np.minimum(places.astype(int), len(angles) - 2)
        self._before, self._after, self._later = map(
            torch.from_numpy, (order[before], order[before + 1], places - before)
        )
        self.nearest = torch.from_numpy(order[np.interp(parallel, angles, np.arange(len(angles))).round().astype(int)])

        last, sines = fan.detectors - 1, (np.arange(fan.detectors) - fan.axis) * fan.axis_spacing / fan.source_axis
        turns = np.arcsin(np.clip(sines, -1, 1))
        cells = (
            torch.from_numpy((turns if fan.curved else np.tan(turns)) * fan.source_detector / fan.detector_spacing)
            + fan.axis
        )
        is_measured = continues_edges | ((cells > -0.5) & (cells < last + 0.5))
        taps = cells.clamp(0, last).floor() + torch.tensor(_TAPS)[:, None]
        self._cells, self._shares = taps.clamp(0, last).long(), keys((cells.clamp(0, last) - taps).abs()) * is_measured
        is_small = fan.detectors <= _MATRIX_CELLS
        self._matrix = self._across(torch.eye(fan.detectors, dtype=torch.float64)) if is_small else None

    def _across(self, views: Tensor) -> Tensor:
        taps = zip(self._cells.to(views.device), self._shares.to(views), strict=True)
        return sum((views.index_select(-1, cells) * shares for cells, shares in taps), views.new_zeros(()))

    def __call__(self, sinogram: Tensor) -> Tensor:
        shape = (*sinogram.shape[:-2], *self._later.shape)
        before, after = (
            sinogram.gather(-2, one.to(sinogram.device).expand(shape)) for one in (self._before, self._after)
        )
        views = torch.lerp(before, after, self._later.to(sinogram))
        return self._across(views) if self._matrix is None else product(views, self._matrix.to(views))


def _warn_about_gaps(helix: ConeGeometry) -> None:
    if abs(helix.pitch) > (most := helix.largest_pitch()):
        problem = (
            f"A pitch of {abs(helix.pitch):g} leaves gaps: this detector covers the image up to a pitch of {most:.3g}."
        )
    elif helix.is_offset and helix.width / 2 > np.abs(helix.lines()[1][[0, -1]]).min():
        problem = "The detector of this helix is offset to one side, and its FBP needs the whole object in each view."
    else:
        return
    warnings.warn(f"{problem} Expect streaks and shadows.", LearnFBPWarning, stacklevel=2)


class HelixPlan(VolumePlan):
    """For a source on a helix. Its back-projection is always linear."""

    def __init__(
        self, geometry: ConeGeometry, interpolation: str, angular_interpolation: bool, pad_edges: bool
    ) -> None:
        super().__init__(geometry, interpolation, angular_interpolation, pad_edges)
        if interpolation not in ("exact", "linear"):
            raise InputError(f"`{interpolation}` does not apply to the FBP of a helix, which is linear. Leave it out.")
        self._rebinning = rebinning = _Rebinning(geometry, pad_edges)
        parallel = rebinning.first_angle, rebinning.directions, rebinning.views
        self._rays = helix_rays(geometry, *parallel, self._fan.filtered_cells)
        self._roll = roll_of(geometry)
        self._weights = tilt_cosines(geometry) * (math.pi / rebinning.directions / geometry.axis_spacing)
        _warn_about_gaps(geometry)

    def weighted(self, sinogram: Tensor) -> Tensor:
        level = self._roll.levelled(sinogram) if self._roll else sinogram
        return self._padded(self._rebinning(level * self._weights[self._rows].to(sinogram)))

    def filtered(self, sinogram: Tensor, window: Tensor) -> Tensor:
        is_shared = window.shape[-2] == 1
        return super().filtered(sinogram, window if is_shared else window[..., self._rebinning.nearest, :])
