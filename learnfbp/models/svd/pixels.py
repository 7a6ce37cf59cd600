"""Between the pixels and the rays of the disc's SVD.

A singular image is a back-projection of a singular sinogram, over its small singular value. The transpose of `Radon`
ripples where cells and pixels are about as wide, and that division would blow the ripples up. These two do not ripple.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.operators import BackProjection, Radon, apply_operator, weighted_footprints

_RAYS_A_PIXEL = 2


class Projector(ABC):
    """Line integrals of an image, averaged over each cell, and the exact transpose of that."""

    @abstractmethod
    def project(self, image: Tensor) -> Tensor:
        """Map (..., N, N) to (..., views, cells)."""

    @abstractmethod
    def back_project(self, sinogram: Tensor) -> Tensor:
        """Map (..., views, cells) to (..., N, N)."""


class ParallelProjector(Projector):
    """Interpolates linearly between the cells, as FBP does. A pixel that is several cells wide is split into parts."""

    def __init__(self, geometry: Geometry) -> None:
        self._parts = max(1, round(geometry.pixel_size / geometry.detector_spacing))
        fine = geometry.replace(
            image_size=geometry.image_size * self._parts, pixel_size=geometry.pixel_size / self._parts
        )
        areas = torch.full((geometry.views,), fine.pixel_size**2, dtype=torch.float64)
        self._footprints = weighted_footprints(fine, "linear", fine.angles, areas, swept=False)

    def project(self, image: Tensor) -> Tensor:
        fine = image.repeat_interleave(self._parts, -1).repeat_interleave(self._parts, -2)
        return apply_operator(fine, self._footprints, forward=True)

    def back_project(self, sinogram: Tensor) -> Tensor:
        fine = apply_operator(sinogram, self._footprints, forward=False)
        return fine.unflatten(-1, (-1, self._parts)).sum(-1).unflatten(-2, (-1, self._parts)).sum(-2)


class FanProjector(Projector):
    """Joseph's method on several rays in each cell. FBP's back-projection of a fan has other weights than A^T."""

    def __init__(self, geometry: Geometry) -> None:
        self._parts = math.ceil(_RAYS_A_PIXEL * geometry.axis_spacing / geometry.pixel_size - 1e-6)
        fine = geometry.with_wider_cells(1 / self._parts)
        self._radon, self._back = Radon(fine, "linear"), BackProjection(fine, "linear")

    def project(self, image: Tensor) -> Tensor:
        return self._radon(image).unflatten(-1, (-1, self._parts)).mean(-1)

    def back_project(self, sinogram: Tensor) -> Tensor:
        return self._back(sinogram.repeat_interleave(self._parts, -1) / self._parts)
