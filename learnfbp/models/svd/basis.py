"""What `Spectral` needs of a singular value decomposition."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from learnfbp.geometry import Geometry


def continuous_scale(geometry: Geometry) -> float:
    """Return the factor from the matrix's singular values to the continuous transform's (Remark 4 of Kabri et al.)."""
    return (geometry.axis_spacing * torch.pi / geometry.views) ** 0.5 / geometry.pixel_size


class Basis(ABC):
    """A u_n = sigma_n v_n, for images u_n and sinograms v_n. The vectors of one group share a coefficient.

    Attributes:
        name: `dense` or `disc`.
        is_orthonormal: Whether the u_n are orthonormal on the pixels.
        values: sigma_n for each vector, in float64.
        groups: For each vector, the index of its group.
        singular_values: The singular value of each group, descending.
        angular_frequencies: The lowest angular frequency in each group's band, if the vectors have one.
    """

    name: ClassVar[str]
    is_orthonormal: ClassVar[bool]
    values: Tensor
    groups: Tensor
    singular_values: Tensor
    angular_frequencies: Tensor | None = None

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self._tensors = tensors
        self._cast: dict[tuple[torch.dtype, torch.device], dict[str, Tensor]] = {}

    @abstractmethod
    def analyse(self, image: Tensor) -> Tensor:
        """Return <image, u_n>: (..., N, N) to (..., vectors)."""

    @abstractmethod
    def synthesise(self, components: Tensor) -> Tensor:
        """Return sum_n components_n u_n: (..., vectors) to (..., N, N)."""

    @abstractmethod
    def invert(self, sinogram: Tensor) -> Tensor:
        """Return <sinogram, v_n> / sigma_n: (..., views, cells) to (..., vectors)."""

    @abstractmethod
    def allowed_residual(self, sinogram: Tensor, energy: Tensor, noise_level: float) -> Tensor:
        """Return the squared residual along the v_n that the noise explains. `energy` is sum_n <sinogram, v_n>^2."""

    def _like(self, like: Tensor) -> dict[str, Tensor]:
        """Return the basis's tensors on the device of `like`, and all but the indices in its type."""
        key = (like.dtype, like.device)
        tensors = self._cast.get(key) or {
            name: one.to(like if one.is_floating_point() else like.device) for name, one in self._tensors.items()
        }
        if not (torch.compiler.is_compiling() or torch.is_inference_mode_enabled()):  # Those tensors must not be kept.
            self._cast[key] = tensors
        return tensors
