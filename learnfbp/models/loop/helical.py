"""The loop's step on a path that rises, such as a helix.

The FBP of such a path interpolates between views, and makes up for those that a voxel lacks. With few views, repeating
that diverges. So the step filters the rows as they are, and back-projects them by the transpose of the projection.
"""

import math

import torch
from torch import Tensor

from learnfbp.fbp_plans import FBPPlan
from learnfbp.models.workspace import Stack, Workspace
from learnfbp.operators import BackProjection

DAMPING = 2.0  # A voxel far from the axis may be seen by so many times fewer views than one on it.


def transposed_step(space: Workspace, plan: FBPPlan, residual: Stack, window: Tensor) -> Stack:
    """Return the step under a `window` (1, F). It is scaled to be an FBP for the voxels on the axis."""
    geometry = plan.geometry
    rays_a_voxel = geometry.pixel_size**3 / (
        geometry.axis_spacing * geometry.height_at_axis / geometry.sinogram_shape[0]
    )
    gains = plan.ramp.to(window) * window * math.pi / (plan.at_a_voxel.views * geometry.axis_spacing * rays_a_voxel)

    def filtered(rows: Tensor) -> list[Tensor]:
        spectra = torch.fft.rfft(rows, plan.length) * gains.to(rows)
        return [torch.fft.irfft(spectra, plan.length)[..., : geometry.detectors]]

    return space.spread(BackProjection(geometry, plan.interpolation), space.each(filtered, residual)[0])
