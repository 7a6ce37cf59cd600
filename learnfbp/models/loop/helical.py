"""The loop's data step on a helical path.

A helical FBP interpolates between views, and reweights the views that each voxel has. With few views, iterating that
FBP diverges. So this step filters the rows without rebinning, and applies the transpose of the projection.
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
