"""Estimate the error of an image without its truth: the equivariant bootstrap of Tachella and Pereyra (2024).

The image is taken as a truth, projected at rotated angles, given new noise, and reconstructed again. The errors of
those reconstructions stand for the error of the image. Detail that the image has already lost is not counted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.iteration import Solver
from learnfbp.models.workspace import InMemory

_TURNS = (1 / 3, 2 / 3)  # Fractions of the angular step, added to the rotations below.
_FAR_TURNS = (np.pi / 3, 2 * np.pi / 3)  # These rotations move a missing wedge to other directions.
_SMOOTHING = 2.0  # Pixels over which the squared differences are averaged.
_LEFT_OUT = 1.4  # On generated samples, the true error is about this multiple of the differences.


class Uncertainty(NamedTuple):
    """An image, the estimated standard deviation of its error, and the misfit: RMS(residual) / RMS(noise)."""

    image: Tensor
    error: Tensor
    misfit: float


def bootstrap(solver: Solver, scan: Tensor, solver_on: Callable[[Geometry], Solver], seed: int) -> Uncertainty:
    """Return the uncertainty of a scan on the solver's grid. `solver_on` builds the solver for rotated views."""
    geometry, generator = solver.geometry, torch.Generator().manual_seed(seed)
    space, start = InMemory(len(scan), geometry.slices_from(len(scan))), solver.start(solver.cleaned(scan))
    image, deviations = solver.iterate(space, scan, start), solver.variances(scan).sqrt()
    residual = solver.residual(space, solver.targets(space, scan, start), image)
    misfit = float((residual.square().sum() / deviations.square().sum().clamp(min=1e-38)).sqrt())
    step, squares = float(geometry.at_a_voxel.directions().gaps.mean()), torch.zeros_like(image)
    for share, far in zip(_TURNS, _FAR_TURNS, strict=True):
        other = solver_on(geometry.turned((round(far / step) + share) * step))
        clean = space.project(other.radon, image)
        noise = torch.randn(clean.shape, generator=generator).to(clean) * solver.variances(scan, clean).sqrt()
        squares += (other.in_memory(clean + noise) - image).square() / len(_TURNS)
    smooth = scipy.ndimage.gaussian_filter(squares.numpy(force=True), (0, _SMOOTHING, _SMOOTHING))
    return Uncertainty(image, _LEFT_OUT * torch.from_numpy(smooth).to(image).sqrt(), misfit)
